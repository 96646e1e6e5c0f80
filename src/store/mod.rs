//! Typed, durable storage: the only code that names RocksDB.
//!
//! [`kv`] lists what is on disk. Reads go through [`Read`]. Every change is a [`Batch`] handed to
//! the one writer, which syncs it before any read can see it.

mod batch;
mod blobs;
mod checkpoint;
mod codec;
mod engine;
mod error;
mod family;
mod folder;
mod format;
mod free_space;
mod high_water_mark;
pub mod kv;
mod manifest;
mod options;
mod outbox;
mod read;
mod read_pool;
mod removal;
pub mod replicated;
mod salvage;
mod slow_writes;
mod space;
#[cfg(test)]
mod tests;
mod txn;
mod view_state;
mod writer;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicU64},
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use self::{
    batch::Batch,
    blobs::Thoroughness,
    checkpoint::{CheckpointFolder, copy_checkpoint},
    codec::{Record, Value},
    engine::EngineStats,
    error::{OpenError, ReadOnly, StoreError, Transient},
    folder::{ControlSocket, Folder},
    outbox::Replicator,
    read::{Direction, Read, Snapshot},
    read_pool::{ReadPool, blocking},
    replicated::RawChange,
    space::folder_bytes,
    txn::Txn,
    writer::Done,
};
use self::{
    codec::Key, engine::Engine, family::ColumnFamily, free_space::FreeSpaceLimit, outbox::Outbox,
    writer::Writer,
};
use crate::memory::MemoryBudget;

/// A handle for waiting until a queued batch is durable. The default one is ready at once.
#[derive(Default)]
pub struct WriteHandle(Option<oneshot::Receiver<Result<(), StoreError>>>);

impl WriteHandle {
    /// Waits until the batch has been synced, or returns why it was not.
    pub async fn durable(self) -> Result<(), StoreError> {
        let Some(receiver) = self.0 else { return Ok(()) };
        receiver.await.unwrap_or(Err(StoreError::CLOSED))
    }
}

/// How much of the machine a store may take.
#[derive(Debug, Clone, Copy)]
pub struct Resources {
    pub budget: MemoryBudget,
    /// The free space below which new data is refused. By default it is a gibibyte, or a tenth of a
    /// small disk.
    pub min_free_bytes: Option<u64>,
}

/// An open data folder.
pub struct Store {
    engine: Arc<Engine>,
    writer: Writer,
    outbox: Arc<Outbox>,
    path: PathBuf,
    budget: MemoryBudget,
    min_free: FreeSpaceLimit,
    /// It is held while blobs are collected.
    collecting: Mutex<()>,
    /// For each column family, the bytes of garbage that the last collection left.
    uncollected: [AtomicU64; ColumnFamily::ALL.len()],
    // Declared last, so that the lock outlives the database.
    folder: Option<Folder>,
}

impl Store {
    /// Opens the store for writing, creating it if need be, and locks the folder.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        Self::open_within(path, Resources { budget: MemoryBudget::DEFAULT, min_free_bytes: None })
    }

    /// Like [`Store::open`], with the given limits on memory and disk.
    pub fn open_within(path: &Path, resources: Resources) -> Result<Self, OpenError> {
        let Resources { budget, min_free_bytes } = resources;
        let folder = Folder::lock(path)?;
        let failed = |source| OpenError::Store { path: path.to_owned(), source };
        format::check(path)?;
        checkpoint::remove_leftovers(path);
        let engine = Arc::new(Engine::open(path, budget).map_err(failed)?);
        let outbox = Arc::new(Outbox::default());
        outbox.load(&Snapshot::new(&engine)).map_err(failed)?;
        let writer = Writer::start(engine.clone(), outbox.clone()).map_err(failed)?;
        let min_free = FreeSpaceLimit::new(path, min_free_bytes);
        let store = Self {
            engine,
            writer,
            outbox,
            path: path.to_owned(),
            budget,
            min_free,
            collecting: Mutex::default(),
            uncollected: Default::default(),
            folder: Some(folder),
        };
        format::stamp(&store).map_err(failed)?;
        Ok(store)
    }

    /// Like [`Store::open`], but fails if the folder holds no store.
    pub fn open_existing(path: &Path) -> Result<Self, OpenError> {
        Self::require(path)?;
        Self::open(path)
    }

    /// Opens an existing store without locking or changing it. Writes are refused.
    pub fn open_read_only(path: &Path) -> Result<Self, OpenError> {
        let failed = |source| OpenError::Store { path: path.to_owned(), source };
        if !format::check(path)? {
            return Err(OpenError::Missing(path.to_owned()));
        }
        let stored = Engine::stored_families(path).map_err(failed)?.unwrap_or_default();
        let is_stored = |family: &ColumnFamily| stored.iter().any(|name| name == family.name());
        let families: Vec<_> = ColumnFamily::ALL.into_iter().filter(is_stored).collect();
        let engine = Arc::new(Engine::open_read_only(path, &families).map_err(failed)?);
        let writer = Writer::closed();
        let budget = MemoryBudget::DEFAULT;
        Ok(Self {
            engine,
            writer,
            outbox: Arc::default(),
            path: path.to_owned(),
            budget,
            min_free: FreeSpaceLimit::new(path, None),
            collecting: Mutex::default(),
            uncollected: Default::default(),
            folder: None,
        })
    }

    /// Opens a checkpoint of the store in `path` read-only. Messages then name that folder.
    pub fn open_checkpoint(checkpoint: &Path, path: &Path) -> Result<Self, OpenError> {
        Ok(Self { path: path.to_owned(), ..Self::open_read_only(checkpoint)? })
    }

    /// Like [`Store::open_read_only`], but locks the folder so that no other process can write.
    pub fn open_frozen(path: &Path) -> Result<Self, OpenError> {
        Self::require(path)?;
        let folder = Folder::lock(path)?;
        Ok(Self { folder: Some(folder), ..Self::open_read_only(path)? })
    }

    pub fn exists(path: &Path) -> bool {
        Engine::path(path).join("CURRENT").exists()
    }

    fn require(path: &Path) -> Result<(), OpenError> {
        if Self::exists(path) { Ok(()) } else { Err(OpenError::Missing(path.to_owned())) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn budget(&self) -> MemoryBudget {
        self.budget
    }

    /// The folder's lock, unless the store is read-only.
    pub fn folder(&self) -> Option<&Folder> {
        self.folder.as_ref()
    }

    /// Takes a consistent snapshot. Drop it before waiting on anything slow: it pins old data.
    pub fn snapshot(&self) -> Snapshot<'_> {
        Snapshot::new(&self.engine)
    }

    /// Calls `read` with one value's bytes, without copying them. Unlike a snapshot, this takes no
    /// lock that the writer needs.
    pub fn with<K: Key, T>(
        &self,
        key: &K,
        read: impl FnOnce(&[u8]) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        let found = self.engine.db.get_pinned_cf(self.engine.handle(K::FAMILY), key.encode())?;
        found.map(|bytes| read(&bytes)).transpose()
    }

    /// Writes a batch. It blocks the thread until the batch is durable.
    pub fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.writer.submit(batch, Box::new(move |result| drop(sender.send(result))));
        receiver.recv().unwrap_or(Err(StoreError::CLOSED))
    }

    /// Queues a batch at once. It is written whether or not anyone waits on the handle. Batches
    /// become durable in the order of these calls, and `on_durable` then runs on the writer's
    /// thread in that same order, so it must be quick. With a stream archive, replicated batches keep
    /// their order only among themselves.
    pub fn enqueue(&self, batch: Batch, on_durable: impl FnOnce() + Send + 'static) -> WriteHandle {
        let (sender, receiver) = oneshot::channel();
        let done = move |result: Result<(), _>| drop(sender.send(result.map(|()| on_durable())));
        self.writer.submit(batch, Box::new(done));
        WriteHandle(Some(receiver))
    }

    /// The failed write after which the store refuses writes, if there was one.
    pub fn failure(&self) -> Option<StoreError> {
        self.writer.failure()
    }

    pub fn stats(&self) -> EngineStats {
        self.engine.stats()
    }

    /// Finishes the queued writes, refuses later ones and stops background work. A thread that is
    /// stuck reading a pipe may keep the store alive, so a clean exit cannot rely on `drop`.
    pub fn close(&self) {
        self.writer.close();
        self.engine.stop_background_work();
    }
}
