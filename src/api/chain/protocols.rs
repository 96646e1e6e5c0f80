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
    chain::Chain,
    store::{
        Direction, Read, StoreError, blocking,
        kv::{ActivityKey, HistoryKey, Protocol, ProtocolKey},
    },
    text::excerpt,
    views::{families, shapes, state},
};

const DEFAULT_PROTOCOLS: usize = 1000;
/// This also bounds how many protocols one request scans, so a page of one family may come short.
const MAX_PROTOCOLS: usize = 10_000;
const DEFAULT_CHANGES: usize = 100;
const MAX_CHANGES: usize = 1000;

#[derive(Deserialize)]
pub struct ListQuery {
    family: Option<String>,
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
    evm_views(&context, &chain)?;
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
        let scanned = if query.family.is_some() { MAX_PROTOCOLS } else { limit };
        let mut addresses = snapshot.scan(keys, Direction::Down, scanned + 1)?.into_iter();
        let mut page = Page { entries: Vec::new(), next: None };
        for address in addresses.by_ref().take(scanned) {
            let Some(protocol) = snapshot.get(&ProtocolKey(key, address))? else { continue };
            page.next = Some((
                "after",
                format!("{}-{}", protocol.updated_block, const_hex::encode(address)),
            ));
            if query.family.as_ref().is_none_or(|family| *family == protocol.family) {
                page.entries.push(entry(&chain, &protocol)?);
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

fn entry(chain: &Chain, protocol: &Protocol) -> Result<Value, StoreError> {
    Ok(json!({
        "address": shapes::address(protocol.address),
        "chain_id": chain.state().record.chain_id,
        "family": protocol.family,
        "protocol_id": shapes::protocol_id(families::stored(&protocol.family)?, protocol.address),
        "last_updated_block": protocol.updated_block,
        "last_updated_ms": protocol.updated_time,
        "parent": protocol.parent.map(shapes::address),
        "discovered_via": protocol.discovered_via,
    }))
}

async fn find(context: &Context, Named { chain, address }: &Named) -> Result<Protocol, ApiError> {
    evm_views(context, chain)?;
    let text = address.as_deref().unwrap_or_default();
    let invalid = |_| ApiError::bad_request(format!("{} is not an address", excerpt(text)));
    let address: Address = text.to_ascii_lowercase().parse().map_err(invalid)?;
    let store = chain.store.clone();
    let key = ProtocolKey(chain.key, address.into_array());
    let found = blocking(move || store.snapshot().get(&key)).await?;
    found.ok_or_else(|| ApiError::not_found(format!("{address} is not a tracked protocol")))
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
    let protocol = find(&context, &named).await?;
    let mut body = Value::from(state::parse(&protocol.state)?);
    body["family"] = protocol.family.into();
    body["block_number"] = protocol.updated_block.into();
    body["timestamp_ms"] = protocol.updated_time.into();
    Ok(Json(body))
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
    let address = find(&context, &named).await?.address;
    let chain = named.chain;
    let keys =
        HistoryKey(chain.key, address, numbers.start)..HistoryKey(chain.key, address, numbers.end);
    let scan = move || chain.store.snapshot().scan(keys, query.order.into(), limit + 1);
    let mut changes = blocking(scan).await?;

    let bound = if matches!(query.order, Order::Asc) { "from_block" } else { "to_block" };
    let next =
        changes.split_off(limit.min(changes.len())).pop().map(|it| (bound, it.block.to_string()));
    let entries = changes.into_iter().map(|change| {
        Ok(json!({
            "block_number": change.block,
            "timestamp_ms": change.time,
            "state_delta": state::parse(&change.delta)?,
            "price": change.price,
        }))
    });
    Ok(Page { entries: entries.collect::<Result<_, StoreError>>()?, next }.respond(&uri))
}

pub async fn schema(
    State(context): State<Arc<Context>>,
    named: Named,
) -> Result<Json<Value>, ApiError> {
    let protocol = find(&context, &named).await?;
    let family = families::stored(&protocol.family)?;
    let about = family.about();
    Ok(Json(json!({
        "protocol_id": shapes::protocol_id(family, protocol.address),
        "family": about.name,
        "title": about.title,
        "layout": about.layout,
        "generation_method": "Template",
        "display_fields": about.fields,
        "action_forms": [],
    })))
}
