//! Requests to the object store. They run on threads of their own, each within a time limit.

use std::{
    fmt::Display,
    ops::Range,
    sync::{
        Arc, LazyLock, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode, path::Path};
use parking_lot::Mutex;
use tokio::{
    runtime::{Builder, Runtime},
    sync::Semaphore,
    time::timeout,
};

use super::ArchiveUrl;
use crate::{store::StoreError, text::printable};

const MAX_REQUESTS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(10);
/// A request gets a second more for each time this much that it carries.
const SLOWEST_BYTES: u64 = 512 << 10;
/// A quicker failure holds nobody up, and may concern only one object, or only writes.
const SLOW_FAILURE: Duration = Duration::from_secs(3);
/// For this long after a slow failure, requests fail at once, which empties the queue behind it.
const REST: Duration = Duration::from_secs(1);
const MAX_WHOLE_BYTES: u64 = 64 << 20;
const MAX_CAUSE_CHARS: usize = 400;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.max_blocking_threads(MAX_REQUESTS).thread_name("archive").enable_all();
    builder.build().expect("the system gives no threads or descriptors")
});

/// The outcome of a request, which any number of threads can wait for.
pub type Answer<T> = Arc<OnceLock<Result<T, StoreError>>>;

pub fn wait<T: Clone>(answer: &Answer<T>) -> Result<T, StoreError> {
    answer.wait().clone()
}

#[derive(Debug, Default)]
pub struct Traffic {
    pub requests: AtomicU64,
    pub failures: AtomicU64,
    pub fetched_bytes: AtomicU64,
    pub uploaded_bytes: AtomicU64,
}

pub struct Bucket {
    url: ArchiveUrl,
    client: OnceLock<Arc<dyn ObjectStore>>,
    turns: Semaphore,
    last_failure: Mutex<Option<(Instant, StoreError)>>,
    pub traffic: Traffic,
}

impl Bucket {
    pub fn new(url: ArchiveUrl) -> Self {
        let (client, last_failure, traffic) = Default::default();
        Self { url, client, turns: Semaphore::new(MAX_REQUESTS), last_failure, traffic }
    }

    pub fn client(&self) -> Result<Arc<dyn ObjectStore>, StoreError> {
        if let Some(client) = self.client.get() {
            return Ok(client.clone());
        }
        let client = self.url.connect().map_err(|error| self.unavailable(error))?;
        Ok(self.client.get_or_init(|| client).clone())
    }

    /// A client's error may quote a signed URL, so queries are cut out.
    pub fn unavailable(&self, cause: impl Display) -> StoreError {
        let cause = cause.to_string();
        let words = cause.split_whitespace().filter_map(|word| word.split('?').next());
        let cause: String = Vec::from_iter(words).join(" ").chars().take(MAX_CAUSE_CHARS).collect();
        StoreError::Unavailable(format!("{}: {}", self.url, printable(cause.as_bytes())).into())
    }

    /// Starts a request that carries about this many bytes.
    pub fn start<T, F>(
        self: &Arc<Self>,
        bytes: u64,
        request: impl FnOnce(Arc<dyn ObjectStore>) -> F + Send + 'static,
    ) -> Answer<T>
    where
        T: Send + Sync + 'static,
        F: Future<Output = object_store::Result<T>> + Send,
    {
        let (bucket, answer) = (self.clone(), Answer::default());
        let (slot, limit) = (answer.clone(), PATIENCE + Duration::from_secs(bytes / SLOWEST_BYTES));
        let task = RUNTIME.spawn(async move {
            let _turn = bucket.turns.acquire().await;
            if let Some((_, error)) =
                bucket.last_failure.lock().as_ref().filter(|(at, _)| at.elapsed() < REST)
            {
                return Err(error.clone());
            }
            bucket.traffic.requests.fetch_add(1, Relaxed);
            let started = Instant::now();
            let error = match timeout(limit, request(bucket.client()?)).await {
                Ok(Ok(value)) => return Ok(value),
                Ok(Err(error)) => bucket.unavailable(error),
                Err(_) => bucket.unavailable(format_args!("no answer in {} s", limit.as_secs())),
            };
            bucket.traffic.failures.fetch_add(1, Relaxed);
            if started.elapsed() > SLOW_FAILURE {
                *bucket.last_failure.lock() = Some((Instant::now(), error.clone()));
            }
            Err(error)
        });
        let cut_short =
            |_| Err(StoreError::Engine("a request to the archive was cut short".into()));
        RUNTIME.spawn(async move { drop(slot.set(task.await.unwrap_or_else(cut_short))) });
        answer
    }

    /// It may give less, if the object is shorter than it should be.
    pub fn range(self: &Arc<Self>, path: Path, range: Range<u64>) -> Answer<Bytes> {
        let bucket = self.clone();
        self.start(range.end - range.start, async move |client| {
            let bytes = client.get_range(&path, range).await?;
            bucket.traffic.fetched_bytes.fetch_add(bytes.len() as u64, Relaxed);
            Ok(bytes)
        })
    }

    /// All of a small object, if it exists.
    pub fn get(self: &Arc<Self>, path: Path) -> Result<Option<Bytes>, StoreError> {
        let found = wait(&self.start(0, async move |client| match client.get(&path).await {
            Err(Error::NotFound { .. }) => Ok(None),
            // It fails its checksum like any other damaged object.
            Ok(found) if found.meta.size > MAX_WHOLE_BYTES => Ok(Some(Bytes::new())),
            found => found?.bytes().await.map(Some),
        }))?;
        self.traffic.fetched_bytes.fetch_add(found.as_ref().map_or(0, Bytes::len) as u64, Relaxed);
        Ok(found)
    }

    pub fn size(self: &Arc<Self>, path: Path) -> Result<Option<u64>, StoreError> {
        wait(&self.start(0, async move |client| match client.head(&path).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found?.size)),
        }))
    }

    /// Returns false if the object was to be created, and exists.
    pub fn put(
        self: &Arc<Self>,
        path: Path,
        bytes: Bytes,
        mode: PutMode,
    ) -> Result<bool, StoreError> {
        let len = bytes.len() as u64;
        let is_written = wait(&self.start(len, async move |client| {
            match client.put_opts(&path, bytes.into(), mode.into()).await {
                Err(Error::AlreadyExists { .. }) => Ok(false),
                written => written.map(|_| true),
            }
        }))?;
        self.traffic.uploaded_bytes.fetch_add(len, Relaxed);
        Ok(is_written)
    }
}
