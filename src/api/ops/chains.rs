//! `/chains/{chain}/…`: lists of a chain's blocks that are too long for `/status`. They need no
//! knowledge of the payloads, and come a page at a time, newest first.

use std::sync::Arc;

use axum::{
    Json,
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::{Extensions, Uri},
    response::IntoResponse,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::NO_STORE;
use crate::{
    api::{
        ApiError, Context,
        auth::Permissions,
        query::{check_names, whole_number},
    },
    block::MAX_NUMBER,
    ranges::Ranges,
    store::{Direction, Read, ReadPool, StoreError, kv::UnprovenKey},
};

const DEFAULT_HEADERS: usize = 100;
const MAX_HEADERS: usize = 1000;
/// One page of unproven ranges looks at this many blocks at most.
const MAX_UNPROVEN: usize = 10_000;

#[derive(Deserialize)]
pub struct Params {
    #[serde(default, deserialize_with = "whole_number")]
    to_block: Option<u64>,
    #[serde(default, deserialize_with = "whole_number")]
    limit: Option<usize>,
}

/// Returns the number below which a page starts, and its limit.
fn page_of(uri: &Uri, default: usize, most: usize) -> Result<(u64, usize), ApiError> {
    check_names(uri.query().unwrap_or_default(), &["to_block", "limit"])
        .map_err(ApiError::bad_request)?;
    let params: Result<Query<Params>, QueryRejection> = Query::try_from_uri(uri);
    let Params { to_block, limit } = params?.0;
    let limit = limit.unwrap_or(default);
    if !(1..=most).contains(&limit) {
        return Err(ApiError::bad_request(format!("limit must be from 1 to {most}")));
    }
    Ok((to_block.unwrap_or(MAX_NUMBER).min(MAX_NUMBER) + 1, limit))
}

pub async fn headers(
    State(context): State<Arc<Context>>,
    name: Result<Path<String>, PathRejection>,
    extensions: Extensions,
    uri: Uri,
) -> Result<impl IntoResponse, ApiError> {
    let chain = context.chain(&name?.0, Permissions::of(&extensions))?;
    let (end, limit) = page_of(&uri, DEFAULT_HEADERS, MAX_HEADERS)?;
    let read_pool = chain.read_pool_for_headers(0, ReadPool::Live);
    let read = move || {
        let snapshot = chain.snapshot()?;
        snapshot.blocks(0..end, Direction::Down, limit + 1)
    };
    let blocks = read_pool.run(read).await?;
    let next = blocks.get(limit).map(|block| block.header.number());
    let headers = blocks.iter().take(limit).map(|block| {
        let header = &block.header;
        json!({
            "number": header.number(),
            "hash": header.id.hash,
            "parent_number": header.parent.number,
            "parent_hash": header.parent.hash,
            "timestamp_ms": header.timestamp_millis(),
            "payload_bytes": block.payload.len,
        })
    });
    Ok((NO_STORE, Json(json!({"headers": Vec::from_iter(headers), "next": next}))))
}

pub async fn unproven(
    State(context): State<Arc<Context>>,
    name: Result<Path<String>, PathRejection>,
    extensions: Extensions,
    uri: Uri,
) -> Result<impl IntoResponse, ApiError> {
    let chain = context.chain(&name?.0, Permissions::of(&extensions))?;
    let (end, limit) = page_of(&uri, MAX_UNPROVEN, MAX_UNPROVEN)?;
    let read_pool = chain.read_pool_for_headers(0, ReadPool::History);
    let read = move || -> Result<Value, StoreError> {
        let snapshot = chain.snapshot()?;
        let keys = UnprovenKey::numbered(chain.key, &(0..end));
        let marked = snapshot.store().scan(keys, Direction::Down, limit)?;
        // Orphans are marked too, so a page may end within a height. The canonical block of each
        // height is therefore looked up, and the next page can start below it.
        let mut numbers = Ranges::default();
        for id in &marked {
            let Some(found) = snapshot.canonical_from(id.number)? else { continue };
            let canonical = found.block.header.id;
            if canonical.number == id.number
                && snapshot.store().get(&UnprovenKey(chain.key, canonical))?.is_some()
            {
                numbers.insert(id.number..id.number + 1);
            }
        }
        let ranges = Vec::from_iter(numbers.iter().rev().map(|it| [it.start, it.end - 1]));
        let next = marked.get(limit - 1).and_then(|last| last.number.checked_sub(1));
        Ok(json!({"ranges": ranges, "next": next}))
    };
    Ok((NO_STORE, Json(read_pool.run(read).await?)))
}
