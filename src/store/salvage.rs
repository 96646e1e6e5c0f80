//! Gets rid of damaged tables of payloads, rows and indexes.
//!
//! Writing the lost values again makes them readable, but the damaged table stays, and the first
//! compaction that meets it stops the store. RocksDB cannot drop a single file, so all that is
//! readable is copied to a new database, which then replaces the old one atomically.

use std::fs::File;

use rayon::prelude::*;
use rocksdb::WriteBatch;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use tempfile::TempDir;

use super::{
    Direction, Store, StoreError, checkpoint::PREFIX, codec::Key, engine::Engine,
    family::ColumnFamily, options,
};

/// The column families whose values can be fetched or derived again if they are lost.
const REPLACEABLE: [ColumnFamily; 3] =
    [ColumnFamily::Blocks, ColumnFamily::Rows, ColumnFamily::Indexes];
const BATCH_BYTES: usize = 16 << 20;

/// A copy of the store that is being made, to replace the damaged one.
pub struct Salvage<'a> {
    old: &'a Store,
    batch: WriteBatch,
    new: Engine,
    folder: TempDir,
}

impl Store {
    /// Returns the first fault in a table file of payloads, rows or indexes. It reads all of them.
    pub fn damaged_table(&self) -> Option<StoreError> {
        // A damaged blob needs no salvage: once its value is replaced, nothing reads it.
        let is_in_table = |error: &StoreError| error.to_string().contains(".sst");
        let fault = |family| self.walk(family, |_, _| Ok(())).err().filter(is_in_table);
        REPLACEABLE.into_par_iter().find_map_first(fault)
    }

    pub(super) fn walk(
        &self,
        family: ColumnFamily,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let snapshot = self.snapshot();
        let mut cursor = snapshot.cursor(family, vec![]..vec![0xff; 9], Direction::Up);
        while let Some((key, value)) = cursor.entry()? {
            visit(key, value)?;
            cursor.advance();
        }
        Ok(())
    }

    /// Starts a salvage by copying everything except payloads, rows and indexes. The store must
    /// have been opened with [`Store::open_frozen`].
    pub fn salvage(&self) -> Result<Salvage<'_>, StoreError> {
        super::checkpoint::remove_leftovers(self.path());
        let folder = TempDir::with_prefix_in(PREFIX, self.path());
        let folder = folder.map_err(StoreError::io("make a folder for the copy"))?;
        super::folder::create_durably(&Engine::path(folder.path()))
            .map_err(StoreError::io("make a folder for the copy"))?;
        let new = Engine::open(folder.path(), self.budget)?;
        let mut salvage = Salvage { old: self, batch: WriteBatch::default(), new, folder };
        for family in ColumnFamily::ALL.into_iter().filter(|family| !REPLACEABLE.contains(family)) {
            self.walk(family, |key, value| salvage.put(family, key, value))?;
        }
        Ok(salvage)
    }
}

impl Salvage<'_> {
    /// Copies a value, unless it is damaged.
    pub fn keep<K: Key>(&mut self, key: &K) -> Result<(), StoreError> {
        match self.old.with(key, |value| self.put(K::FAMILY, &key.encode(), value)) {
            Err(StoreError::Corrupt(_)) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    fn put(&mut self, family: ColumnFamily, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        self.batch.put_cf(self.new.handle(family), key, value);
        if self.batch.size_in_bytes() < BATCH_BYTES { Ok(()) } else { self.write() }
    }

    fn write(&mut self) -> Result<(), StoreError> {
        self.old.check_room(self.batch.size_in_bytes())?;
        Ok(self.new.db.write_opt(std::mem::take(&mut self.batch), &options::synced())?)
    }

    /// Swaps the copy in for the old database. The old store must not be used afterwards.
    pub fn finish(mut self) -> Result<(), StoreError> {
        self.write()?;
        self.new.flush()?;
        drop(self.new);
        let old = Engine::path(self.old.path());
        let new = Engine::path(self.folder.path());
        let swap = || {
            renameat_with(CWD, &new, CWD, &old, RenameFlags::EXCHANGE)?;
            File::open(self.old.path())?.sync_all()
        };
        swap().map_err(StoreError::io("put the copy in place"))
    }
}
