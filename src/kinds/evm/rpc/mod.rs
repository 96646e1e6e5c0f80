//! Parses the blocks and receipts that JSON-RPC returns, and converts them to base-detail Firehose
//! blocks.

mod block;
pub mod calls;
mod header;
mod json;
mod receipt;
mod transaction;

use bytes::Bytes;

pub use self::{block::Block, receipt::Receipt};
pub(super) use self::{
    header::KNOWN as KNOWN_HEADER_FIELDS, transaction::KNOWN as KNOWN_TRANSACTION_FIELDS,
};
use super::pb;

/// Parses the header of a block, an uncle or a `newHeads` notification.
pub fn parse_header(text: &[u8]) -> Result<pb::BlockHeader, String> {
    header::read(&mut json::Arena::for_text(text), &json::parse(text)?)
}

pub fn parse_number(text: &[u8]) -> Result<u64, String> {
    json::number(&json::parse(text)?).ok_or_else(|| "it is not a quantity".to_owned())
}

pub fn parse_bytes(text: &[u8]) -> Result<Bytes, String> {
    json::Arena::for_text(text).hex(&json::parse(text)?).ok_or_else(|| "it is not hex".to_owned())
}
