//! The scope, and the transactions that touched it.

use std::sync::Arc;

use axum::{Json, extract::State, http::Uri, response::Response};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Named, Params, evm_views,
    page::{self, Order, Page},
};
use crate::{
    api::{
        ApiError, Context,
        query::{decimal, whole_number},
    },
    store::{
        Read, StoreError, blocking,
        kv::{TriageKey, ViewHeadKey},
    },
    views::{
        scope::{self, ACTIVE_SCORE, InterestSet},
        shapes, universe_estimate,
    },
};

const DEFAULT_ENTRIES: usize = 20;
const DEFAULT_EVENTS: usize = 100;
const MAX_LIMIT: usize = 1000;
/// One request scans at most this many entries, so a page with a high `min_score` may come short.
const MAX_SCANNED: usize = 50_000;

#[derive(Deserialize)]
pub struct ScopeQuery {
    #[serde(default, deserialize_with = "whole_number")]
    limit: Option<usize>,
}

pub async fn scope(
    State(context): State<Arc<Context>>,
    Named { chain, .. }: Named,
    Params(query): Params<ScopeQuery>,
) -> Result<Json<Value>, ApiError> {
    let settings = evm_views(&context, &chain)?.settings(&chain);
    let limit = page::limit("limit", query.limit, DEFAULT_ENTRIES, MAX_LIMIT)?;
    let read = move || {
        let snapshot = chain.store.snapshot();
        let now = snapshot.get(&ViewHeadKey(chain.key))?.map_or(0, |head| head.time);
        let scope = InterestSet::load(&snapshot, chain.key, &settings)?;
        let mut entries: Vec<_> = scope.iter().map(|it| (scope::score(it, now), it)).collect();
        entries.sort_by(|(a, one), (b, other)| {
            let ties = || {
                (one.reason, other.since, one.address).cmp(&(
                    other.reason,
                    one.since,
                    other.address,
                ))
            };
            b.total_cmp(a).then_with(ties)
        });
        let top = entries.iter().take(limit).map(|(score, it)| {
            let score = (score * 1000.0).round() / 1000.0;
            json!({"address": shapes::address(it.address), "reason": it.reason, "score": score})
        });
        Ok::<_, StoreError>(json!({
            "chain_id": chain.state().record.chain_id,
            "interest_count": entries.len(),
            "active_above_threshold": entries.partition_point(|(score, _)| *score > ACTIVE_SCORE),
            "universe_size_estimate": universe_estimate(&snapshot, chain.key, now)?,
            "bloom_capacity": settings.scope_capacity,
            "top_entries": Vec::from_iter(top),
        }))
    };
    Ok(Json(blocking(read).await?))
}

#[derive(Deserialize)]
pub struct EventsQuery {
    #[serde(default, deserialize_with = "whole_number")]
    from_block: Option<u64>,
    #[serde(default, deserialize_with = "whole_number")]
    to_block: Option<u64>,
    #[serde(default, deserialize_with = "decimal")]
    min_score: f64,
    #[serde(default, deserialize_with = "whole_number")]
    limit: Option<usize>,
    #[serde(default)]
    order: Order,
    after: Option<String>,
}

pub async fn events(
    State(context): State<Arc<Context>>,
    Named { chain, .. }: Named,
    Params(query): Params<EventsQuery>,
    uri: Uri,
) -> Result<Response, ApiError> {
    evm_views(&context, &chain)?;
    let limit = page::limit("limit", query.limit, DEFAULT_EVENTS, MAX_LIMIT)?;
    let numbers = page::blocks(query.from_block, query.to_block)?;
    let mut after = page::after::<u32>(query.after.as_deref())?;
    if !(0.0..=1.0).contains(&query.min_score) {
        return Err(ApiError::bad_request("min_score must be from 0 to 1"));
    }
    let read = move || {
        let snapshot = chain.store.snapshot();
        let mut entries = Vec::new();
        for _ in 0..MAX_SCANNED / MAX_LIMIT {
            let mut start = (numbers.start, 0);
            let mut end = (numbers.end, 0);
            match (after, query.order) {
                (Some((block, index)), Order::Asc) => {
                    start = start.max((block, u64::from(index) + 1))
                }
                (Some((block, index)), Order::Desc) => end = end.min((block, index.into())),
                (None, _) => {}
            }
            let key = |(block, index)| TriageKey(chain.key, block, index);
            let keys = key(start)..key(end);
            let found = snapshot.scan(keys, query.order.into(), MAX_LIMIT)?;
            for entry in &found {
                if entry.score >= query.min_score {
                    if entries.len() == limit {
                        return Ok((entries, after));
                    }
                    entries.push(shapes::triaged(entry));
                }
                after = Some((entry.block, entry.index));
            }
            if found.len() < MAX_LIMIT {
                return Ok((entries, None));
            }
        }
        Ok::<_, StoreError>((entries, after))
    };
    let (entries, after) = blocking(read).await?;
    let next = after.map(|(block, index)| ("after", format!("{block}-{index}")));
    Ok(Page { entries, next }.respond(&uri))
}
