//! Keeps track of the blocks that wait for an ancestor, and works out what is missing.
//!
//! The lowest block of each waiting branch is indexed, so no report has to walk a branch.

use std::ops::{Range, RangeInclusive};

use super::ChainWriter;
use crate::{
    block::Header,
    chain::tree::TOP,
    store::{
        Direction, Read, StoreError,
        kv::{ForkKey, Gap, GapKey, Span, WaitingKey},
    },
};

/// The most branches on each side of the chain whose holes are reported.
const MAX_HOLES: usize = 32;

impl ChainWriter {
    pub(super) fn start_waiting(&mut self, header: &Header) -> Result<(), StoreError> {
        let (chain, id) = (self.chain.key, &header.id);
        if self.tree().fork(&header.parent)?.is_none() {
            let gap = Gap { block: id.clone(), missing: header.parent.clone() };
            self.txn.put(&GapKey(chain, id.clone()), &gap);
        }
        for child in self.txn.scan(WaitingKey::children_of(chain, id), Direction::Up, usize::MAX)? {
            self.txn.delete(&GapKey(chain, child));
        }
        self.txn.put(&self.waiting_key(header), id);
        self.tip.extent.waiting += 1;
        Ok(())
    }

    pub(super) fn stop_waiting(&mut self, header: &Header) -> Result<(), StoreError> {
        let gap = GapKey(self.chain.key, header.id.clone());
        // A needless tombstone for every linked block would slow the scans below.
        if self.txn.get(&gap)?.is_some() {
            self.txn.delete(&gap);
        }
        self.txn.delete(&self.waiting_key(header));
        self.tip.extent.waiting -= 1;
        self.tip.extent.frontier.insert(header.id.clone());
        Ok(())
    }

    fn waiting_key(&self, header: &Header) -> WaitingKey {
        let (parent, child) = (header.parent.hash.clone(), header.id.clone());
        WaitingKey { chain: self.chain.key, parent, child }
    }

    /// Brings `gap` and `holes` up to date. Nothing is missing while linking is under way.
    pub(super) fn survey(&mut self) -> Result<(), StoreError> {
        let extent = &self.tip.extent;
        let span =
            extent.span.as_ref().filter(|_| extent.waiting > 0 && extent.frontier.is_empty());
        (self.tip.extent.gap, self.tip.extent.holes) = match span {
            Some(span) => (self.gap(span)?, self.holes(span)?),
            None => (None, Vec::new()),
        };
        Ok(())
    }

    fn gap(&self, span: &Span) -> Result<Option<Gap>, StoreError> {
        let (chain, next) = (self.chain.key, span.head.number() + 1);
        let starts_above = self.txn.first(GapKey::numbered(chain, next..TOP))?;
        let lowest = self.txn.first(ForkKey::numbered(chain, next..TOP))?.filter(|f| !f.linked);
        let reaches_up_from_below = lowest.is_some_and(|lowest| {
            starts_above.as_ref().is_none_or(|gap| gap.block != lowest.block.header.id)
        });
        if reaches_up_from_below {
            return self.txn.last(GapKey::numbered(chain, 0..next));
        }
        Ok(starts_above)
    }

    fn holes(&self, Span { first, head }: &Span) -> Result<Vec<RangeInclusive<u64>>, StoreError> {
        let chain = self.chain.key;
        let gaps = |numbers: Range<u64>| {
            self.txn.scan(GapKey::numbered(chain, numbers), Direction::Up, MAX_HOLES)
        };
        let anchor = Gap { block: first.id.clone(), missing: first.parent.clone() };
        let mut holes = Vec::new();
        for gap in [gaps(0..first.number())?, vec![anchor], gaps(head.number() + 1..TOP)?].concat()
        {
            // Above the head, the head is the lowest that the block below a hole can be.
            let floor = Some(head.number()).filter(|head| *head < gap.block.number);
            let below =
                self.txn.last(ForkKey::numbered(chain, floor.unwrap_or(0)..gap.block.number))?;
            let below = below.map(|fork| fork.block.header.number()).or(floor);
            holes.extend(
                below.map(|below| below + 1..=gap.missing.number).filter(|h| !h.is_empty()),
            );
        }
        holes.dedup();
        Ok(holes)
    }
}
