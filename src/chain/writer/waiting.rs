//! Keeps track of the blocks that wait for an ancestor, and works out what is missing.
//!
//! The lowest block of each waiting branch is indexed, so no report has to walk a branch.

use std::ops::RangeInclusive;

use super::ChainWriter;
use crate::{
    block::Header,
    chain::tree::TOP,
    store::{
        Direction, Read, StoreError,
        kv::{Gap, GapKey, Hole, SideBlockKey, Span, WaitingKey},
    },
};

/// Holes are reported for at most this many waiting branches between two contiguous ranges.
const MAX_BRANCHES: usize = 32;

impl ChainWriter {
    /// Indexes a waiting block under its parent's hash, and records a gap if the parent is not
    /// stored. The block's own children no longer have a gap.
    pub(super) fn start_waiting(&mut self, header: &Header) -> Result<(), StoreError> {
        let chain = self.chain.key;
        let id = &header.id;
        if self.tree().side_block(&header.parent)?.is_none() {
            let gap = Gap { block: id.clone(), missing: header.parent.clone() };
            self.txn.put(&GapKey(chain, id.clone()), &gap);
        }
        for child in self.txn.scan(WaitingKey::children_of(chain, id), Direction::Up, usize::MAX)? {
            self.txn.delete(&GapKey(chain, child));
        }
        self.txn.put(&self.waiting_key(header), id);
        self.meta.extent.waiting += 1;
        Ok(())
    }

    /// Removes a block from the waiting indexes, and adds it to the frontier so that its children
    /// are linked next.
    pub(super) fn stop_waiting(&mut self, header: &Header) -> Result<(), StoreError> {
        let gap = GapKey(self.chain.key, header.id.clone());
        // Deleting unconditionally would leave a tombstone for every linked block, which would slow
        // the scans for gaps.
        if self.txn.get(&gap)?.is_some() {
            self.txn.delete(&gap);
        }
        self.txn.delete(&self.waiting_key(header));
        self.meta.extent.waiting -= 1;
        self.meta.extent.frontier.insert(header.id.clone());
        Ok(())
    }

    fn waiting_key(&self, header: &Header) -> WaitingKey {
        let parent = header.parent.hash.clone();
        let child = header.id.clone();
        WaitingKey { chain: self.chain.key, parent, child }
    }

    /// Recomputes the extent's `gap` and `holes`. While linking is under way, the waiting blocks
    /// are ignored, because their parents may be about to be linked.
    pub(super) fn update_gap_and_holes(&mut self) -> Result<(), StoreError> {
        let extent = &self.meta.extent;
        let span =
            extent.span.as_ref().filter(|_| extent.waiting > 0 && extent.frontier.is_empty());
        (self.meta.extent.gap, self.meta.extent.holes) = match span {
            Some(span) => (self.gap(span)?, self.holes(span)?),
            None => (None, self.meta.coverage.holes.iter().map(Hole::numbers).collect()),
        };
        Ok(())
    }

    /// Finds the missing parent that keeps the head from reaching the blocks that wait above it.
    fn gap(&self, span: &Span) -> Result<Option<Gap>, StoreError> {
        let chain = self.chain.key;
        let next = span.head.number() + 1;
        let starts_above = self.txn.first(GapKey::numbered(chain, next..TOP))?;
        let lowest =
            self.txn.first(SideBlockKey::numbered(chain, next..TOP))?.filter(|it| !it.is_linked());
        let reaches_up_from_below = lowest.is_some_and(|lowest| {
            starts_above.as_ref().is_none_or(|gap| gap.block != lowest.block.header.id)
        });
        if reaches_up_from_below {
            return self.txn.last(GapKey::numbered(chain, 0..next));
        }
        Ok(starts_above)
    }

    /// Lists the missing ranges below each contiguous range, and below each waiting branch that
    /// lies outside those ranges.
    fn holes(&self, span: &Span) -> Result<Vec<RangeInclusive<u64>>, StoreError> {
        let chain = self.chain.key;
        let mut holes = Vec::new();
        let mut lower_bound = None;
        let ranges = self.meta.contiguous_ranges().chain(std::iter::once(TOP..TOP));
        for range in ranges {
            let between = lower_bound.map_or(0, |bound| bound + 1)..range.start;
            let gaps =
                self.txn.scan(GapKey::numbered(chain, between), Direction::Up, MAX_BRANCHES)?;
            let tops = gaps.iter().map(|gap| gap.missing.number);
            let base_parent = range.start.checked_sub(1).filter(|top| *top < span.head.number());
            for top in tops.chain(base_parent) {
                let numbers = lower_bound.unwrap_or(0)..top + 1;
                let below = self.txn.last(SideBlockKey::numbered(chain, numbers))?;
                let below = below.filter(|side_block| !side_block.is_linked());
                let below =
                    below.map(|side_block| side_block.block.header.number()).or(lower_bound);
                holes.extend(below.map(|below| below + 1..=top).filter(|hole| !hole.is_empty()));
            }
            lower_bound = Some(range.end - 1);
        }
        holes.dedup();
        Ok(holes)
    }
}
