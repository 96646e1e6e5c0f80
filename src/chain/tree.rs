//! Look-ups in one chain's block tree, shared by the writer and the readers.

use std::ops::Range;

use super::Tip;
use crate::{
    block::{BlockRef, MAX_NUMBER},
    store::{
        Direction, Read, StoreError,
        kv::{Canonical, CanonicalKey, ChainKey, Fork, ForkKey},
    },
};

/// Above every block number, for use as a bound.
pub(super) const TOP: u64 = MAX_NUMBER + 1;

pub(super) struct Tree<'a, R> {
    pub store: &'a R,
    pub chain: ChainKey,
    pub tip: &'a Tip,
}

impl<R: Read> Tree<'_, R> {
    pub fn canonical(&self, number: u64) -> Result<Option<Canonical>, StoreError> {
        // Nearly every arriving block is above the head, and needs no read.
        if self.tip.head().is_none_or(|head| number > head.number()) {
            return Ok(None);
        }
        self.store.get(&CanonicalKey(self.chain, number))
    }

    pub fn canonical_block(&self, id: &BlockRef) -> Result<Option<Canonical>, StoreError> {
        Ok(self.canonical(id.number)?.filter(|found| found.block.header.id == *id))
    }

    pub fn canonical_range(
        &self,
        numbers: Range<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Canonical>, StoreError> {
        let key = |number| CanonicalKey(self.chain, number);
        self.store.scan(key(numbers.start)..key(numbers.end), direction, limit)
    }

    /// The highest canonical block at or below a number. Slot chains skip numbers.
    pub fn canonical_at_or_below(&self, number: u64) -> Result<Option<Canonical>, StoreError> {
        if self.tip.first().is_none_or(|first| number < first.number()) {
            return Ok(None);
        }
        match self.canonical(number)? {
            Some(found) => Ok(Some(found)),
            None => self.store.last(CanonicalKey(self.chain, 0)..CanonicalKey(self.chain, number)),
        }
    }

    pub fn fork(&self, id: &BlockRef) -> Result<Option<Fork>, StoreError> {
        self.store.get(&ForkKey(self.chain, id.clone()))
    }

    /// A block that another record points to, so its absence is damage.
    pub fn required_fork(&self, id: &BlockRef) -> Result<Fork, StoreError> {
        self.fork(id)?
            .ok_or_else(|| StoreError::corrupt(format!("the header of block {id} is missing")))
    }

    /// Whether the position is a canonical block or an anchor.
    pub fn is_on_chain(&self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.tip.head().is_some_and(|head| head.id == *id)
            || self.tip.anchors().any(|anchor| anchor == id)
            || self.canonical_block(id)?.is_some())
    }

    /// Whether the position is on the chain, or on a branch that leads to it.
    pub fn is_linked(&self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.is_on_chain(id)? || self.fork(id)?.is_some_and(|fork| fork.is_linked()))
    }

    /// The block off the canonical chain that a parent link names. Old files do not record a
    /// parent's number, so on a chain that skips numbers it may be lower than the link says.
    pub fn fork_named(&self, parent: &BlockRef) -> Result<Option<Fork>, StoreError> {
        if let Some(fork) = self.fork(parent)? {
            return Ok(Some(fork));
        }
        let nearest = self.store.last(ForkKey::numbered(self.chain, 0..parent.number))?;
        Ok(nearest.filter(|fork| fork.block.header.id.hash == parent.hash))
    }
}
