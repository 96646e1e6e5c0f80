//! Where a chain stands: its two ends and its finality.

use std::ops::RangeInclusive;

use crate::{
    block::{BlockRef, Header},
    store::{
        Read, StoreError,
        kv::{ChainKey, Extent, ExtentKey, Finality, FinalityKey},
    },
};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tip {
    pub extent: Extent,
    pub finality: Finality,
}

impl Tip {
    pub(super) fn load(store: &impl Read, chain: ChainKey) -> Result<Self, StoreError> {
        Ok(Self {
            extent: store.get(&ExtentKey(chain))?.unwrap_or_default(),
            finality: store.get(&FinalityKey(chain))?.unwrap_or_default(),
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

    /// The parent of the first block. It is not stored, but it is a position on the chain: readers
    /// may start there, and a reorg may go back to it.
    pub fn anchor(&self) -> Option<&BlockRef> {
        self.first()?.parent_link()
    }

    /// The heights between the head and the blocks that wait above it.
    pub fn hole(&self) -> Option<RangeInclusive<u64>> {
        let range = self.head()?.number() + 1..=self.extent.gap.as_ref()?.missing.number;
        Some(range).filter(|range| !range.is_empty())
    }

    /// Why blocks above the head are waiting, and what to do about it.
    pub fn describe_gap(&self) -> Option<String> {
        let (gap, head) = (self.extent.gap.as_ref()?, self.head()?.number());
        if gap.missing.number >= gap.block.number {
            return Some(format!(
                "block {} is the genesis of another chain. Choose another --chain",
                gap.block
            ));
        }
        // Below the head, the missing branch may start anywhere above finality.
        let start = match (self.hole(), self.finalized()) {
            (Some(hole), _) => *hole.start(),
            (None, Some(finalized)) => finalized.number + 1,
            (None, None) => self.first()?.number(),
        };
        Some(format!(
            "block {} needs parent {}, which is not stored (the head is {head}). \
             Fill the gap: blocklog backfill --range {}..{} <source>",
            gap.block.number,
            gap.missing.hash.short(),
            start.min(gap.missing.number),
            gap.missing.number,
        ))
    }
}
