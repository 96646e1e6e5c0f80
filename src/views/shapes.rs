//! The JSON that routes and events have in common. `schema/` describes it.

use alloy_primitives::Address;
use serde_json::{Value, json};

use super::{family::Family, state::State};
use crate::{
    block::Header,
    store::kv::{Account, Protocol, Summary, Triaged},
};

/// Prints an address with its EIP-55 checksum.
pub fn address(account: Account) -> String {
    Address::from(account).to_string()
}

pub fn protocol_id(family: &dyn Family, account: Account) -> String {
    format!("{}_{}", family.about().slug, const_hex::encode_prefixed(account))
}

pub fn token_addresses(family: &dyn Family, record: &Protocol, state: &State) -> Vec<Address> {
    record.tokens.iter().map(Address::from).chain(family.tokens(state)).collect()
}

/// Describes a block. What the views have not worked out is `null`.
pub fn block(
    header: &Header,
    finalized: bool,
    gas_gwei: Option<f64>,
    summary: Option<&Summary>,
) -> Value {
    let relevant = summary.and_then(|summary| summary.relevant.as_ref()).map(Vec::len);
    json!({
        "block_number": header.number(),
        "hash": header.id.hash,
        "parent_hash": header.parent.hash,
        "finalized": finalized,
        "filter_hit": relevant.map(|count| count > 0),
        "relevant_tx_count": relevant,
        "gas_gwei": gas_gwei,
        "timestamp_ms": header.timestamp_millis(),
    })
}

pub fn triaged(entry: &Triaged) -> Value {
    json!({
        "tx_hash": const_hex::encode_prefixed(&entry.hash),
        "tx_index": entry.index,
        "block_number": entry.block,
        "category": entry.category,
        "protocol_id": entry.protocol_id,
        "score": entry.score,
        "summary": (!entry.rules.is_empty()).then(|| entry.rules.join(", ")),
        "timestamp_ms": entry.time,
    })
}
