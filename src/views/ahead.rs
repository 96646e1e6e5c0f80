//! Decodes the final blocks that a replay is about to apply, on all cores. That is most of its work.

use std::{
    collections::VecDeque,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use crossbeam_channel::{Receiver, bounded};
use prost::Message;
use rayon::ThreadPool;

use super::transaction::Facts;
use crate::{
    chain::{Chain, Reader, Step},
    kinds::evm::{self, pb},
    priority::idle_pool,
    store::{StoreError, kv::StoredBlock},
};

/// The payloads that are decoded ahead add up to about this much, in at most so many blocks.
const MAX_BYTES: u64 = 32 << 20;
const MAX_BLOCKS: usize = 64;

static POOL: LazyLock<ThreadPool> = LazyLock::new(|| idle_pool("views-decoding"));

/// A block and the facts of its transactions. It is `None` for a block that is not an EVM block, or does not decode as one.
pub type Decoded = Option<(pb::Block, Vec<Facts>)>;

/// It blocks the thread.
pub fn decode(chain: &Chain, block: &StoredBlock) -> Result<Decoded, StoreError> {
    read(chain, block).map(parse)
}

fn read(chain: &Chain, block: &StoredBlock) -> Result<Option<Bytes>, StoreError> {
    evm::is_evm(chain).then(|| chain.payload_maybe_stripped(block)).transpose()
}

fn parse(payload: Option<Bytes>) -> Decoded {
    let block = pb::Block::decode(payload?).ok()?;
    let facts = block.transaction_traces.iter().map(Facts::of).collect();
    Some((block, facts))
}

/// Frees a block on another core, because that takes a third as long as decoding it.
pub fn discard(decoded: Decoded) {
    POOL.spawn(move || drop(decoded));
}

#[derive(Default)]
pub struct Ahead(VecDeque<(StoredBlock, Receiver<Result<Decoded, StoreError>>)>);

impl Ahead {
    /// Returns the reader's next block if that is final. An error of the reader is left for its next
    /// step to report. It blocks the thread.
    pub fn next(
        &mut self,
        reader: &mut Reader,
    ) -> Result<Option<(StoredBlock, Decoded)>, StoreError> {
        let mut bytes: u64 = self.0.iter().map(|(block, _)| block.payload.len).sum();
        while bytes < MAX_BYTES
            && self.0.len() < MAX_BLOCKS
            && let Ok(Some(Step::New { block, .. })) =
                reader.next_if(|step| matches!(step, Step::New { finalized: true, .. }))
        {
            bytes += block.payload.len;
            let (sender, decoded) = bounded(1);
            let (chain, own) = (Arc::clone(reader.chain()), block.clone());
            // All chains share the pool, so it must not wait for one chain's archive.
            let fetched = chain.is_evicted(own.header.number()).then(|| read(&chain, &own));
            let has_failed = matches!(fetched, Some(Err(_)));
            let work = move || fetched.unwrap_or_else(|| read(&chain, &own)).map(parse);
            POOL.spawn(move || drop(sender.send(work())));
            self.0.push_back((block, decoded));
            if has_failed {
                break;
            }
        }
        let Some((block, decoded)) = self.0.pop_front() else { return Ok(None) };
        let decoded = decoded.recv().map_err(|_| StoreError::aborted("a read"))??;
        Ok(Some((block, decoded)))
    }
}
