//! Seals each segment once all of its numbers are final and none of its blocks is missing.
//!
//! The sealed range grows upward with finality, and downward as older history is added. A range
//! of numbers that the chain skips entirely has no manifest.

use std::ops::Range;

use xxhash_rust::xxh3::Xxh3;

use super::ChainWriter;
use crate::store::{
    Direction, StoreError,
    kv::{Canonical, Segment, SegmentKey},
};

/// Finality can jump over millions of blocks. This bounds the work of one batch.
const SEGMENTS_PER_BATCH: usize = if cfg!(test) { 2 } else { 64 };

impl ChainWriter {
    /// Stages some of the seals that are due. Returns whether that was all of them.
    pub(super) fn seal_some(&mut self) -> Result<bool, StoreError> {
        let Some(due) = self.sealable() else { return Ok(true) };
        let size = self.record.segment_size;
        let mut sealed = self.tip.extent.sealed.clone().unwrap_or(due.start..due.start);
        for _ in 0..SEGMENTS_PER_BATCH {
            if sealed.end < due.end {
                let start = self.seal_nearest(sealed.end..due.end, Direction::Up)?;
                sealed.end = start.map_or(due.end, |start| start + size);
            } else if sealed.start > due.start {
                let start = self.seal_nearest(due.start..sealed.start, Direction::Down)?;
                sealed.start = start.unwrap_or(due.start);
            }
        }
        let done = sealed.start <= due.start && sealed.end >= due.end;
        self.tip.extent.sealed = Some(sealed);
        Ok(done)
    }

    /// The whole segments between the start of the stored chain and finality.
    fn sealable(&self) -> Option<Range<u64>> {
        let (first, size) = (self.tip.first()?, self.record.segment_size);
        let start = if first.is_genesis() {
            first.number() / size * size
        } else {
            (first.parent.number + 1).next_multiple_of(size)
        };
        let end = (self.tip.finalized()?.number + 1) / size * size;
        Some(start..end).filter(|range| !range.is_empty())
    }

    /// Seals the segment of the first block met in `numbers`, and returns where it starts.
    fn seal_nearest(
        &mut self,
        numbers: Range<u64>,
        direction: Direction,
    ) -> Result<Option<u64>, StoreError> {
        let size = self.record.segment_size;
        let Some(nearest) = self.tree().canonical_range(numbers, direction, 1)?.pop() else {
            return Ok(None);
        };
        let start = nearest.block.header.number() / size * size;
        let blocks = self.tree().canonical_range(start..start + size, Direction::Up, usize::MAX)?;
        if let Some(segment) = manifest(&blocks) {
            self.txn.put(&SegmentKey(self.chain.key, start), &segment);
        }
        Ok(Some(start))
    }
}

/// `lib` stays out of the checksum, because two sources may give the same block different ones.
fn manifest(blocks: &[Canonical]) -> Option<Segment> {
    let mut checksum = Xxh3::new();
    for Canonical { block, .. } in blocks {
        for id in [&block.header.id, &block.header.parent] {
            checksum.update(&id.number.to_be_bytes());
            checksum.update(id.hash.as_str().as_bytes());
            checksum.update(&[0]);
        }
        for field in [block.header.timestamp_nanos, block.payload.len, block.payload.checksum] {
            checksum.update(&field.to_be_bytes());
        }
    }
    Some(Segment {
        first: blocks.first()?.block.header.id.clone(),
        last: blocks.last()?.block.header.id.clone(),
        blocks: blocks.len() as u64,
        payload_bytes: blocks.iter().map(|canonical| canonical.block.payload.len).sum(),
        checksum: checksum.digest128(),
    })
}
