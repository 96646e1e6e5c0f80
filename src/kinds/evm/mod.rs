//! Everything that blocklog knows about the payloads of EVM chains.
//!
//! At ingest, `rows` are derived from each payload, already encoded as clients get them. All three
//! `filter` languages run on one matcher, which also tells the index what to look for.

mod base;
pub mod consensus;
mod extras;
mod fields;
pub mod filter;
mod kind;
mod limbs;
pub mod proof;
pub mod render;
pub mod rows;
pub mod rpc;
mod strip;
#[cfg(test)]
mod tests;
mod traces;

use bytes::Bytes;

pub use self::{kind::Evm, rows::Rows};
use crate::{
    block::{BlockRef, Header},
    chain::Chain,
};

/// Firehose's Ethereum block, which is the format of the stored payloads.
#[allow(missing_docs, dead_code, clippy::all)]
pub mod pb {
    tonic::include_proto!("sf.ethereum.r#type.v2");
}

/// DNA's EVM messages: the filters that clients send, and the rows that they get.
#[allow(missing_docs, dead_code, clippy::all)]
mod v2 {
    tonic::include_proto!("evm.v2");
}

pub const PAYLOAD_TYPE: &str = "sf.ethereum.type.v2.Block";

pub fn is_evm(chain: &Chain) -> bool {
    chain.state().record.payload_type.as_deref() == Some(PAYLOAD_TYPE)
}

/// Whether the chain is an EVM chain, or has no payload type yet and may still turn out to be one.
pub fn may_be_evm(chain: &Chain) -> bool {
    chain.state().record.payload_type.as_ref().is_none_or(|name| name == PAYLOAD_TYPE)
}

/// Returns a block's hash as bytes. One that is not hex gives none.
pub fn hash_of(id: &BlockRef) -> Vec<u8> {
    const_hex::decode(id.hash.as_str()).unwrap_or_default()
}

/// Whether a payload holds the calls of its transactions.
pub fn has_calls(payload: Bytes) -> bool {
    let block = <pb::Block as prost::Message>::decode(payload);
    block.is_ok_and(|block| block.transaction_traces.iter().any(|trace| !trace.calls.is_empty()))
}

/// Returns the block's base fee in gwei, if it has one.
pub fn base_fee_gwei(header: Option<&pb::BlockHeader>) -> Option<f64> {
    let wei = approximate(&header?.base_fee_per_gas.as_ref()?.bytes);
    Some(wei / 1e9).filter(|gwei| gwei.is_finite())
}

/// Converts a big-endian integer of any length to a float, which may lose precision.
pub fn approximate(bytes: &[u8]) -> f64 {
    bytes.iter().fold(0.0, |sum, byte| sum * 256.0 + f64::from(*byte))
}

/// Makes the log's header for a block from the header in its payload. It returns `None` if the
/// number or a hash is invalid.
pub fn header_of(block: &pb::BlockHeader) -> Option<Header> {
    let at = |number, hash: &Bytes| {
        Some(BlockRef { number, hash: const_hex::encode(hash).parse().ok()? })
    };
    Some(Header {
        id: at(block.number, &block.hash).filter(|id| id.number <= crate::block::MAX_NUMBER)?,
        parent: at(block.number.saturating_sub(1), &block.parent_hash)?,
        lib: 0,
        timestamp_nanos: timestamp_nanos(block.timestamp),
    })
}

/// Converts a block's time. Some chains count in milliseconds or a smaller unit, which shows in a
/// time that would be thousands of years ahead.
fn timestamp_nanos(time: Option<prost_types::Timestamp>) -> u64 {
    match time.map_or(0, |time| time.seconds.max(0) as u64) {
        0..100_000_000_000 => crate::block::nanos(time),
        millis @ ..100_000_000_000_000 => millis.saturating_mul(1_000_000),
        micros @ ..100_000_000_000_000_000 => micros.saturating_mul(1000),
        nanos => nanos,
    }
}
