//! Writes stored blocks as the JSON that a node gives for them. It is the reverse of [`rpc`](super::rpc).
//!
//! Fields follow geth, and a payload's extra fields replace or join them. Everything is appended to a
//! buffer as compact JSON, with no tree in between.

mod block;
mod call_tracer;
mod frames;
mod log;
pub mod object;
mod parity;
mod raw;
mod receipt;
mod transaction;

use bytes::Bytes;
use prost::Message;

pub use self::{
    block::new_head,
    call_tracer::TracerConfig,
    log::{Removed, matching_logs},
    parity::Trace,
};
use super::{pb, proof, rows};
use crate::cache::Weigh;

/// A decoded payload. Its transactions are named by their position in it.
pub struct Block {
    header: pb::BlockHeader,
    /// The rest of the block, whose own header has been taken out.
    body: pb::Block,
    chain_id: Option<u64>,
    /// For each transaction, how many logs come before it.
    logs_before: Vec<u32>,
    payload_len: usize,
}

impl Block {
    pub fn decode(payload: Bytes, chain_id: Option<u64>) -> Result<Self, String> {
        let payload_len = payload.len();
        let mut body = pb::Block::decode(payload).map_err(|error| error.to_string())?;
        let mut header = body.header.take().ok_or("it has no header")?;
        header.number = header.number.max(body.number);
        if !body.hash.is_empty() {
            header.hash = body.hash.clone();
        }
        // Firehose puts the genesis block's balances in a transaction that never was.
        body.transaction_traces.retain(|it| header.number > 0 || !proof::is_zero(&it.hash));
        let counts = body.transaction_traces.iter().map(|it| logs(it).len() as u32);
        let logs_before =
            counts.scan(0, |sum, own| Some(std::mem::replace(sum, *sum + own))).collect();
        Ok(Self { header, body, chain_id, logs_before, payload_len })
    }

    pub fn number(&self) -> u64 {
        self.header.number
    }

    /// Returns the position of the transaction with this hash.
    pub fn position_of(&self, hash: &[u8]) -> Option<usize> {
        self.body.transaction_traces.iter().position(|trace| trace.hash == hash)
    }

    /// Makes room for the JSON of all transactions or receipts, because a growing buffer is copied.
    fn reserve(&self, out: &mut Vec<u8>) {
        const TRANSACTION_BYTES: usize = 1280;
        const LOG_BYTES: usize = 768;
        let logs = self.logs_before.last().copied().unwrap_or_default() as usize;
        out.reserve(TRANSACTION_BYTES * self.logs_before.len() + LOG_BYTES * logs);
    }

    fn is_extended(&self) -> bool {
        self.body.detail_level() == pb::block::DetailLevel::DetaillevelExtended
    }

    fn seconds(&self) -> u64 {
        self.header.timestamp.unwrap_or_default().seconds as u64
    }

    /// Returns the index that clients get for the transaction at a position.
    fn index_of(&self, position: usize) -> u64 {
        rows::transaction_index(position as u32, &self.body.transaction_traces[position]).into()
    }
}

impl Weigh for std::sync::Arc<Block> {
    /// The decoded messages take about as much as the payload that they point into.
    fn bytes(&self) -> usize {
        2 * self.payload_len
    }
}

fn logs(trace: &pb::TransactionTrace) -> &[pb::Log] {
    trace.receipt.as_ref().map_or(&[], |receipt| &receipt.logs)
}
