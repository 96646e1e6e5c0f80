//! The tracked protocols: their list, and each one's state, history and layout.

use std::sync::Arc;

use alloy_primitives::Address;
use axum::{Json, extract::State, http::Uri, response::Response};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Named, Params, evm_views,
    page::{self, Order, Page},
};
use crate::{
    api::{ApiError, Context, query::whole_number},
    store::{
        Direction, Read, Snapshot, StoreError, blocking,
        kv::{ActivityKey, HistoryKey, ProtocolKey},
    },
    text::excerpt,
    views::{
        describe::{self, Describer, Description},
        families, names, shapes, state,
    },
};

const DEFAULT_PROTOCOLS: usize = 1000;
/// This also bounds how many protocols one request scans, so a page of one family may come short.
const MAX_PROTOCOLS: usize = 10_000;
const DEFAULT_CHANGES: usize = 100;
const MAX_CHANGES: usize = 1000;

#[derive(Deserialize)]
pub struct ListQuery {
    family: Option<String>,
    token: Option<String>,
    #[serde(default, deserialize_with = "whole_number")]
    limit: Option<usize>,
    after: Option<String>,
}

pub async fn list(
    State(context): State<Arc<Context>>,
    Named { chain, .. }: Named,
    Params(query): Params<ListQuery>,
    uri: Uri,
) -> Result<Response, ApiError> {
    let directory = evm_views(&context, &chain)?.directory(&chain);
    let unknown =
        || ApiError::bad_request("token must be an address or the symbol of a listed token");
    let token =
        query.token.as_ref().map(|it| directory.tokens.find(it).ok_or_else(unknown)).transpose()?;
    let limit = page::limit("limit", query.limit, DEFAULT_PROTOCOLS, MAX_PROTOCOLS)?;
    let (block, address) =
        page::after(query.after.as_deref())?.unwrap_or((u64::MAX, Address::ZERO));
    if query.family.as_deref().is_some_and(|name| families::named(name).is_none()) {
        let names = families::names().join(", ");
        return Err(ApiError::bad_request(format!("family must be one of {names}")));
    }
    let read = move || {
        let snapshot = chain.store.snapshot();
        let key = chain.key;
        let keys = ActivityKey(key, 0, [0; 20])..ActivityKey(key, block, address.into_array());
        let describer =
            Describer { store: &snapshot, chain: key, table: &directory.tokens, has_facts: true };
        let scanned = if query.family.is_some() || token.is_some() { MAX_PROTOCOLS } else { limit };
        let mut addresses = snapshot.scan(keys, Direction::Down, scanned + 1)?.into_iter();
        let mut page = Page { entries: Vec::new(), next: None };
        for address in addresses.by_ref().take(scanned) {
            let Some(protocol) = snapshot.get(&ProtocolKey(key, address))? else { continue };
            page.next = Some((
                "after",
                format!("{}-{}", protocol.updated_block, const_hex::encode(address)),
            ));
            // A lending market's tokens are in its state, and a pool's in its record.
            let may_have =
                |token: Address| protocol.tokens.is_empty() || protocol.tokens.contains(&token.0.0);
            if query.family.as_ref().is_none_or(|it| *it == protocol.family)
                && token.is_none_or(may_have)
            {
                let found = describer.open(&protocol)?;
                if token.is_none_or(|token| found.tokens.iter().any(|it| it.address == token)) {
                    page.entries.push(entry(chain.state().record.chain_id, &found));
                }
            }
            if page.entries.len() == limit {
                break;
            }
        }
        page.next.take_if(|_| addresses.len() == 0);
        Ok::<_, StoreError>(page)
    };
    Ok(blocking(read).await?.respond(&uri))
}

fn entry(chain_id: Option<u64>, found: &Description) -> Value {
    let mut entry = found.summary();
    entry["chain_id"] = chain_id.into();
    entry["last_updated_block"] = found.record.updated_block.into();
    entry["last_updated_ms"] = found.record.updated_time.into();
    entry["discovered_via"] = found.record.discovered_via.as_str().into();
    entry
}

/// Finds the protocol that the path names, and calls `read` with it and the snapshot that it is from.
pub async fn with_protocol<T: Send + 'static>(
    context: &Context,
    Named { chain, address }: Named,
    read: impl FnOnce(&Snapshot, Description) -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    let directory = evm_views(context, &chain)?.directory(&chain);
    let text = address.unwrap_or_default();
    if !names::is_well_formed(&text) {
        let text = excerpt(text);
        return Err(ApiError::bad_request(format!("{text} is not an address, an id or a name")));
    }
    blocking(move || {
        let snapshot = chain.store.snapshot();
        let missing =
            || ApiError::not_found(format!("{} is not a tracked protocol", excerpt(&text)));
        let record = names::find(&snapshot, chain.key, &directory, &text)?.ok_or_else(missing)?;
        let describer = Describer {
            store: &snapshot,
            chain: chain.key,
            table: &directory.tokens,
            has_facts: true,
        };
        read(&snapshot, describer.open(&record)?)
    })
    .await
}

/// The route has no parameters. Its query is checked all the same, so that `?block=` is refused and
/// not mistaken for the state at that block.
#[derive(Deserialize)]
pub struct StateQuery {}

pub async fn state(
    State(context): State<Arc<Context>>,
    named: Named,
    _: Params<StateQuery>,
) -> Result<Json<Value>, ApiError> {
    with_protocol(&context, named, |_, found| Ok(Json(found.snapshot()))).await
}

#[derive(Deserialize)]
pub struct HistoryQuery {
    #[serde(default, deserialize_with = "whole_number")]
    from_block: Option<u64>,
    #[serde(default, deserialize_with = "whole_number")]
    to_block: Option<u64>,
    #[serde(default, deserialize_with = "whole_number")]
    limit: Option<usize>,
    #[serde(default)]
    order: Order,
}

pub async fn history(
    State(context): State<Arc<Context>>,
    named: Named,
    Params(query): Params<HistoryQuery>,
    uri: Uri,
) -> Result<Response, ApiError> {
    let limit = page::limit("limit", query.limit, DEFAULT_CHANGES, MAX_CHANGES)?;
    let numbers = page::blocks(query.from_block, query.to_block)?;
    let chain = named.chain.key;
    let read = move |snapshot: &Snapshot, found: Description| {
        let key = |number| HistoryKey(chain, found.record.address, number);
        let mut changes =
            snapshot.scan(key(numbers.start)..key(numbers.end), query.order.into(), limit + 1)?;
        let next = changes.split_off(limit.min(changes.len())).pop();
        let next = next.map(|it| (query.order.bound(), it.block.to_string()));
        let entries = changes.into_iter().map(|change| {
            Ok(json!({
                "block_number": change.block,
                "timestamp_ms": change.time,
                "state_delta": state::parse(&change.delta)?,
                "price": change.price,
                "decimal_price": found.price(change.price),
                "volume": describe::volume(&change.volume, &found.tokens),
            }))
        });
        Ok(Page { entries: entries.collect::<Result<_, StoreError>>()?, next })
    };
    Ok(with_protocol(&context, named, read).await?.respond(&uri))
}

pub async fn schema(
    State(context): State<Arc<Context>>,
    named: Named,
) -> Result<Json<Value>, ApiError> {
    let read = |_: &Snapshot, found: Description| Ok((found.family, found.record.address));
    let (family, address) = with_protocol(&context, named, read).await?;
    let about = family.about();
    Ok(Json(json!({
        "protocol_id": shapes::protocol_id(family, address),
        "family": about.name,
        "title": about.title,
        "layout": about.layout,
        "generation_method": "Template",
        "display_fields": about.fields,
        "action_forms": [],
    })))
}
