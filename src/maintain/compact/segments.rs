//! Replaces the frames of one segment after another, and frees the old ones as it goes.
//!
//! Retention and eviction may run meanwhile. Compressing holds no lock, so each batch is committed only
//! if its blocks are still stored as they were.

use std::ops::Range;

use super::{Form, recompress::Recompressor};
use crate::{
    chain::Chain,
    maintain::{MaintainError, retention},
    progress::Progress,
    ranges::Ranges,
    store::{
        Batch, Direction, StoreError, Thoroughness,
        kv::{CompactedKey, StoredBlock},
    },
};

/// About this many bytes of payloads are recompressed and committed together.
const BATCH_BYTES: u64 = 32 << 20;
/// Disk space is reclaimed whenever this many bytes of frames have been replaced, which bounds the
/// extra space that compaction needs.
const RECLAIM_BYTES: u64 = 512 << 20;
/// A batch is written only if there is room for this many of its size.
pub const HEADROOM: usize = 8;

pub struct Compactor<'a> {
    chain: &'a Chain,
    form: Form,
    thoroughness: Thoroughness,
    /// The numbers whose old frames are still on the disk, and the size of those.
    replaced: Ranges,
    replaced_bytes: u64,
}

impl<'a> Compactor<'a> {
    pub fn new(chain: &'a Chain, form: Form, thoroughness: Thoroughness) -> Self {
        Self { chain, form, thoroughness, replaced: Ranges::default(), replaced_bytes: 0 }
    }

    /// Compacts the blocks with these numbers, which lie in one segment. It leaves them if they are
    /// dropped, evicted or compacted meanwhile.
    pub fn compact(
        &mut self,
        numbers: Range<u64>,
        blocks: &[StoredBlock],
        progress: &Progress,
    ) -> Result<(), MaintainError> {
        match self.try_compact(numbers, blocks, progress) {
            Err(MaintainError::Store(StoreError::Absent(_))) => Ok(()),
            outcome => outcome,
        }
    }

    fn try_compact(
        &mut self,
        mut numbers: Range<u64>,
        blocks: &[StoredBlock],
        progress: &Progress,
    ) -> Result<(), MaintainError> {
        let left = Ranges::from_iter([numbers.clone()]).without(&self.chain.archived().evicted);
        if left.without(&self.chain.compacted()?).is_empty() {
            progress.advance(numbers.end - numbers.start);
            return Ok(());
        }
        let mut batch = Batch::default();
        let recompressor = Recompressor::train(self.chain, blocks, self.form, &mut batch)?;
        for some in batches(blocks) {
            if progress.is_cancelled() {
                return Err(MaintainError::Refused("the compaction was stopped".to_owned()));
            }
            let saving = recompressor.stage(some, &mut batch)?;
            // It stops while the node still has room for its own writes. A checkpoint keeps the old files,
            // so the space that was checked beforehand may not be enough.
            self.chain.store.check_room(HEADROOM * batch.size())?;
            let next = some.last().filter(|last| Some(*last) != blocks.last());
            let end = next.map_or(numbers.end, |last| last.header.number() + 1);
            let done = std::mem::replace(&mut numbers.start, end)..end;
            if !self.commit(done.clone(), some, std::mem::take(&mut batch))? {
                break;
            }
            progress.advance(done.end - done.start);
            self.replaced.insert(done);
            self.replaced_bytes += saving.before;
            if self.replaced_bytes > RECLAIM_BYTES {
                self.reclaim()?;
            }
        }
        Ok(())
    }

    /// Marks these numbers as compacted with a batch, if their local blocks are still the given ones.
    /// Returns whether they are.
    pub fn commit(
        &self,
        numbers: Range<u64>,
        blocks: &[StoredBlock],
        mut batch: Batch,
    ) -> Result<bool, StoreError> {
        let chain = self.chain;
        let _maintenance = chain.maintenance_lock();
        if blocks.iter().any(|block| chain.is_evicted(block.header.number()))
            || chain.snapshot()?.blocks(numbers.clone(), Direction::Up, usize::MAX)? != blocks
        {
            return Ok(false);
        }
        let mut compacted = chain.compacted()?;
        compacted.insert(numbers);
        batch.put(&CompactedKey(chain.key), &compacted);
        chain.store.commit(batch).map(|()| true)
    }

    pub fn reclaim(&mut self) -> Result<(), StoreError> {
        self.replaced_bytes = 0;
        let replaced = std::mem::take(&mut self.replaced);
        replaced.iter().try_for_each(|numbers| {
            retention::reclaim_data(self.chain, &numbers, self.thoroughness)
        })
    }
}

/// Splits blocks into runs of about [`BATCH_BYTES`] of payloads. No run is empty.
pub fn batches(mut blocks: &[StoredBlock]) -> impl Iterator<Item = &[StoredBlock]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |block: &&StoredBlock| {
            bytes += block.payload.len;
            bytes - block.payload.len < BATCH_BYTES
        };
        let count = blocks.iter().take_while(fits).count();
        blocks.split_off(..count).filter(|batch| !batch.is_empty())
    })
}
