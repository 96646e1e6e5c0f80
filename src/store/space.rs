//! Measures the store, checks its files, and frees the space of deleted data. Every call here
//! blocks the thread.

use std::{fs, ops::Range, path::Path};

use super::{
    Store, StoreError, codec::Key, engine::Engine, family::ColumnFamily, read::encode_range,
};

/// On a running node, a column family is rewritten once more than this share of it is garbage.
const LIVE_GARBAGE: f64 = 1.0 / 3.0;
/// The same share for offline compaction. It is above zero so that a terabyte is not copied to free
/// a few megabytes.
const OFFLINE_GARBAGE: f64 = 0.01;

impl Store {
    /// Estimates how many bytes of table files a range of keys takes, without blobs and memtables.
    pub fn table_bytes<K: Key>(&self, range: &Range<K>) -> u64 {
        encode_range(range).map_or(0, |keys| self.engine.table_bytes(K::FAMILY, &keys))
    }

    /// Rewrites a range of keys, which gives back the space of what was deleted there.
    pub fn compact<K: Key>(&self, range: &Range<K>) -> Result<(), StoreError> {
        encode_range(range).map_or(Ok(()), |keys| self.engine.compact(K::FAMILY, &keys))
    }

    /// Does the same, but leaves the other column families unflushed, and so the write-ahead log too.
    pub fn compact_tables<K: Key>(&self, range: &Range<K>) {
        encode_range(range).inspect(|keys| self.engine.compact_tables(K::FAMILY, keys));
    }

    /// Frees the space of deleted blobs in this key's column family, if there are enough of them.
    pub fn collect_blobs<K: Key>(&self) -> Result<(), StoreError> {
        self.engine.collect_blobs(K::FAMILY, LIVE_GARBAGE)
    }

    /// Compacts every column family, to free as much space as is worth the work.
    pub fn compact_all(&self) -> Result<(), StoreError> {
        self.engine.flush()?;
        ColumnFamily::ALL.into_iter().try_for_each(|family| {
            self.engine.compact_whole(family)?;
            self.engine.collect_blobs(family, OFFLINE_GARBAGE)
        })
    }

    /// Reads the column families that hold no block data, and returns the first fault in each.
    pub fn check_records(&self) -> Vec<(&'static str, StoreError)> {
        let families = [
            ColumnFamily::Meta,
            ColumnFamily::Finality,
            ColumnFamily::Streams,
            ColumnFamily::Producers,
            ColumnFamily::Views,
        ];
        families
            .into_iter()
            .filter_map(|f| Some((f.name(), self.walk(f, |_, _| Ok(())).err()?)))
            .collect()
    }
}

/// The size of the database's files in a data folder.
pub fn folder_bytes(path: &Path) -> u64 {
    let files = fs::read_dir(Engine::path(path)).into_iter().flatten().flatten();
    files.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}
