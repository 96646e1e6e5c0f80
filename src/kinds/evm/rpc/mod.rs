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
use crate::json::Json;

/// Parses the header of a block, an uncle or a `newHeads` notification.
pub fn parse_header(answer: Json) -> Result<pb::BlockHeader, String> {
    header::read(&mut json::Arena::for_answer(answer), answer)
}

pub fn parse_number(answer: Json) -> Result<u64, String> {
    json::number(answer).ok_or_else(|| "it is not a quantity".to_owned())
}

pub fn parse_bytes(answer: Json) -> Result<Bytes, String> {
    json::Arena::for_answer(answer).hex(answer).ok_or_else(|| "it is not hex".to_owned())
}
