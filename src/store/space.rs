//! Measuring the store, checking its files, and giving back the space of what was deleted. All of
//! it blocks.

use std::{fs, ops::Range, path::Path};

use super::{
    Store, StoreError, codec::Key, engine::Engine, family::ColumnFamily, read::encode_range,
};

/// On a live node, garbage may be this share of a family before the family is rewritten.
const LIVE_GARBAGE: f64 = 1.0 / 3.0;
/// Offline too, a terabyte is not copied to win a few megabytes.
const OFFLINE_GARBAGE: f64 = 0.01;

impl Store {
    /// About how many bytes of tables a range of keys takes, blobs and memtables aside.
    pub fn table_bytes<K: Key>(&self, range: &Range<K>) -> u64 {
        encode_range(range).map_or(0, |keys| self.engine.table_bytes(K::FAMILY, &keys))
    }

    /// Rewrites a range of keys, which gives back the space of what was deleted there.
    pub fn compact<K: Key>(&self, range: &Range<K>) -> Result<(), StoreError> {
        encode_range(range).map_or(Ok(()), |keys| self.engine.compact(K::FAMILY, &keys))
    }

    /// Gives back the space of deleted large values of this kind, if there are enough.
    pub fn collect_blobs<K: Key>(&self) -> Result<(), StoreError> {
        self.engine.collect_blobs(K::FAMILY, LIVE_GARBAGE)
    }

    /// Gives back all the space that can be had.
    pub fn compact_all(&self) -> Result<(), StoreError> {
        self.engine.flush()?;
        ColumnFamily::ALL.into_iter().try_for_each(|family| {
            self.engine.compact_whole(family)?;
            self.engine.collect_blobs(family, OFFLINE_GARBAGE)
        })
    }

    /// Reads the families that hold no block data, and gives the first fault in each.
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
