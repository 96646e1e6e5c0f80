//! Reads from the archive what the store has evicted or never held, and tells callers which reads
//! may need the archive.

use std::{ops::Range, sync::Arc};

use super::Chain;
use crate::{
    archive::{Column, Prefetcher, Projection, SegmentObject},
    block::BlockRef,
    store::{
        Batch, Read, ReadPool, StoreError,
        kv::{Archived, ArchivedKey, CanonicalKey, PayloadKey, RowsKey},
    },
};

impl Chain {
    /// Calls `read` with a block's stored value in one column, from the store or else from the
    /// archive. Returns `None` if there is no such value. It blocks the thread.
    pub fn with_cell<T>(
        &self,
        id: &BlockRef,
        column: Column,
        read: impl Fn(&[u8]) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        let local = match column {
            Column::Payload => self.store.with(&PayloadKey(self.key, id.clone()), &read),
            Column::Rows(column) => self.store.with(&RowsKey(self.key, column, id.clone()), &read),
        };
        match local {
            Ok(None) => {}
            // An eviction during the read may have taken the frame's dictionary away.
            Err(StoreError::Corrupt(_)) if self.is_evicted(id.number) => {}
            local => return local,
        }
        let Some(object) = self.evicted_object(id.number)? else { return Ok(None) };
        object.cell(id, column)?.map(|cell| read(&cell)).transpose()
    }

    /// Opens the segment object for this number, if the number is evicted. It blocks the thread.
    pub fn evicted_object(&self, number: u64) -> Result<Option<Arc<SegmentObject>>, StoreError> {
        let archive = self.archive.as_ref().filter(|archive| archive.is_evicted(number));
        archive.map_or(Ok(None), |archive| archive.object(number))
    }

    /// Sets the archive's trusted block to the highest archive-only block, with the hash that the
    /// store records for it. It blocks the thread, but never waits for the archive.
    pub(super) fn set_trusted_block(&self) -> Result<(), StoreError> {
        let meta = &self.state().meta;
        let (Some(archive), Some(archive_only)) =
            (&self.archive, meta.archive_only.iter().next_back())
        else {
            return Ok(());
        };
        let top = archive_only.end - 1;
        let lowest = self
            .store
            .snapshot()
            .first(CanonicalKey(self.key, top)..CanonicalKey(self.key, u64::MAX))?;
        let named =
            lowest.into_iter().flat_map(|found| [found.block.header.id, found.block.header.parent]);
        let below_holes = meta.coverage.holes.iter().map(|hole| hole.below.clone());
        *archive.trusted_block.write() = named.chain(below_holes).find(|id| id.number == top);
        Ok(())
    }

    /// Returns the record of which blocks are published and evicted. It is empty with no archive.
    pub fn archived(&self) -> Arc<Archived> {
        self.archive.as_ref().map(|archive| archive.record()).unwrap_or_default()
    }

    /// Whether this node is a replica of the chain, so that another node may be slightly ahead.
    pub fn is_replica(&self) -> bool {
        self.archive.as_ref().is_some_and(|archive| archive.record().is_replica)
    }

    pub fn is_evicted(&self, number: u64) -> bool {
        self.archive.as_ref().is_some_and(|archive| archive.is_evicted(number))
    }

    /// Commits the record together with a batch. During the commit, readers treat a block as
    /// evicted if either the old or the new record says so. It blocks the thread.
    pub fn save_archived(&self, record: Archived, mut batch: Batch) -> Result<(), StoreError> {
        let Some(archive) = &self.archive else { return Ok(()) };
        let mut interim = Arc::unwrap_or_clone(archive.record());
        interim.evicted.add(&record.evicted);
        archive.set_record(interim);
        batch.put(&ArchivedKey(self.key), &record);
        self.store.commit(batch).map(|()| archive.set_record(record))
    }

    /// Chooses the pool for a read of these numbers. It is `usual` unless some of them are evicted.
    pub fn read_pool(&self, numbers: Range<u64>, usual: ReadPool) -> ReadPool {
        let evicted =
            self.archive.as_ref().and_then(|archive| archive.record().evicted.from(numbers.start));
        if evicted.is_some_and(|evicted| evicted.start < numbers.end) {
            ReadPool::Archive
        } else {
            usual
        }
    }

    /// Chooses the pool for a read of the headers from this number on. Evicted blocks keep their
    /// headers in the store, so only archive-only blocks need the archive.
    pub fn read_pool_for_headers(&self, from: u64, usual: ReadPool) -> ReadPool {
        let is_local = self.state.borrow().meta.archive_only.from(from).is_none();
        if is_local { usual } else { ReadPool::Archive }
    }

    /// Chooses the pool for a read of the last `count` numbers up to the head.
    pub fn read_pool_for_latest(&self, count: u64, usual: ReadPool) -> ReadPool {
        let end = self.state.borrow().meta.head().map_or(0, |head| head.number() + 1);
        self.read_pool(end.saturating_sub(count)..u64::MAX, usual)
    }

    /// Chooses the pool for a look-up of one block or position.
    pub fn read_pool_at(&self, number: u64) -> ReadPool {
        self.read_pool(number..number.saturating_add(1), ReadPool::Live)
    }

    /// Creates a prefetcher for a reader that moves upward and stops before `end`.
    pub fn prefetcher(&self, projection: Projection, end: u64) -> Prefetcher {
        Prefetcher::new(self.archive.clone(), projection, end)
    }
}
