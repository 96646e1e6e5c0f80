//! A chain's metadata, which records its first block, its head, its holes and its finality.

use std::ops::{Range, RangeInclusive};

use crate::{
    block::{BlockRef, Header},
    ranges::Ranges,
    store::{
        Read, StoreError,
        kv::{
            ArchiveOnlyKey, ChainKey, Coverage, CoverageKey, Extent, ExtentKey, Finality,
            FinalityKey,
        },
    },
};

/// The stored records that together say which blocks a chain has and which of them are final.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ChainMeta {
    pub extent: Extent,
    pub finality: Finality,
    pub coverage: Coverage,
    /// The numbers of the final blocks whose headers a replica takes from the archive.
    pub archive_only: Ranges,
}

impl ChainMeta {
    pub(super) fn load(
        store: &impl Read,
        chain: ChainKey,
        has_archive: bool,
    ) -> Result<Self, StoreError> {
        let archive_only = if has_archive { store.get(&ArchiveOnlyKey(chain))? } else { None };
        Ok(Self {
            extent: store.get(&ExtentKey(chain))?.unwrap_or_default(),
            finality: store.get(&FinalityKey(chain))?.unwrap_or_default(),
            coverage: store.get(&CoverageKey(chain))?.unwrap_or_default(),
            archive_only: archive_only.unwrap_or_default(),
        })
    }

    pub fn first(&self) -> Option<&Header> {
        self.extent.span.as_ref().map(|span| &span.first)
    }

    pub fn head(&self) -> Option<&Header> {
        self.extent.span.as_ref().map(|span| &span.head)
    }

    pub fn finalized(&self) -> Option<&BlockRef> {
        self.finality.block.as_ref()
    }

    /// Returns the parent of the first block. That block is not stored, but it is a position on the
    /// chain, so readers may start there and a reorg may go back to it.
    pub fn base_parent(&self) -> Option<&BlockRef> {
        self.first()?.parent_link()
    }

    /// Returns the base parent of each contiguous range, in ascending order. These are the parent
    /// of the first block, and the highest missing block of each hole.
    pub fn base_parents(&self) -> impl Iterator<Item = &BlockRef> {
        self.base_parent().into_iter().chain(self.coverage.holes.iter().map(|hole| &hole.missing))
    }

    /// Returns the ranges of numbers in which no canonical block is missing, in ascending order.
    pub fn contiguous_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let holes = &self.coverage.holes;
        let start =
            self.first().map(|first| if first.is_genesis() { 0 } else { first.parent.number + 1 });
        let starts = start.into_iter().chain(holes.iter().map(|hole| hole.missing.number + 1));
        let lasts = holes.iter().map(|hole| hole.below.number);
        let lasts = lasts.chain(self.head().map(Header::number));
        starts.zip(lasts).map(|(start, last)| start..last + 1)
    }

    /// Returns the final part of each contiguous range.
    pub fn final_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let end = self.finalized().map_or(0, |block| block.number + 1);
        self.contiguous_ranges()
            .map(move |it| it.start..it.end.min(end))
            .filter(|it| !it.is_empty())
    }

    pub fn contiguous_range_at(&self, number: u64) -> Option<Range<u64>> {
        self.contiguous_ranges().find(|range| range.contains(&number))
    }

    /// If this number is in a hole or below the first contiguous range, returns the missing numbers
    /// from it up to the next contiguous range.
    pub fn missing_from(&self, number: u64) -> Option<RangeInclusive<u64>> {
        let next = self.contiguous_ranges().find(|range| number < range.end)?;
        (number < next.start).then(|| number..=next.start - 1)
    }
}
