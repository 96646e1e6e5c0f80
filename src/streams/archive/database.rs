//! The SlateDB database in the bucket: its settings, and the records that are its own.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
    time::Duration,
};

use bincode::{Decode, Encode};
use bytes::Bytes;
use object_store::{ObjectStore, ObjectStoreExt};
use slatedb::{
    CloseReason, Db, DbIterator, DbReader, DbReaderMode, Error, ErrorKind, Settings, SstBlockSize,
    WriteBatch,
    admin::Admin,
    config::{
        CompactionWorkerOptions, CompactorOptions, FlushOptions, FlushType,
        GarbageCollectorOptions, ScanOptions,
    },
};
use tokio::runtime::{Builder, Runtime};

use crate::{
    archive::ArchiveClient,
    store::{RawChange, ReadOnly, Record, StoreError, Value, kv::Revision},
};

/// Where the database lives in the archive.
pub const FOLDER: &str = "streams";
const FORMAT: u8 = 1;
const STATE_KEY: &[u8] = b"!";
/// SlateDB cannot delete a range, so a key that starts with this byte holds one that is to be deleted.
const TOMBSTONE: u8 = b'x';

/// SlateDB's work has threads of its own, so that building a table holds up no request. There are enough
/// for a compaction, a new table and the log at once.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let built = Builder::new_multi_thread()
        .worker_threads(4)
        .thread_name("stream-archive")
        .enable_all()
        .build();
    built.expect("threads can be started")
});

/// What the database holds. Every write of changes includes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct State {
    format: u8,
    pub revision: Revision,
    /// If this is false, the keys are on their way from `revision` to a later one, and are of no use yet.
    pub is_whole: bool,
    lease_ms: u64,
}

impl Record for State {}
impl Record for Range<Vec<u8>> {}

impl State {
    pub fn new(revision: Revision, is_whole: bool, lease: Duration) -> Self {
        Self { format: FORMAT, revision, is_whole, lease_ms: lease.as_millis() as u64 }
    }

    /// Returns for how long the last writer may go on answering after it has been fenced.
    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        match bytes.first() {
            Some(&found) if found > FORMAT => Err(StoreError::unsupported(format!(
                "the stream archive has format version {found}, and this blocklog reads up to version {FORMAT}"
            ))),
            _ => Self::from_bytes(bytes),
        }
    }
}

/// A range of keys that is deleted, although they may still be there.
pub struct Tombstone {
    pub key: Bytes,
    pub keys: Range<Vec<u8>>,
}

/// Tries a list and a write. SlateDB would retry a refusal of either for ever, and not say why.
pub async fn probe(objects: &dyn ObjectStore) -> object_store::Result<()> {
    objects.list_with_delimiter(Some(&FOLDER.into())).await?;
    objects.put(&format!("{FOLDER}/probe").into(), Default::default()).await.map(drop)
}

/// Reads the encoded state without fencing the writer or changing anything.
pub async fn peek(objects: Arc<dyn ObjectStore>) -> Result<Option<Bytes>, Error> {
    if Admin::builder(FOLDER, objects.clone()).build().read_manifest(None).await?.is_none() {
        return Ok(None);
    }
    let reader = DbReader::builder(FOLDER, objects)
        .with_reader_mode(DbReaderMode::FollowLatest)
        .build()
        .await?;
    let state = reader.get(STATE_KEY).await;
    reader.close().await.and(state)
}

fn settings(is_folder: bool) -> Settings {
    let worker = CompactionWorkerOptions {
        // One compaction may be long, and new tables must be merged meanwhile. More would take more memory.
        max_concurrent_compactions: 2,
        max_subcompactions: 1,
        max_fetch_tasks: 1,
        max_sst_size: 64 << 20,
        min_filter_keys: u32::MAX,
        ..Default::default()
    };
    Settings {
        // The log is flushed when there is something to acknowledge, and not by the clock.
        flush_interval: None,
        // Each poll is a request. A fenced node also finds out with its next write.
        manifest_poll_interval: Duration::from_secs(5),
        // The database is only ever scanned, so filters would be of no use.
        min_filter_keys: u32::MAX,
        // These two bound the memory, and what a takeover reads from the log.
        l0_sst_size_bytes: 16 << 20,
        max_unflushed_bytes: 96 << 20,
        // Reads are rare, so tables may pile up for a while before writes have to wait for compaction.
        l0_max_ssts: 64,
        l0_max_ssts_per_key: 64,
        compactor_options: Some(CompactorOptions {
            max_concurrent_compactions: 2,
            worker: Some(worker),
            ..Default::default()
        }),
        // A folder has no conditional overwrite, which those files need.
        garbage_collector_options: Some(GarbageCollectorOptions {
            boundary_files_enabled: !is_folder,
            ..Default::default()
        }),
        ..Settings::default()
    }
}

pub struct Database {
    pub db: Db,
    client: Arc<ArchiveClient>,
}

impl Database {
    /// Opens the database, or creates it, and fences its last writer.
    pub async fn open(
        client: Arc<ArchiveClient>,
        objects: Arc<dyn ObjectStore>,
    ) -> Result<Self, Error> {
        let open = || {
            let builder =
                Db::builder(FOLDER, objects.clone()).with_settings(settings(client.is_folder()));
            builder.with_sst_block_size(SstBlockSize::Block64Kib).build()
        };
        let db = match open().await {
            // Of two nodes that create the database at once, one is told that it exists.
            Err(error) if error.kind() == ErrorKind::Data => open().await,
            opened => opened,
        };
        Ok(Self { db: db?, client })
    }

    pub fn url(&self) -> String {
        self.client.url.to_string()
    }

    pub async fn state(&self) -> Result<Option<Bytes>, Error> {
        self.db.get(STATE_KEY).await
    }

    /// Writes changes and the state as one atomic batch, and returns once the bucket has them.
    pub async fn write(&self, changes: Vec<RawChange>, state: State) -> Result<(), Error> {
        let mut batch = WriteBatch::new();
        for change in changes {
            match change {
                RawChange::Put(key, value) => batch.put_bytes(key.into(), value),
                RawChange::Delete(key) => batch.delete(key),
                RawChange::DeleteRange(keys) => {
                    batch.put([&[TOMBSTONE], &*keys.to_bytes()].concat(), [])
                }
            }
        }
        batch.put(STATE_KEY, state.to_bytes());
        let written = self.db.write(batch).await?;
        self.db.flush().await?;
        written.await_durable().await
    }

    /// Starts to write what is only in the log to a table. A failure shows in [`Database::failed`].
    pub fn gather_log(&self) {
        let db = self.db.clone();
        RUNTIME.spawn(async move {
            db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await
        });
    }

    /// Asks the bucket whether this process is still the writer, and fails if it is not.
    pub async fn check_writer(&self) -> Result<(), Error> {
        self.db.refresh_manifest().await
    }

    /// Scans a range, and fetches this many bytes at a time from each table, four requests ahead.
    pub async fn scan(
        &self,
        keys: Range<Vec<u8>>,
        read_ahead_bytes: usize,
    ) -> Result<DbIterator, Error> {
        let options =
            ScanOptions { read_ahead_bytes, max_fetch_tasks: 4, ..ScanOptions::default() };
        self.db.scan_with_options(keys, &options).await
    }

    /// Returns up to `limit` tombstones, in the order of their ranges.
    pub async fn tombstones(&self, limit: usize) -> Result<Vec<Tombstone>, Error> {
        let mut entries = self.scan(vec![TOMBSTONE]..vec![TOMBSTONE + 1], 1 << 20).await?;
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(entry) = entries.next().await?
        {
            let keys = Range::from_bytes(&entry.key[1..])
                .map_err(|error| Error::data(error.to_string()))?;
            found.push(Tombstone { key: entry.key, keys });
        }
        found.sort_by(|a, b| a.keys.start.cmp(&b.keys.start));
        Ok(found)
    }

    /// Waits until SlateDB has stopped for a reason of its own, and returns that.
    pub async fn failed(&self) -> StoreError {
        let _ = self.db.subscribe().wait_for(|status| status.close_reason.is_some()).await;
        // Any call now gives the cause.
        self.state().await.map_or_else(|error| self.failure(&error), |_| StoreError::CLOSED)
    }

    pub fn describe(&self, error: &Error) -> StoreError {
        self.client.unavailable(error)
    }

    /// Words an error after which the database takes no more writes.
    pub fn failure(&self, error: &Error) -> StoreError {
        match error.kind() {
            ErrorKind::Closed(CloseReason::Fenced) => ReadOnly::Fenced(self.url().into()).into(),
            _ => ReadOnly::NotArchived(self.describe(error).to_string().into()).into(),
        }
    }

    pub async fn close(&self) {
        // All that was acknowledged is in the log, so a failure here loses nothing.
        let _ = self.db.close().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_state_is_pinned_and_a_later_format_is_named() {
        let state = State::new(Revision { sequence: 2, writer: 3 }, true, Duration::from_millis(4));
        assert_eq!(state.to_bytes(), [1, 2, 3, 1, 4][..]);
        assert_eq!(State::decode(&[1, 2, 3, 1, 4]), Ok(state));
        assert!(State::decode(&[2, 0]).unwrap_err().to_string().contains("format version 2"));
    }
}
