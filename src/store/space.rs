//! Measures the store, checks its files, and frees the space of deleted data. Every call here
//! blocks the thread.

use std::{fs, ops::Range, path::Path, sync::atomic::Ordering::Relaxed};

use super::{
    Store, StoreError, blobs::Thoroughness, codec::Key, engine::Engine, family::ColumnFamily,
    read::encode_range,
};

impl Store {
    /// Estimates how many bytes of table files a range of keys takes, without blobs and memtables.
    pub fn table_bytes<K: Key>(&self, range: &Range<K>) -> u64 {
        encode_range(range).map_or(0, |keys| self.engine.table_bytes(K::FAMILY, &keys))
    }

    /// Rewrites a range of keys, which gives back the space of what was deleted there.
    pub fn compact<K: Key>(&self, range: &Range<K>) -> Result<(), StoreError> {
        // A command that has outlived an earlier node may have been killed since.
        super::checkpoint::remove_leftovers(&self.path);
        encode_range(range).map_or(Ok(()), |keys| self.engine.compact(K::FAMILY, &keys))
    }

    /// Does the same, but leaves the other column families unflushed, and so the write-ahead log too.
    pub fn compact_tables<K: Key>(&self, range: &Range<K>) {
        encode_range(range).inspect(|keys| self.engine.compact_tables(K::FAMILY, keys));
    }

    /// Frees the space of deleted blobs in this key's column family. Their keys must have been compacted.
    pub fn collect_blobs<K: Key>(&self, how: Thoroughness) -> Result<(), StoreError> {
        // Listing the files takes time, so routine work waits for the garbage to grow by a thousandth.
        let [bytes, garbage] = self.engine.blob_bytes(K::FAMILY)?;
        let left = &self.uncollected[K::FAMILY as usize];
        if matches!(how, Thoroughness::Routine)
            && garbage <= left.fetch_min(garbage, Relaxed) + bytes / 1000
        {
            return Ok(());
        }
        if self.collect(K::FAMILY, how)? {
            left.store(self.engine.blob_bytes(K::FAMILY)?[1], Relaxed);
        }
        Ok(())
    }

    /// Compacts every column family, to free as much space as is worth the work.
    pub fn compact_all(&self) -> Result<(), StoreError> {
        self.engine.flush()?;
        ColumnFamily::ALL.into_iter().try_for_each(|family| {
            self.engine.compact_whole(family)?;
            self.collect(family, Thoroughness::Full).map(drop)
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
