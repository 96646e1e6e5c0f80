//! Typed reads, the same over a snapshot and over a transaction.

use std::ops::Range;

use rocksdb::{DBRawIterator, ReadOptions};

use super::{
    StoreError,
    codec::{Key, Value},
    engine::Engine,
    family::ColumnFamily,
};

/// The order of a scan: `Up` is ascending, and `Down` is descending.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

/// Typed reads. They block the thread, so do not call them on the async threads.
pub trait Read {
    fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>, StoreError>;

    /// Returns up to `limit` values of the range, in the given direction.
    fn scan<K: Key>(
        &self,
        range: Range<K>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<K::Value>, StoreError>;

    fn first<K: Key>(&self, range: Range<K>) -> Result<Option<K::Value>, StoreError> {
        Ok(self.scan(range, Direction::Up, 1)?.pop())
    }

    fn last<K: Key>(&self, range: Range<K>) -> Result<Option<K::Value>, StoreError> {
        Ok(self.scan(range, Direction::Down, 1)?.pop())
    }
}

/// The store as it was at one moment.
pub struct Snapshot<'a> {
    engine: &'a Engine,
    options: ReadOptions,
    snapshot: rocksdb::Snapshot<'a>,
}

impl<'a> Snapshot<'a> {
    pub(super) fn new(engine: &'a Engine) -> Self {
        let snapshot = engine.db.snapshot();
        let mut options = ReadOptions::default();
        options.set_snapshot(&snapshot);
        Self { engine, options, snapshot }
    }

    /// Calls `read` with a value's bytes, without copying them.
    pub fn with<K: Key, T>(
        &self,
        key: &K,
        read: impl FnOnce(&[u8]) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        self.with_raw(K::FAMILY, &key.encode(), read)
    }

    pub(super) fn with_raw<T>(
        &self,
        family: ColumnFamily,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        let handle = self.engine.handle(family);
        let found = self.engine.db.get_pinned_cf_opt(handle, key, &self.options)?;
        found.map(|bytes| read(&bytes)).transpose()
    }

    pub(super) fn cursor(
        &self,
        family: ColumnFamily,
        range: Range<Vec<u8>>,
        direction: Direction,
    ) -> Cursor<'_> {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.snapshot);
        // With bounds, a seek stops at the range's end instead of wading through tombstones.
        options.set_iterate_range(range);
        // Streams have their own cache, and one catch-up read would evict the whole block cache.
        options.fill_cache(family != ColumnFamily::Records || direction == Direction::Down);
        let mut inner = self.engine.db.raw_iterator_cf_opt(self.engine.handle(family), options);
        match direction {
            Direction::Up => inner.seek_to_first(),
            Direction::Down => inner.seek_to_last(),
        }
        Cursor { inner, direction }
    }
}

impl Read for Snapshot<'_> {
    fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>, StoreError> {
        self.with(key, K::Value::from_bytes)
    }

    fn scan<K: Key>(
        &self,
        range: Range<K>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<K::Value>, StoreError> {
        let mut values = Vec::new();
        let Some(range) = encode_range(&range) else { return Ok(values) };
        let mut cursor = self.cursor(K::FAMILY, range, direction);
        while values.len() < limit {
            if !values.is_empty() {
                cursor.advance();
            }
            let Some((_, value)) = cursor.entry()? else { break };
            values.push(K::Value::from_bytes(value)?);
        }
        Ok(values)
    }
}

/// The range as bytes, or `None` if it is empty.
pub(super) fn encode_range<K: Key>(range: &Range<K>) -> Option<Range<Vec<u8>>> {
    Some(range.start.encode()..range.end.encode()).filter(|range| !range.is_empty())
}

/// A key and its value.
pub(super) type RawEntry<'a> = (&'a [u8], &'a [u8]);

/// Walks a range in one direction.
pub(super) struct Cursor<'a> {
    inner: DBRawIterator<'a>,
    direction: Direction,
}

impl Cursor<'_> {
    /// The current entry. A failed read is an error, never an early end.
    pub fn entry(&self) -> Result<Option<RawEntry<'_>>, StoreError> {
        let entry = self.inner.item();
        if entry.is_none() {
            self.inner.status()?;
        }
        Ok(entry)
    }

    pub fn advance(&mut self) {
        match self.direction {
            Direction::Up => self.inner.next(),
            Direction::Down => self.inner.prev(),
        }
    }
}
