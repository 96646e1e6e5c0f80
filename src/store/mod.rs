//! Typed, durable storage: the only code that names RocksDB.
//!
//! [`kv`] lists what is on disk. Reads go through [`Read`]. Every change is a [`Batch`] handed to
//! the one writer, which syncs it before any read can see it.

mod batch;
mod codec;
mod engine;
mod error;
mod family;
mod folder;
mod format;
pub mod kv;
mod options;
mod read;
#[cfg(test)]
mod tests;
mod txn;
mod writer;

use std::{
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio::sync::oneshot;

pub use self::{
    batch::Batch,
    engine::EngineStats,
    error::{OpenError, StoreError},
    folder::Folder,
    read::{Direction, Read, Snapshot},
    txn::Txn,
};
use self::{codec::Key, engine::Engine, read::encode_range, writer::Writer};

/// The promise of a queued batch. The default one has nothing to wait for.
#[derive(Default)]
pub struct Receipt(Option<oneshot::Receiver<Result<(), StoreError>>>);

impl Receipt {
    pub async fn durable(self) -> Result<(), StoreError> {
        let Some(receiver) = self.0 else { return Ok(()) };
        receiver.await.unwrap_or(Err(StoreError::Closed))
    }
}

/// Runs store reads off the async threads.
pub async fn blocking<T: Send + 'static, E: From<StoreError> + Send + 'static>(
    read: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    let outcome = tokio::task::spawn_blocking(read).await;
    outcome.map_err(|error| StoreError::Engine(error.to_string().into()))?
}

/// An open data folder.
pub struct Store {
    engine: Arc<Engine>,
    writer: Writer,
    path: PathBuf,
    // Declared last, so that the lock outlives the database.
    folder: Option<Folder>,
}

impl Store {
    /// Opens the store for writing, creating it if need be, and locks the folder.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let folder = Folder::lock(path)?;
        let failed = |source| OpenError::Store { path: path.to_owned(), source };
        format::check(path)?;
        let engine = Arc::new(Engine::open(path).map_err(failed)?);
        let writer = Writer::start(engine.clone()).map_err(failed)?;
        let store = Self { engine, writer, path: path.to_owned(), folder: Some(folder) };
        format::stamp(&store).map_err(failed)?;
        Ok(store)
    }

    /// Opens an existing store without locking or changing it. Writes are refused.
    pub fn open_read_only(path: &Path) -> Result<Self, OpenError> {
        if !format::check(path)? {
            return Err(OpenError::Missing(path.to_owned()));
        }
        let engine = Engine::open_read_only(path, &family::Family::ALL)
            .map_err(|source| OpenError::Store { path: path.to_owned(), source })?;
        let writer = Writer::closed();
        Ok(Self { engine: Arc::new(engine), writer, path: path.to_owned(), folder: None })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The folder's lock, unless the store is read-only.
    pub fn folder(&self) -> Option<&Folder> {
        self.folder.as_ref()
    }

    /// A consistent view. Drop it before waiting on anything slow: it pins old data.
    pub fn snapshot(&self) -> Snapshot<'_> {
        Snapshot::new(&self.engine)
    }

    fn submit(&self, batch: Batch, done: impl FnOnce(Result<(), StoreError>) + Send + 'static) {
        self.writer.submit(batch, Box::new(done));
    }

    /// Writes a batch and blocks until it is durable.
    pub fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.submit(batch, move |result| drop(sender.send(result)));
        receiver.recv().unwrap_or(Err(StoreError::Closed))
    }

    /// Queues a batch at once, to be written whether or not anyone waits for the receipt. Batches
    /// become durable in the order of these calls, and `on_durable` then runs on the writer's
    /// thread in that same order, so it must be quick.
    pub fn enqueue(&self, batch: Batch, on_durable: impl FnOnce() + Send + 'static) -> Receipt {
        let (sender, receiver) = oneshot::channel();
        self.submit(batch, move |result| drop(sender.send(result.map(|()| on_durable()))));
        Receipt(Some(receiver))
    }

    /// About how many bytes of tables a range of keys takes, blobs and memtables aside.
    pub fn table_bytes<K: Key>(&self, range: &Range<K>) -> u64 {
        encode_range(range).map_or(0, |keys| self.engine.table_bytes(K::FAMILY, &keys))
    }

    /// Rewrites a range of keys, which gives back the space of what was deleted there. Blocks.
    pub fn compact<K: Key>(&self, range: &Range<K>) -> Result<(), StoreError> {
        encode_range(range).map_or(Ok(()), |keys| self.engine.compact(K::FAMILY, &keys))
    }

    /// Gives back the space of deleted large values of this kind, if there are enough. Blocks.
    pub fn collect_blobs<K: Key>(&self) -> Result<(), StoreError> {
        self.engine.collect_blobs(K::FAMILY)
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
