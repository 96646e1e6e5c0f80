//! What blocklog knows about EVM payloads. Nothing below this module knows any chain.
//!
//! At ingest a payload yields `rows`, already encoded as clients get them. A sealed segment yields
//! an `index` from values to blocks. Every kind of `filter` runs on one matcher, which also tells
//! the index what to look for. Both can be derived again from the payloads.

pub mod filter;
pub mod index;
mod limbs;
pub mod rows;
pub mod rpc;
#[cfg(test)]
mod tests;
mod traces;

use bytes::Bytes;
use prost::Message;

pub use self::rows::{Deriver, Rows, RowsError};
use crate::{
    block::{BlockRef, Header},
    chain::Chain,
};

/// Firehose's Ethereum block, which is what comes in.
#[allow(missing_docs, clippy::all)]
pub mod pb {
    tonic::include_proto!("sf.ethereum.r#type.v2");
}

/// DNA's filters and rows, which is what goes out.
#[allow(missing_docs, dead_code, clippy::all)]
mod v2 {
    tonic::include_proto!("evm.v2");
}

pub const PAYLOAD_TYPE: &str = "sf.ethereum.type.v2.Block";

pub fn is_evm(chain: &Chain) -> bool {
    chain.state().record.payload_type.as_deref() == Some(PAYLOAD_TYPE)
}

/// A chain that has no payload type yet may still turn out to be an EVM chain.
pub fn check_filterable(chain: &Chain) -> Result<(), RowsError> {
    let is_other =
        chain.state().record.payload_type.as_ref().is_some_and(|name| name != PAYLOAD_TYPE);
    if is_other { Err(RowsError::NotEvm) } else { Ok(()) }
}

/// The block's base fee in gwei, if it has one.
pub fn base_fee_gwei(header: Option<&pb::BlockHeader>) -> Option<f64> {
    let wei = approximate(&header?.base_fee_per_gas.as_ref()?.bytes);
    Some(wei / 1e9).filter(|gwei| gwei.is_finite())
}

/// A big-endian integer of any length.
pub fn approximate(bytes: &[u8]) -> f64 {
    bytes.iter().fold(0.0, |sum, byte| sum * 256.0 + f64::from(*byte))
}

/// Firehose's word for how much the payload holds, if it decodes.
pub fn detail_level(payload: Bytes) -> Option<&'static str> {
    Some(match pb::HeaderOnlyBlock::decode(payload).ok()?.detail_level() {
        pb::block::DetailLevel::DetaillevelBase => "base",
        pb::block::DetailLevel::DetaillevelExtended => "extended",
    })
}

/// A block that holds only what a header says.
pub fn bare_block(header: &Header) -> Vec<u8> {
    let bytes =
        |id: &BlockRef| Bytes::from(const_hex::decode(id.hash.as_str()).unwrap_or_default());
    let number = header.number();
    let hash = bytes(&header.id);
    let header = Some(pb::BlockHeader {
        number,
        hash: hash.clone(),
        parent_hash: bytes(&header.parent),
        timestamp: Some(header.timestamp()),
        ..Default::default()
    });
    pb::Block { number, hash, header, ..Default::default() }.encode_to_vec()
}

/// The header of a block, for a source that sends nothing but the payload.
pub fn header_of(block: &pb::BlockHeader) -> Option<Header> {
    let at = |number, hash: &Bytes| {
        Some(BlockRef { number, hash: const_hex::encode(hash).parse().ok()? })
    };
    Some(Header {
        id: at(block.number, &block.hash).filter(|id| id.number <= crate::block::MAX_NUMBER)?,
        parent: at(block.number.saturating_sub(1), &block.parent_hash)?,
        lib: 0,
        timestamp_nanos: crate::block::nanos(block.timestamp),
    })
}
