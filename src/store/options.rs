//! Every RocksDB option that differs from its default, with the reason.

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, BottommostLevelCompaction, Cache, CompactOptions,
    DBCompressionType, DBRecoveryMode, Env, InfoLogger, LogLevel, LruCacheOptions, Options,
    WriteOptions, statistics::StatsLevel,
};

use super::family::ColumnFamily;
use crate::{
    descriptors,
    memory::{MemoryBudget, Share},
};

const MIB: usize = 1 << 20;

/// Values of this size and above live in blob files, which compaction never rewrites.
pub const MIN_BLOB_SIZE: u64 = 4096;

/// The block cache that all families share. Blobs bypass it.
pub fn block_cache(budget: MemoryBudget) -> Cache {
    let mut options = LruCacheOptions::default();
    options.set_capacity(budget.bytes(Share::TableCache));
    // The index of a table that an earlier release wrote is one block of up to a few megabytes. With the
    // default of 64 shards it would not stay in its shard, and every look-up would read it again.
    options.set_num_shard_bits(3);
    Cache::new_lru_cache_opts(&options)
}

pub fn database(budget: MemoryBudget) -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    // A torn last write was never acknowledged, so recovery stops there instead of refusing.
    options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
    // A log file that went missing must be an error, not a shorter history.
    options.set_track_and_verify_wals_in_manifest(true);
    // Without a limit, families that are rarely written would keep old logs alive for ever. The
    // limit also bounds replay after a crash.
    options.set_max_total_wal_size(256 * MIB as u64);
    // Each family has its own limit, but together they would go far past this.
    options.set_db_write_buffer_size(budget.bytes(Share::WriteBuffers));
    // Every flush adds to the manifest, and opening reads all of it. The default limit is 1 GiB.
    options.set_max_manifest_file_size(16 * MIB);
    // This allows one flush and a few compactions at a time.
    options.set_max_background_jobs(4);
    // Old logs are closed and deleted on the flush threads, which takes seconds on a disk that trims. With
    // a second thread no flush waits for that.
    if let Ok(mut env) = Env::new() {
        env.set_high_priority_background_threads(2);
    }
    // Writing back as files grow keeps a flush from delaying the writer's own sync.
    options.set_bytes_per_sync(MIB as u64);
    // Opening every file would make start-up time and descriptors grow with history.
    options.set_max_open_files(descriptors::for_tables() as i32);
    options.set_skip_stats_update_on_db_open(true);
    // There is one writer, so the memtable need not pay for concurrent inserts.
    options.set_allow_concurrent_memtable_write(false);
    // A reader that drops the last reference to a file must not be the one to delete it.
    options.set_avoid_unnecessary_blocking_io(true);
    // Counters feed /metrics; histograms and timers would tax every operation.
    options.enable_statistics();
    options.set_statistics_level(StatsLevel::ExceptHistogramOrTimers);
    // The engine's warnings belong in the node's log, not in files of their own in the store.
    options.set_info_logger(InfoLogger::new_callback_logger(LogLevel::Warn, |level, text| {
        match level {
            LogLevel::Error | LogLevel::Fatal => tracing::error!("RocksDB: {}", text.trim_end()),
            _ => tracing::debug!("RocksDB: {}", text.trim_end()),
        }
    }));
    options
}

pub fn family(family: ColumnFamily, cache: &Cache) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(cache);
    // Indexes and filters count against the cache, or memory would grow with history.
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    // A look-up then reads a few kilobytes of a table's index or filter, and not all of it.
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    // Most lookups here ask for a key that is absent: "have we seen this one?"
    if matches!(
        family,
        ColumnFamily::Forks | ColumnFamily::Streams | ColumnFamily::Producers | ColumnFamily::Views
    ) {
        table.set_bloom_filter(10.0, false);
    }

    // Streams are read a megabyte at a time, and each block costs a system call.
    if family == ColumnFamily::Records {
        table.set_block_size(64 << 10);
    }

    let mut options = Options::default();
    options.set_block_based_table_factory(&table);
    options.set_write_buffer_size(16 * MIB);
    // A compaction keeps its inputs until it ends, so this bounds the extra space that one needs.
    options.set_max_compaction_bytes(512 * MIB as u64);
    // The default, Snappy, is not compiled in.
    options.set_compression_type(DBCompressionType::Lz4);

    if matches!(family, ColumnFamily::Blocks | ColumnFamily::Rows | ColumnFamily::Dictionaries) {
        // These are zstd frames already.
        options.set_compression_type(DBCompressionType::None);
        options.set_enable_blob_files(true);
        options.set_min_blob_size(MIN_BLOB_SIZE);
        // Each flush makes one blob file, so this is also the size of those files.
        options.set_write_buffer_size(32 * MIB);
        // A backfill fills the next buffer while the last is being flushed.
        options.set_max_write_buffer_number(3);
    }
    if family == ColumnFamily::Records {
        options.set_enable_blob_files(true);
        // Catch-up reads scan, and each blob costs them a read of its own.
        options.set_min_blob_size(64 << 10);
        // All writes stop once a family's buffers are full, and by default it has only two.
        options.set_max_write_buffer_number(4);
    }
    options
}

/// The options for a compaction whose purpose is to free the space of deleted data.
pub fn reclaiming() -> CompactOptions {
    let mut options = CompactOptions::default();
    // A file that was merely moved to the last level would keep its deleted data there.
    options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
    options
}

pub fn synced() -> WriteOptions {
    let mut options = WriteOptions::default();
    // RocksDB syncs its log before it touches the memtable: durable, then visible.
    options.set_sync(true);
    options
}
