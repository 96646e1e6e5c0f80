//! Decodes the final blocks that a replay is about to apply, on all cores. That is most of its work.

use std::{
    collections::VecDeque,
    sync::{Arc, LazyLock},
};

use crossbeam_channel::{Receiver, bounded};
use prost::Message;
use rayon::ThreadPool;

use crate::{
    chain::{Chain, Reader, Step},
    kinds::evm::{self, pb},
    priority::idle_pool,
    store::{StoreError, kv::StoredBlock},
};

/// The payloads that are decoded ahead add up to about this much, in at most so many blocks.
const MAX_BYTES: u64 = 16 << 20;
const MAX_BLOCKS: usize = 64;

static POOL: LazyLock<ThreadPool> = LazyLock::new(|| idle_pool("views-decoding"));

/// It is `None` for a block that is not an EVM block, or does not decode as one.
pub type Decoded = Option<pb::Block>;

/// It blocks the thread.
pub fn decode(chain: &Chain, block: &StoredBlock) -> Result<Decoded, StoreError> {
    let payload = evm::is_evm(chain).then(|| chain.payload_maybe_stripped(block)).transpose()?;
    Ok(payload.and_then(|payload| pb::Block::decode(payload).ok()))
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
            POOL.spawn(move || drop(sender.send(decode(&chain, &own))));
            self.0.push_back((block, decoded));
        }
        let Some((block, decoded)) = self.0.pop_front() else { return Ok(None) };
        let decoded = decoded.recv().map_err(|_| StoreError::aborted("a read"))??;
        Ok(Some((block, decoded)))
    }
}
