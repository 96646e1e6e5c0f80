//! A consistent snapshot of one chain. Every method blocks the thread. A snapshot pins old data, so
//! drop it before writing to a socket.

use std::{ops::Range, sync::Arc};

use super::{
    Chain, ChainMeta, PositionError,
    tree::{TOP, Tree},
};
use crate::{
    block::{BlockHash, BlockRef},
    store::{
        Direction, Read, Snapshot, StoreError,
        kv::{
            Canonical, ChainRecord, ChainRecordKey, JournalEntry, JournalKey, JournalTimelinesKey,
            Sequence, SideBlock, SideBlockKey, StoredBlock, Timelines,
        },
    },
};

/// How a branch of stored blocks relates to the canonical chain.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fit {
    /// The branch is part of the canonical chain, or leads to it.
    Linked,
    /// The branch lies where the chain has no blocks. This is its lowest block.
    Apart(BlockRef),
    /// The branch contains this block, or names it as a parent, where the chain has a different
    /// one.
    Foreign(BlockRef),
}

/// A chain's blocks, journal and metadata as they were at one moment.
pub struct ChainSnapshot<'a> {
    snapshot: Snapshot<'a>,
    chain: &'a Chain,
    pub meta: ChainMeta,
}

impl<'a> ChainSnapshot<'a> {
    pub(super) fn new(chain: &'a Chain) -> Result<Self, StoreError> {
        let snapshot = chain.store.snapshot();
        Ok(Self {
            meta: ChainMeta::load(&snapshot, chain.key, chain.archive.is_some())?,
            snapshot,
            chain,
        })
    }

    pub(super) fn tree(&self) -> Tree<'_, Snapshot<'a>> {
        Tree {
            store: &self.snapshot,
            chain: self.chain.key,
            meta: &self.meta,
            archive: self.chain.archive.as_deref(),
        }
    }

    /// Returns the store as it was at the same moment.
    pub fn store(&self) -> &Snapshot<'a> {
        &self.snapshot
    }

    pub(super) fn journal_timelines(&self) -> Result<Arc<Timelines>, StoreError> {
        Ok(Arc::new(self.snapshot.get(&JournalTimelinesKey(self.chain.key))?.unwrap_or_default()))
    }

    pub(super) fn record(&self) -> Result<Option<ChainRecord>, StoreError> {
        self.snapshot.get(&ChainRecordKey(self.chain.key))
    }

    /// Returns the newest canonical blocks, newest first.
    pub fn recent(&self, limit: usize) -> Result<Vec<StoredBlock>, StoreError> {
        self.blocks(0..TOP, Direction::Down, limit)
    }

    /// Returns up to `limit` canonical blocks, starting from one end of a range.
    pub fn blocks(
        &self,
        numbers: Range<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<StoredBlock>, StoreError> {
        let found = self.tree().canonical_range(numbers, direction, limit)?;
        Ok(found.into_iter().map(|canonical| canonical.block).collect())
    }

    /// Returns the lowest canonical block at or above a number.
    pub fn canonical_from(&self, number: u64) -> Result<Option<Canonical>, StoreError> {
        Ok(self.tree().canonical_range(number..TOP, Direction::Up, 1)?.pop())
    }

    /// Returns the journal entries in a range, which must end within the journal. If the range
    /// starts below `journal_start`, the result stops at the first entry that is missing.
    pub fn journal(&self, range: Range<Sequence>) -> Result<Vec<JournalEntry>, StoreError> {
        let start = range.start.0;
        let end = range.end.0;
        let key = |sequence| JournalKey(self.chain.key, Sequence(sequence));
        if range.start < self.meta.coverage.journal_start {
            let entries = (start..end).map_while(|at| self.snapshot.get(&key(at)).transpose());
            return entries.collect();
        }
        let entries = self.snapshot.scan(key(start)..key(end), Direction::Up, usize::MAX)?;
        if entries.len() as u64 != end.saturating_sub(start) {
            return Err(StoreError::corrupt(format!("journal entries {start}..{end} have a gap")));
        }
        Ok(entries)
    }

    /// Iterates over the side blocks with these numbers, reading them a page at a time.
    pub fn side_blocks(
        &self,
        numbers: Range<u64>,
    ) -> impl Iterator<Item = Result<SideBlock, StoreError>> {
        const PAGE: usize = 256;
        let mut keys = Some(SideBlockKey::numbered(self.chain.key, numbers));
        let pages = std::iter::from_fn(move || {
            let Range { start, end } = keys.take()?;
            let last = SideBlockKey(self.chain.key, end.1.clone());
            let mut page = self.snapshot.scan(start..end, Direction::Up, PAGE + 1);
            let next = page.as_mut().ok().filter(|page| page.len() > PAGE).and_then(Vec::pop);
            keys = next.map(|next| SideBlockKey(self.chain.key, next.block.header.id)..last);
            Some(page.map_or_else(|e| vec![Err(e)], |page| page.into_iter().map(Ok).collect()))
        });
        pages.flatten()
    }

    pub fn side_block(&self, id: &BlockRef) -> Result<Option<SideBlock>, StoreError> {
        self.tree().side_block(id)
    }

    /// Works out how the branch that ends with this stored block relates to the canonical chain.
    pub fn fit(&self, top: &BlockRef) -> Result<Fit, StoreError> {
        let tree = self.tree();
        // A rewind can leave an orphan in a hole. It is then treated like a waiting block.
        let is_detached = |side_block: &SideBlock| {
            !side_block.is_linked()
                || self.meta.missing_from(side_block.block.header.number()).is_some()
        };
        let Some(mut root) = tree.side_block(top)?.filter(is_detached).map(|it| it.block.header)
        else {
            return Ok(Fit::Linked);
        };
        let is_taken = |number| {
            self.meta.contiguous_range_at(number).is_some()
                || self.meta.base_parents().any(|base| base.number == number)
        };
        loop {
            let Some(parent) = root.parent_link().filter(|_| !root.is_genesis()) else {
                let clash = is_taken(root.number()).then(|| root.id.clone());
                return Ok(clash.map_or(Fit::Apart(root.id), Fit::Foreign));
            };
            if is_taken(root.number()) {
                return Ok(Fit::Foreign(root.id));
            }
            match tree.side_block_named(parent)?.filter(is_detached) {
                Some(side_block) => root = side_block.block.header,
                None if is_taken(parent.number) && !tree.is_on_chain(parent)? => {
                    return Ok(Fit::Foreign(parent.clone()));
                }
                None => return Ok(Fit::Apart(root.id)),
            }
        }
    }

    /// Looks up a stored block, whether it is canonical, orphaned or waiting.
    pub fn block(&self, id: &BlockRef) -> Result<Option<StoredBlock>, StoreError> {
        match self.tree().canonical_block(id)? {
            Some(found) => Ok(Some(found.block)),
            None => Ok(self.tree().side_block(id)?.map(|side_block| side_block.block)),
        }
    }

    pub fn is_canonical(&self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.tree().canonical_block(id)?.is_some())
    }

    /// Whether the position is a canonical block or a base parent.
    pub fn is_on_chain(&self, id: &BlockRef) -> Result<bool, StoreError> {
        self.tree().is_on_chain(id)
    }

    /// Whether the position is on the chain, or on a branch that leads to it.
    pub fn is_linked(&self, id: &BlockRef) -> Result<bool, StoreError> {
        self.tree().is_linked(id)
    }

    /// Resolves a cursor that has only a height to a position. `None` means just before genesis.
    pub fn locate_height(&self, number: u64) -> Result<Option<BlockRef>, PositionError> {
        self.check_within(number)?;
        let block = self.tree().canonical_at_or_below(number)?.map(|found| found.block.header.id);
        let base_parent = self.meta.base_parents().filter(|base| base.number <= number).last();
        Ok(block.max(base_parent.cloned()).or_else(|| self.meta.base_parent().cloned()))
    }

    /// Finds the position, canonical or orphaned, that has this number and a hash which `is_hash`
    /// accepts.
    pub fn locate(
        &self,
        number: u64,
        is_hash: impl Fn(&BlockHash) -> bool,
    ) -> Result<BlockRef, PositionError> {
        let canonical = match self.tree().canonical(number)? {
            Some(found) => Some(found.block.header.id),
            None => self.meta.base_parents().find(|base| base.number == number).cloned(),
        };
        if let Some(id) = canonical.clone().filter(|id| is_hash(&id.hash)) {
            return Ok(id);
        }
        let at_height = SideBlockKey::numbered(self.chain.key, number..number.saturating_add(1));
        let mut side_blocks = self.snapshot.scan(at_height, Direction::Up, usize::MAX)?;
        side_blocks.extend(self.tree().archive_only_orphans(number)?);
        let mut linked =
            side_blocks.into_iter().filter(SideBlock::is_linked).map(|it| it.block.header.id);
        if let Some(id) = linked.find(|id| is_hash(&id.hash)) {
            return Ok(id);
        }
        self.check_within(number)?;
        if self.chain.is_replica()
            && self.meta.finalized().is_none_or(|block| block.number < number)
        {
            return Err(PositionError::NotYet(number));
        }
        Err(PositionError::UnknownHash { number, canonical })
    }

    /// Fails if this height is above the head, or if the block after it is missing.
    fn check_within(&self, number: u64) -> Result<(), PositionError> {
        match self.meta.head() {
            Some(head) if number <= head.number() => self.check_start(number + 1),
            _ if self.chain.is_replica() => Err(PositionError::NotYet(number)),
            head => {
                Err(PositionError::AboveHead { number, head: head.map(|head| head.id.clone()) })
            }
        }
    }

    /// Fails if reading from this number would start among blocks that exist but are not stored.
    pub fn check_start(&self, number: u64) -> Result<(), PositionError> {
        let missing = self.meta.missing_from(number);
        missing.map_or(Ok(()), |missing| Err(self.chain.state().missing(missing)))
    }
}
