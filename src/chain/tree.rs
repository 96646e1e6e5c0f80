//! Look-ups in one chain's block tree, shared by the writer and the readers.

use std::ops::Range;

use super::ChainMeta;
use crate::{
    archive::ChainArchive,
    block::{BlockRef, MAX_NUMBER},
    ranges::{Ranges, overlap},
    store::{
        Direction, Read, StoreError,
        kv::{Canonical, CanonicalKey, ChainKey, SideBlock, SideBlockKey, Standing, StoredBlock},
    },
};

/// A value above every block number, for use as an exclusive upper bound.
pub(super) const TOP: u64 = MAX_NUMBER + 1;

/// A chain's canonical and side blocks, read through a snapshot or the writer's transaction.
pub(super) struct Tree<'a, R> {
    pub store: &'a R,
    pub chain: ChainKey,
    pub meta: &'a ChainMeta,
    /// The source of archive-only headers. The writer passes `None`, so that it never waits for the
    /// archive.
    pub archive: Option<&'a ChainArchive>,
}

impl<R: Read> Tree<'_, R> {
    pub fn canonical(&self, number: u64) -> Result<Option<Canonical>, StoreError> {
        // Nearly every arriving block is above the head, and needs no read.
        if self.meta.head().is_none_or(|head| number > head.number()) {
            return Ok(None);
        }
        match self.store.get(&CanonicalKey(self.chain, number))? {
            None if self.header_source(number).is_some() => {
                Ok(self.canonical_range(number..number + 1, Direction::Up, 1)?.pop())
            }
            found => Ok(found),
        }
    }

    /// Returns the archive, if this number is archive-only and the tree may read from it.
    fn header_source(&self, number: u64) -> Option<&ChainArchive> {
        self.archive.filter(|_| self.meta.archive_only.contains(number))
    }

    pub fn canonical_block(&self, id: &BlockRef) -> Result<Option<Canonical>, StoreError> {
        Ok(self.canonical(id.number)?.filter(|found| found.block.header.id == *id))
    }

    /// Returns up to `limit` canonical blocks, starting from one end of a range. The headers of
    /// archive-only blocks are fetched from the archive.
    pub fn canonical_range(
        &self,
        numbers: Range<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Canonical>, StoreError> {
        let key = |number| CanonicalKey(self.chain, number);
        let scan = |numbers: Range<u64>, limit| {
            self.store.scan(key(numbers.start)..key(numbers.end), direction, limit)
        };
        let Some(archive) =
            self.archive.filter(|_| self.meta.archive_only.from(numbers.start).is_some())
        else {
            return scan(numbers, limit);
        };
        let local = Ranges::from_iter([numbers.clone()]).without(&self.meta.archive_only);
        let archive_only = self.meta.archive_only.iter().map(|range| overlap(&range, &numbers));
        let mut parts: Vec<_> =
            archive_only.filter(|part| !part.is_empty()).chain(local.iter()).collect();
        parts.sort_by_key(|part| if direction == Direction::Up { part.start } else { !part.start });
        let mut found = Vec::new();
        for part in parts {
            match limit - found.len() {
                0 => break,
                room if local.contains(part.start) => found.extend(scan(part, room)?),
                room => {
                    let blocks = archive.blocks(part, direction, room)?.into_iter();
                    found.extend(blocks.map(|block| Canonical { block, announced: None }));
                }
            }
        }
        Ok(found)
    }

    /// Returns the highest canonical block at or below a number. There may be none with exactly
    /// that number, because chains that are numbered by slot skip some.
    pub fn canonical_at_or_below(&self, number: u64) -> Result<Option<Canonical>, StoreError> {
        if self.meta.first().is_none_or(|first| number < first.number()) {
            return Ok(None);
        }
        match self.canonical(number)? {
            Some(found) => Ok(Some(found)),
            None => Ok(self.canonical_range(0..number, Direction::Down, 1)?.pop()),
        }
    }

    pub fn side_block(&self, id: &BlockRef) -> Result<Option<SideBlock>, StoreError> {
        match self.store.get(&SideBlockKey(self.chain, id.clone()))? {
            None => Ok(self
                .archive_only_orphans(id.number)?
                .find(|side_block| side_block.block.header.id == *id)),
            found => Ok(found),
        }
    }

    /// Returns the orphans that the archive has at an archive-only height. It keeps only their
    /// headers.
    pub fn archive_only_orphans(
        &self,
        number: u64,
    ) -> Result<impl Iterator<Item = SideBlock>, StoreError> {
        let object =
            self.header_source(number).map(|archive| archive.object(number)).transpose()?.flatten();
        let headers = object.map(|object| object.orphans()).transpose()?.into_iter().flatten();
        Ok(headers.filter(move |header| header.number() == number).map(|header| SideBlock {
            block: StoredBlock { header, payload: Default::default() },
            standing: Standing::Dropped,
        }))
    }

    /// Reads a side block that another record points to, so that its absence means corruption.
    pub fn required_side_block(&self, id: &BlockRef) -> Result<SideBlock, StoreError> {
        self.side_block(id)?
            .ok_or_else(|| StoreError::corrupt(format!("the header of block {id} is missing")))
    }

    /// Whether the position is a canonical block or a base parent.
    pub fn is_on_chain(&self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.meta.head().is_some_and(|head| head.id == *id)
            || self.meta.base_parents().any(|base| base == id)
            || self.meta.coverage.holes.iter().any(|hole| hole.below == *id)
            || self.canonical_block(id)?.is_some())
    }

    /// Whether the position is on the chain, or on a branch that leads to it.
    pub fn is_linked(&self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.is_on_chain(id)?
            || self.side_block(id)?.is_some_and(|side_block| side_block.is_linked()))
    }

    /// Finds the side block that a parent link names. Old block files do not record the parent's
    /// number, so on a chain that skips numbers the parent may be lower than the link says.
    pub fn side_block_named(&self, parent: &BlockRef) -> Result<Option<SideBlock>, StoreError> {
        if let Some(side_block) = self.side_block(parent)? {
            return Ok(Some(side_block));
        }
        let nearest = self.store.last(SideBlockKey::numbered(self.chain, 0..parent.number))?;
        Ok(nearest.filter(|side_block| side_block.block.header.id.hash == parent.hash))
    }
}
