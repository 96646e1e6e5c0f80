//! Seals each segment once all of its numbers are final and none of its blocks is missing.
//!
//! A range of numbers that the chain skips entirely has no manifest.

use std::ops::Range;

use xxhash_rust::xxh3::Xxh3;

use super::ChainWriter;
use crate::{
    ranges::Ranges,
    store::{
        Direction, StoreError,
        kv::{Segment, SegmentKey, StoredBlock},
    },
};

/// Finality can jump over millions of blocks, so the seals in one batch are limited.
const SEGMENTS_PER_BATCH: usize = if cfg!(test) { 2 } else { 16 };

impl ChainWriter {
    /// Stages some of the seals that are due. Returns whether that was all of them.
    pub(super) fn seal_some(&mut self) -> Result<bool, StoreError> {
        let sealable = self.sealable();
        for _ in 0..SEGMENTS_PER_BATCH {
            let Some(due) = sealable.without(&self.meta.extent.sealed).iter().next_back() else {
                return Ok(true);
            };
            let end = self.seal_lowest(due.clone())?.unwrap_or(due.end);
            self.meta.extent.sealed.insert(due.start..end);
        }
        Ok(false)
    }

    /// Returns the whole segments within the final part of each contiguous range, except those with
    /// archive-only blocks, whose headers are not in the store.
    pub(super) fn sealable(&self) -> Ranges {
        let size = self.record.segment_size;
        let lowest = self.meta.first().map_or(0, |first| first.number() / size * size);
        let is_genesis = self.meta.first().is_some_and(|first| first.is_genesis());
        let lower_bound = if is_genesis { lowest } else { 0 };
        let whole = |range: Range<u64>| {
            range.start.max(lower_bound).next_multiple_of(size)..range.end / size * size
        };
        Ranges::from_iter(self.meta.final_ranges().map(whole))
            .without(&self.meta.archive_only.widened(size))
    }

    /// Seals the segment of the lowest block in `numbers`, and returns where that segment ends.
    /// Returns `None` if the range has no blocks.
    fn seal_lowest(&mut self, numbers: Range<u64>) -> Result<Option<u64>, StoreError> {
        let Some(lowest) = self.tree().canonical_range(numbers, Direction::Up, 1)?.pop() else {
            return Ok(None);
        };
        let numbers = self.chain.segment_of(lowest.block.header.number());
        let found = self.tree().canonical_range(numbers.clone(), Direction::Up, usize::MAX)?;
        if let Some(segment) = manifest(&Vec::from_iter(found.into_iter().map(|it| it.block))) {
            self.txn.put(&SegmentKey(self.chain.key, numbers.start), &segment);
        }
        Ok(Some(numbers.end))
    }
}

/// Computes the manifest of a segment's blocks, or `None` if there are none. The checksum leaves
/// out `lib`, because two sources may send the same block with different values.
pub fn manifest(blocks: &[StoredBlock]) -> Option<Segment> {
    let mut checksum = Xxh3::new();
    for block in blocks {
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
        first: blocks.first()?.header.id.clone(),
        last: blocks.last()?.header.id.clone(),
        blocks: blocks.len() as u64,
        payload_bytes: blocks.iter().map(|block| block.payload.len).sum(),
        checksum: checksum.digest128(),
    })
}
