//! The RocksDB handle: opening it, writing a group of batches, and its health figures.

use std::{
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};

use rocksdb::{
    ColumnFamilyDescriptor, DB, FlushOptions, Options, WriteBatch, checkpoint::Checkpoint,
    properties, statistics::Ticker,
};

use super::{
    Batch, StoreError,
    batch::{Change, Entry},
    family::ColumnFamily,
    high_water_mark::HighWaterMark,
    options,
    read_pool::Writing,
    slow_writes::SlowWrites,
};
use crate::memory::MemoryBudget;

/// An open RocksDB database.
pub struct Engine {
    pub db: DB,
    /// The options are kept because they own the statistics that the database updates.
    options: Options,
    /// This is `None` when the database is open read-only.
    high_water_mark: Option<HighWaterMark>,
    slow_writes: SlowWrites,
}

/// How the storage engine is doing.
#[derive(Debug, Clone, Copy)]
pub struct EngineStats {
    /// Total time that writes were held back so that flushes and compactions could catch up.
    pub stalled: Duration,
    /// Whether writes are being held back now.
    pub stalling: bool,
    /// How many times the write-ahead log has been synced.
    pub syncs: u64,
    pub pending_compaction_bytes: u64,
    /// How many writes have taken over a tenth of a second, and their time in all.
    pub slow_writes: (u64, Duration),
}

impl Engine {
    /// Where the database lives inside a data folder.
    pub fn path(folder: &Path) -> PathBuf {
        folder.join("db")
    }

    pub fn open(folder: &Path, budget: MemoryBudget) -> Result<Self, StoreError> {
        let options = options::database(budget);
        let db = DB::open_cf_descriptors(
            &options,
            Self::path(folder),
            descriptors(&ColumnFamily::ALL, budget),
        )?;
        let high_water_mark =
            HighWaterMark::open(folder).map_err(StoreError::io("open the high-water mark"))?;
        Ok(Self {
            db,
            options,
            high_water_mark: Some(high_water_mark),
            slow_writes: SlowWrites::default(),
        })
    }

    pub fn open_read_only(folder: &Path, families: &[ColumnFamily]) -> Result<Self, StoreError> {
        let path = Self::path(folder);
        let budget = MemoryBudget::DEFAULT;
        let options = options::database(budget);
        let families = descriptors(families, budget);
        let db = DB::open_cf_descriptors_read_only(&options, path, families, false)?;
        Ok(Self { db, options, high_water_mark: None, slow_writes: SlowWrites::default() })
    }

    /// The names of the column families on disk, or `None` if there is no database.
    pub fn stored_families(folder: &Path) -> Result<Option<Vec<String>>, StoreError> {
        let path = Self::path(folder);
        if !path.join("CURRENT").exists() {
            return Ok(None);
        }
        Ok(Some(DB::list_cf(&Options::default(), path)?))
    }

    /// Returns the handle of a column family. An older store that is opened read-only may lack the
    /// family, and then the empty default family is used in its place.
    pub fn handle(&self, family: ColumnFamily) -> &rocksdb::ColumnFamily {
        let handle = self.db.cf_handle(family.name()).or_else(|| self.db.cf_handle("default"));
        handle.expect("the default family is always open")
    }

    /// Writes the batches as one atomic record with one sync.
    pub fn write<'a>(
        &self,
        batches: impl Iterator<Item = &'a Batch> + Clone,
    ) -> Result<(), rocksdb::Error> {
        let handles = ColumnFamily::ALL.map(|family| self.handle(family));
        let size = batches.clone().map(Batch::size).sum();
        let mut group = WriteBatch::with_capacity_bytes(size);
        let changes = batches.flat_map(Batch::changes);
        // Nothing else writes between this read and the write, and the group's own changes come later.
        for Entry { family, key, .. } in
            changes.clone().filter(|it| matches!(it.change, Change::Rewrite(_)))
        {
            let handle = handles[*family as usize];
            if let Ok(Some(value)) = self.db.get_pinned_cf(handle, key) {
                group.put_cf(handle, key, value);
            }
        }
        for Entry { family, key, change } in changes {
            let handle = handles[*family as usize];
            match change {
                Change::Put(value) => group.put_cf(handle, key, value),
                Change::Delete => group.delete_cf(handle, key),
                Change::DeleteUpTo(end) => group.delete_range_cf(handle, key, end),
                Change::Rewrite(_) => {}
            }
        }
        if group.is_empty() {
            return Ok(());
        }
        let _writing = Writing::begin();
        self.slow_writes.time(size, || {
            self.db.write_opt(group, &options::synced())?;
            if let Some(mark) = &self.high_water_mark {
                mark.record(self.db.latest_sequence_number());
            }
            Ok(())
        })
    }

    pub fn stats(&self) -> EngineStats {
        let property = |name| self.db.property_int_value(name).ok().flatten().unwrap_or(0);
        let pending = ColumnFamily::ALL.into_iter().filter_map(|family| {
            let name = properties::ESTIMATE_PENDING_COMPACTION_BYTES;
            self.db.property_int_value_cf(self.handle(family), name).ok().flatten()
        });
        EngineStats {
            stalled: Duration::from_micros(self.options.get_ticker_count(Ticker::StallMicros)),
            stalling: property(properties::IS_WRITE_STOPPED) > 0
                || property(properties::ACTUAL_DELAYED_WRITE_RATE) > 0,
            syncs: self.options.get_ticker_count(Ticker::WalFileSynced),
            pending_compaction_bytes: pending.sum(),
            slow_writes: self.slow_writes.totals(),
        }
    }

    /// Estimates how many bytes of table files a range of keys takes.
    pub fn table_bytes(&self, family: ColumnFamily, keys: &Range<Vec<u8>>) -> u64 {
        let keys = [rocksdb::Range::new(&keys.start, &keys.end)];
        self.db.get_approximate_sizes_cf(self.handle(family), &keys).iter().sum()
    }

    /// Flushes the memtables and compacts a range of keys, which frees what was deleted there.
    pub fn compact(&self, family: ColumnFamily, keys: &Range<Vec<u8>>) -> Result<(), StoreError> {
        self.flush().map(|()| self.compact_tables(family, keys))
    }

    pub fn compact_tables(&self, family: ColumnFamily, keys: &Range<Vec<u8>>) {
        let start = Some(&keys.start);
        let end = Some(&keys.end);
        self.db.compact_range_cf_opt(self.handle(family), start, end, &options::reclaiming());
    }

    pub fn compact_whole(&self, family: ColumnFamily) -> Result<(), StoreError> {
        let handle = self.handle(family);
        let all = None::<&[u8]>;
        self.db.compact_range_cf_opt(handle, all, all, &options::reclaiming());
        // A compaction reports nothing itself, but one that failed makes the next flush fail.
        self.flush()
    }

    /// Flushes every column family. Until all are flushed, the write-ahead log holds a second copy
    /// of recent data.
    pub fn flush(&self) -> Result<(), StoreError> {
        let handles = ColumnFamily::ALL.map(|family| self.handle(family));
        Ok(self.db.flush_cfs_opt(&handles, &FlushOptions::default())?)
    }

    pub fn checkpoint(&self, folder: &Path) -> Result<(), StoreError> {
        Ok(Checkpoint::new(&self.db)?.create_checkpoint(Self::path(folder))?)
    }

    pub fn stop_background_work(&self) {
        self.db.cancel_all_background_work(true);
    }
}

fn descriptors(families: &[ColumnFamily], budget: MemoryBudget) -> Vec<ColumnFamilyDescriptor> {
    let cache = options::block_cache(budget);
    let describe = |&family: &ColumnFamily| {
        ColumnFamilyDescriptor::new(family.name(), options::family(family, &cache))
    };
    families.iter().map(describe).collect()
}
