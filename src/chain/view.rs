//! One chain at one moment. Every method blocks, and none should be followed by a socket write
//! while the view is alive.

use std::ops::Range;

use super::{
    PositionError, Tip,
    tree::{TOP, Tree},
};
use crate::{
    block::{BlockHash, BlockRef},
    store::{
        Direction, Read, Snapshot, StoreError,
        kv::{
            Canonical, ChainKey, ChainRecord, ChainRecordKey, ForkKey, JournalEntry, JournalKey,
            Sequence, StoredBlock,
        },
    },
};

pub struct View<'a> {
    snapshot: Snapshot<'a>,
    chain: ChainKey,
    pub tip: Tip,
}

impl<'a> View<'a> {
    pub(super) fn new(snapshot: Snapshot<'a>, chain: ChainKey) -> Result<Self, StoreError> {
        Ok(Self { tip: Tip::load(&snapshot, chain)?, snapshot, chain })
    }

    pub(super) fn tree(&self) -> Tree<'_, Snapshot<'a>> {
        Tree { store: &self.snapshot, chain: self.chain, tip: &self.tip }
    }

    pub(super) fn record(&self) -> Result<Option<ChainRecord>, StoreError> {
        self.snapshot.get(&ChainRecordKey(self.chain))
    }

    /// The newest canonical blocks, newest first.
    pub fn recent(&self, limit: usize) -> Result<Vec<StoredBlock>, StoreError> {
        self.blocks(0..TOP, Direction::Down, limit)
    }

    /// Canonical blocks from one end of a range.
    pub fn blocks(
        &self,
        numbers: Range<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<StoredBlock>, StoreError> {
        let found = self.tree().canonical_range(numbers, direction, limit)?;
        Ok(found.into_iter().map(|canonical| canonical.block).collect())
    }

    /// The lowest canonical block at or above a number.
    pub fn canonical_from(&self, number: u64) -> Result<Option<Canonical>, StoreError> {
        Ok(self.tree().canonical_range(number..TOP, Direction::Up, 1)?.pop())
    }

    /// The journal entries in a range that lies within the journal.
    pub fn journal(&self, range: Range<Sequence>) -> Result<Vec<JournalEntry>, StoreError> {
        let (start, end) = (range.start.0, range.end.0);
        let keys = JournalKey(self.chain, range.start)..JournalKey(self.chain, range.end);
        let entries = self.snapshot.scan(keys, Direction::Up, usize::MAX)?;
        if entries.len() as u64 != end.saturating_sub(start) {
            return Err(StoreError::corrupt(format!("journal entries {start}..{end} have a gap")));
        }
        Ok(entries)
    }

    /// A stored block, whether canonical, orphaned or waiting.
    pub fn block(&self, id: &BlockRef) -> Result<Option<StoredBlock>, StoreError> {
        match self.tree().canonical_block(id)? {
            Some(found) => Ok(Some(found.block)),
            None => Ok(self.tree().fork(id)?.map(|fork| fork.block)),
        }
    }

    pub fn is_canonical(&self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.tree().canonical_block(id)?.is_some())
    }

    /// Whether the block is stored but still waits for an ancestor.
    pub fn is_waiting(&self, block: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.tree().fork(block)?.is_some_and(|fork| !fork.linked))
    }

    /// The position that a cursor with only a height stands for. `None` is just before genesis.
    pub fn locate_height(&self, number: u64) -> Result<Option<BlockRef>, PositionError> {
        self.check_within(number)?;
        Ok(match self.tree().canonical_at_or_below(number)? {
            Some(found) => Some(found.block.header.id),
            None => self.tip.anchor().cloned(),
        })
    }

    /// The position, canonical or orphaned, with this number and a hash that `is_hash` accepts.
    pub fn locate(
        &self,
        number: u64,
        is_hash: impl Fn(&BlockHash) -> bool,
    ) -> Result<BlockRef, PositionError> {
        let canonical = match self.tree().canonical(number)? {
            Some(found) => Some(found.block.header.id),
            None => self.tip.anchor().filter(|anchor| anchor.number == number).cloned(),
        };
        if let Some(id) = canonical.clone().filter(|id| is_hash(&id.hash)) {
            return Ok(id);
        }
        let at_height = ForkKey::numbered(self.chain, number..number.saturating_add(1));
        let forks = self.snapshot.scan(at_height, Direction::Up, usize::MAX)?;
        let mut linked = forks.into_iter().filter(|f| f.linked).map(|f| f.block.header.id);
        if let Some(id) = linked.find(|id| is_hash(&id.hash)) {
            return Ok(id);
        }
        self.check_within(number)?;
        Err(PositionError::UnknownHash { number, canonical })
    }

    /// Whether reading on from this height would neither skip blocks nor start beyond the head.
    fn check_within(&self, number: u64) -> Result<(), PositionError> {
        match self.tip.head() {
            Some(head) if number <= head.number() => self.check_start(number + 1),
            head => {
                Err(PositionError::AboveHead { number, head: head.map(|head| head.id.clone()) })
            }
        }
    }

    /// Whether reading from this number on would skip blocks that exist but are not stored.
    pub fn check_start(&self, number: u64) -> Result<(), PositionError> {
        match self.tip.first() {
            Some(first) if number <= first.parent.number && !first.is_genesis() => {
                Err(PositionError::BelowFirst { missing: number..=first.parent.number })
            }
            _ => Ok(()),
        }
    }
}
