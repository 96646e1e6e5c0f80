//! Walks the blocks that may match a filter, within one snapshot. It is for frontends that answer
//! for a whole range of blocks at once. Every method blocks the thread.

use std::{
    ops::{ControlFlow, Range},
    sync::Arc,
};

use super::skip_index;
use crate::{
    block::BlockRef,
    chain::{Chain, ChainSnapshot, SkipIndex, kind::Filter},
    store::{Direction, StoreError},
};

const HEADERS_AT_ONCE: usize = 64;

pub struct Scan<'a> {
    snapshot: &'a ChainSnapshot<'a>,
    skip_index: Box<dyn SkipIndex>,
    /// The number from which the index was last queried. A query may look far ahead, so its result
    /// is kept in `answer`.
    asked_from: u64,
    answer: Range<u64>,
}

impl<'a> Scan<'a> {
    pub fn new(chain: &Arc<Chain>, snapshot: &'a ChainSnapshot<'a>, filter: &dyn Filter) -> Self {
        Self::below(chain, snapshot, filter, u64::MAX)
    }

    /// Starts a scan that stops before `end`, so that nothing beyond that is fetched.
    pub fn below(
        chain: &Arc<Chain>,
        snapshot: &'a ChainSnapshot<'a>,
        filter: &dyn Filter,
        end: u64,
    ) -> Self {
        let skip_index = skip_index(chain, filter, None, end);
        Self { snapshot, skip_index, asked_from: 0, answer: 0..0 }
    }

    /// Calls `visit` with each canonical block in a range that the index does not rule out, in
    /// order, until `visit` breaks.
    pub fn for_each<E: From<StoreError>>(
        &mut self,
        mut numbers: Range<u64>,
        mut visit: impl FnMut(&BlockRef) -> Result<ControlFlow<()>, E>,
    ) -> Result<ControlFlow<()>, E> {
        while !numbers.is_empty() {
            let wanted = self.wanted(numbers.start)?;
            let wanted = wanted.start.min(numbers.end)..wanted.end.min(numbers.end);
            let blocks = self.snapshot.blocks(wanted.clone(), Direction::Up, HEADERS_AT_ONCE)?;
            numbers.start =
                blocks.get(HEADERS_AT_ONCE - 1).map_or(wanted.end, |last| last.header.number() + 1);
            for block in blocks {
                self.reach(block.header.number());
                if visit(&block.header.id)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Returns whether a block has to be read. An orphan always does, because the index covers only
    /// canonical blocks.
    pub fn may_match(&mut self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.wanted(id.number)?.contains(&id.number) || !self.snapshot.is_canonical(id)?)
    }

    /// Announces that a block is about to be read, so that the blocks after it are prefetched from
    /// the archive.
    pub fn reach(&mut self, number: u64) {
        self.skip_index.reach(number);
    }

    fn wanted(&mut self, from: u64) -> Result<Range<u64>, StoreError> {
        if !(self.asked_from..self.answer.end).contains(&from) {
            self.answer = self.skip_index.wanted(self.snapshot, from)?;
            self.asked_from = from;
        }
        Ok(self.answer.start.max(from)..self.answer.end)
    }
}
