//! One generation of a chain's catalog, which says which blocks are archived and where their
//! entries are.
//!
//! It names pages instead of segment objects, so it stays small however long the chain is.

use std::{collections::BTreeMap, ops::Range};

use bincode::{Decode, Encode};

use crate::{
    block::{BlockRef, Header},
    ranges::Ranges,
    store::{Record, kv::StoredBlock},
};

const PAGE_SEGMENTS: u64 = if cfg!(test) { 3 } else { 1024 };

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Catalog {
    /// The number of this generation, or zero if no catalog was ever published.
    pub generation: u64,
    pub segment_size: u64,
    pub chain_id: Option<u64>,
    pub payload_type: Option<String>,
    pub simulated: bool,
    /// The archived blocks as ranges in ascending order, with holes between them.
    pub contiguous_ranges: Vec<ContiguousRange>,
    /// The block numbers of the segments that are archived whole, each as one object.
    pub whole: Ranges,
    /// The true parent number of each block that was archived with an assumed one, by block number.
    pub parents: BTreeMap<u64, u64>,
    /// The id of each page that has entries, by the page's index.
    pub(super) pages: BTreeMap<u64, u64>,
}

impl Record for Catalog {}

/// A run of blocks in which each is the parent of the next.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ContiguousRange {
    pub first: Header,
    pub last: StoredBlock,
}

impl ContiguousRange {
    /// Returns the range's numbers, including any that the chain skips just below its first block.
    pub fn numbers(&self) -> Range<u64> {
        let start = if self.first.is_genesis() { 0 } else { self.first.parent.number + 1 };
        start..self.last.header.number() + 1
    }
}

impl Catalog {
    /// Returns the numbers of all contiguous ranges, among which no block is missing.
    pub fn covered(&self) -> Ranges {
        self.contiguous_ranges.iter().map(ContiguousRange::numbers).collect()
    }

    /// Returns the numbers that may be evicted, which are the covered ones and all those of each
    /// whole segment.
    pub fn held(&self) -> Ranges {
        let mut held = self.covered();
        held.add(&self.whole);
        held
    }

    /// Whether a number is among those that are [held](Self::held).
    pub fn holds(&self, number: u64) -> bool {
        self.whole.contains(number)
            || self.contiguous_ranges.iter().any(|range| range.numbers().contains(&number))
    }

    pub(super) fn page_numbers(&self, index: u64) -> Range<u64> {
        let len = self.segment_size.max(1).saturating_mul(PAGE_SEGMENTS);
        index * len..(index + 1).saturating_mul(len)
    }

    pub(super) fn page_of(&self, number: u64) -> u64 {
        number / self.segment_size.max(1) / PAGE_SEGMENTS
    }

    /// Adds a contiguous range, and merges it with those that it touches or overlaps. If a block
    /// should link to the range below it and does not, that block is the error.
    pub(super) fn join(&mut self, new: ContiguousRange) -> Result<(), BlockRef> {
        let mut all = std::mem::take(&mut self.contiguous_ranges);
        all.push(new);
        all.sort_by_key(|range| range.first.number());
        for next in all {
            let Some(below) = self.contiguous_ranges.last_mut() else {
                self.contiguous_ranges.push(next);
                continue;
            };
            let top = below.last.header.id.clone();
            if next.first.number() > top.number {
                if next.first.parent.hash == top.hash {
                    let is_wrong = next.first.parent.number != top.number;
                    self.parents.extend(is_wrong.then_some((next.first.number(), top.number)));
                } else if next.numbers().start <= top.number + 1 {
                    return Err(next.first.id);
                } else {
                    self.contiguous_ranges.push(next);
                    continue;
                }
            }
            // An equal block is taken too, because its payload may have been replaced.
            if next.last.header.number() > top.number || next.last.header.id == top {
                below.last = next.last;
            }
        }
        Ok(())
    }
}
