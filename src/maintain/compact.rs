//! Makes one chain as small as it can be. It applies retention, drops the payloads of old orphans,
//! and recompresses final blocks.

use std::{ops::Range, sync::Arc};

use super::{
    MaintainError, Retention, archiving, by_segment,
    recompress::{Recompressor, Saving},
    retention::{self, for_side_blocks, is_whole_orphan},
};
use crate::{
    chain::{Chain, ChainWriter},
    index,
    progress::{Progress, Unit},
    ranges::Ranges,
    store::{
        Batch, Direction, Read,
        kv::{CompactedKey, StoredBlock},
    },
};

/// About this many bytes of payloads are recompressed and committed together.
const BATCH_BYTES: u64 = 64 << 20;
/// Disk space is reclaimed whenever this many bytes of frames have been replaced, which bounds the
/// extra space that compaction needs.
const RECLAIM_BYTES: u64 = 1 << 30;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub retention: Retention,
    /// Orphans this far below finality lose their payloads.
    pub orphan_depth: u64,
}

/// What compacting a chain would do. Making a plan changes nothing.
pub struct Plan {
    /// The numbers that retention drops.
    pub dropped: Range<u64>,
    /// How many orphans will lose their payloads.
    pub orphans: u64,
    /// The numbers of the final blocks that are to be recompressed.
    due: Ranges,
    /// The numbers at which orphans lose their payloads.
    old_orphans: Range<u64>,
}

impl Plan {
    pub fn of(chain: &Chain, options: &Options) -> Result<Self, MaintainError> {
        if chain.archive.is_some() && options.retention.is_set() {
            return Err(archiving::refuse_retention(chain.name()));
        }
        let snapshot = chain.snapshot()?;
        let first = snapshot.meta.first().map_or(0, |first| first.number());
        let horizon = options.retention.horizon(&snapshot)?.max(first);
        let end = snapshot.meta.finalized().map_or(0, |block| block.number + 1);
        let old_orphans = 0..end.saturating_sub(options.orphan_depth).max(horizon);
        let mut orphans = 0;
        for_side_blocks(chain, old_orphans.clone(), is_whole_orphan, |page| {
            orphans += page.len() as u64;
            Ok(())
        })?;
        let compacted = chain.store.snapshot().get(&CompactedKey(chain.key))?.unwrap_or_default();
        let mut due = Ranges::from_iter(snapshot.meta.final_ranges())
            .without(&compacted)
            .without(&chain.archived().evicted);
        due.remove(0..horizon);
        // A range between recompressed blocks may hold only numbers that the chain skips.
        for numbers in due.clone().iter() {
            if snapshot.blocks(numbers.clone(), Direction::Up, 1)?.is_empty() {
                due.remove(numbers);
            }
        }
        Ok(Self { dropped: first..horizon, orphans, due, old_orphans })
    }

    /// Returns how many block numbers are to be recompressed.
    pub fn recompressed(&self) -> u64 {
        self.due.count()
    }

    /// Estimates the share of their size that the blocks would keep, by recompressing a sample from
    /// the middle of the longest range. It returns `None` if there is nothing to recompress.
    pub fn estimate(&self, chain: &Chain, level: i32) -> Result<Option<f64>, MaintainError> {
        let longest = self.due.iter().max_by_key(|numbers| numbers.end - numbers.start);
        let Some(Range { start, end }) = longest else { return Ok(None) };
        let start = chain.segment_of(start.midpoint(end)).start.max(start);
        let Some((_, blocks)) = by_segment(chain, start..end).next() else { return Ok(None) };
        let blocks = blocks?;
        let mut dictionaries = Batch::default();
        let recompressor = Recompressor::train(chain, &blocks, level, &mut dictionaries)?;
        let sample = batches(&blocks).next().unwrap_or_default();
        let Saving { before, after } = recompressor.stage(sample, &mut Batch::default())?;
        let shared = dictionaries.size() * sample.len() / blocks.len().max(1);
        Ok(Some((after as f64 + shared as f64) / before.max(1) as f64))
    }

    /// Carries out the plan, with `level` as zstd's compression level.
    pub fn run(
        &self,
        chain: &Arc<Chain>,
        level: i32,
        progress: &Progress,
    ) -> Result<(), MaintainError> {
        let writer = ChainWriter::open(chain.clone(), None)?.shared();
        retention::drop_orphans(chain, &writer, self.old_orphans.clone())?;
        retention::prune(chain, &writer, self.dropped.end)?;
        // This comes first, because on a full disk the later steps need the space that it frees.
        retention::reclaim(chain, &self.dropped)?;
        index::index_all(chain)?;
        // This drops the entries of the blocks that are gone, and adds none.
        index::hashes::Indexer::of(Ranges::default()).finish(chain)?;

        progress.begin(Some(self.recompressed()), Unit::Blocks);
        let key = CompactedKey(chain.key);
        let mut compacted = chain.store.snapshot().get(&key)?.unwrap_or_default();
        let mut replaced = 0;
        let mut reclaimed = 0;
        for (mut numbers, blocks) in self.due.iter().flat_map(|due| by_segment(chain, due)) {
            let blocks = blocks?;
            let mut batch = Batch::default();
            let recompressor = Recompressor::train(chain, &blocks, level, &mut batch)?;
            for some in batches(&blocks) {
                replaced += recompressor.stage(some, &mut batch)?.before;
                let next = some.last().filter(|last| Some(*last) != blocks.last());
                let end = next.map_or(numbers.end, |last| last.header.number() + 1);
                compacted.insert(numbers.start..end);
                batch.put(&key, &compacted);
                chain.store.commit(std::mem::take(&mut batch))?;
                progress.advance(end - std::mem::replace(&mut numbers.start, end));
            }
            if replaced > RECLAIM_BYTES {
                retention::reclaim(chain, &(reclaimed..numbers.end))?;
                replaced = 0;
                reclaimed = numbers.end;
            }
        }
        Ok(())
    }
}

/// Splits blocks into runs of about [`BATCH_BYTES`] of payloads. No run is empty.
fn batches(mut blocks: &[StoredBlock]) -> impl Iterator<Item = &[StoredBlock]> {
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
