//! Makes one chain as small as it can be. It applies retention, drops the payloads of old orphans,
//! and recompresses final blocks.

mod recompress;
mod sealed;
mod segments;

use std::ops::Range;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

pub use self::sealed::{awaited, keep_up};
use self::{
    recompress::{Recompressor, Saving},
    segments::{Compactor, HEADROOM, batches},
};
use super::{
    MaintainError, Retention, archiving, by_segment,
    retention::{self, for_side_blocks, is_whole_orphan},
};
use crate::{
    chain::{Chain, SharedWriter},
    progress::{Progress, Unit},
    ranges::Ranges,
    store::{Batch, Direction, Thoroughness, folder_bytes},
};

/// The most disk space that a compaction takes beyond the store's own.
const EXTRA_BYTES: u64 = 2 << 30;

/// How blocks are stored once they are compacted.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Form {
    /// zstd's compression level.
    pub level: i32,
    /// Whether payloads keep what could be computed again, so that they are quicker to read.
    pub is_plain: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Options {
    pub retention: Retention,
    /// Orphans this far below finality lose their payloads.
    pub orphan_depth: u64,
    pub form: Form,
}

/// What a compaction does, in numbers.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Summary {
    /// The numbers that retention drops.
    pub dropped: Range<u64>,
    /// How many orphans lose their payloads.
    pub orphans: u64,
    /// How many block numbers are recompressed.
    pub recompressed: u64,
}

/// What compacting a chain would do. Making a plan changes nothing.
pub struct Plan {
    pub summary: Summary,
    form: Form,
    /// The numbers of the final blocks that are to be recompressed.
    due: Ranges,
    /// The numbers from the lowest to the highest orphan that loses its payload.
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
        let old = 0..end.saturating_sub(options.orphan_depth).max(horizon);
        let (mut orphans, mut old_orphans) = (0, 0..0);
        for_side_blocks(chain, old, is_whole_orphan, |page| {
            for id in page {
                old_orphans =
                    if orphans == 0 { id.number } else { old_orphans.start }..id.number + 1;
                orphans += 1;
            }
            Ok(())
        })?;
        let mut due = Ranges::from_iter(snapshot.meta.final_ranges())
            .without(&chain.compacted()?)
            .without(&chain.archived().evicted);
        due.remove(0..horizon);
        // A range between recompressed blocks may hold only numbers that the chain skips.
        for numbers in due.clone().iter() {
            if snapshot.blocks(numbers.clone(), Direction::Up, 1)?.is_empty() {
                due.remove(numbers);
            }
        }
        let summary = Summary { dropped: first..horizon, orphans, recompressed: due.count() };
        Ok(Self { summary, form: options.form, due, old_orphans })
    }

    /// Estimates the share of their size that the blocks would keep, by recompressing a sample from
    /// the middle of the longest range. It returns `None` if there is nothing to recompress.
    pub fn estimate(&self, chain: &Chain) -> Result<Option<f64>, MaintainError> {
        let longest = self.due.iter().max_by_key(|numbers| numbers.end - numbers.start);
        let Some(Range { start, end }) = longest else { return Ok(None) };
        let start = chain.segment_of(start.midpoint(end)).start.max(start);
        let Some((_, blocks)) = by_segment(chain, start..end).next() else { return Ok(None) };
        let blocks = blocks?;
        let mut dictionaries = Batch::default();
        let recompressor = Recompressor::train(chain, &blocks, self.form, &mut dictionaries)?;
        let sample = batches(&blocks).next().unwrap_or_default();
        let Saving { before, after } = recompressor.stage(sample, &mut Batch::default())?;
        let shared = dictionaries.size() * sample.len() / blocks.len().max(1);
        Ok(Some((after as f64 + shared as f64) / before.max(1) as f64))
    }

    /// Carries out the plan, unless `progress` is cancelled first. The chain may be in use meanwhile.
    pub fn run(&self, writer: &SharedWriter, progress: &Progress) -> Result<(), MaintainError> {
        let chain = &writer.lock().chain().clone();
        let Summary { dropped, recompressed, .. } = &self.summary;
        retention::drop_orphans(chain, writer, self.old_orphans.clone())?;
        retention::prune(chain, writer, dropped.end)?;
        // This comes first, because on a full disk the later steps need the space that it frees. It starts
        // at zero for the sake of what an interrupted run has dropped.
        for numbers in Ranges::from_iter([0..dropped.end, self.old_orphans.clone()]).iter() {
            retention::reclaim(chain, &numbers, Thoroughness::Full)?;
        }
        if !self.due.is_empty() {
            check_space(chain)?;
        }

        progress.begin(Some(*recompressed), Unit::Blocks);
        let mut compactor = Compactor::new(chain, self.form, Thoroughness::Full);
        let mut segments = self.due.iter().flat_map(|due| by_segment(chain, due));
        let outcome = segments
            .try_for_each(|(numbers, blocks)| compactor.compact(numbers, &blocks?, progress));
        outcome.and(compactor.reclaim().map_err(Into::into))
    }
}

/// Fails unless the disk has room for the whole compaction.
fn check_space(chain: &Chain) -> Result<(), MaintainError> {
    let needed = EXTRA_BYTES.min(2 * HEADROOM as u64 * folder_bytes(chain.store.path()));
    match chain.store.spare_bytes() {
        free if free < needed => Err(MaintainError::Refused(format!(
            "recompressing chain {} needs {} of disk space beyond what is kept free, and there is {}. \
             Retention has been applied. Free more space, and run compact again",
            chain.name(),
            ByteSize(needed),
            ByteSize(free)
        ))),
        _ => Ok(()),
    }
}
