//! The operations on the object store.
//!
//! Any request may be sent again, because its reply may be lost. So each write here is safe to
//! repeat, and harmless however late it arrives.

mod request;

use std::{
    fmt::Display,
    ops::Range,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use object_store::{Error, ObjectStoreExt, PutMode, path::Path};

use self::request::Requests;
pub use self::request::{Answer, Retry, wait};
use super::{ArchiveUrl, url::Client};
use crate::{
    store::{StoreError, Transient},
    text::printable,
};

/// The size limit for an object that is read in one request, such as a catalog or a page.
const MAX_WHOLE_BYTES: u64 = 64 << 20;
const MAX_CAUSE_CHARS: usize = 400;

/// Counters of the requests to the archive and the bytes that they carried.
#[derive(Debug, Default)]
pub struct Traffic {
    pub requests: AtomicU64,
    pub failures: AtomicU64,
    pub fetched_bytes: AtomicU64,
    pub uploaded_bytes: AtomicU64,
}

pub struct Bucket {
    url: ArchiveUrl,
    client: OnceLock<Client>,
    requests: Requests,
    pub traffic: Traffic,
}

impl Bucket {
    pub fn new(url: ArchiveUrl) -> Self {
        Self {
            url,
            client: Default::default(),
            requests: Requests::new(),
            traffic: Default::default(),
        }
    }

    /// Returns the object store's client, which is built on first use.
    pub fn client(&self) -> Result<Client, StoreError> {
        if let Some(client) = self.client.get() {
            return Ok(client.clone());
        }
        let client = self.url.connect().map_err(|error| self.unavailable(error))?;
        Ok(self.client.get_or_init(|| client).clone())
    }

    /// Builds the error for an unavailable archive. The cause may quote a signed URL, so query
    /// strings are removed from it.
    pub fn unavailable(&self, cause: impl Display) -> StoreError {
        let cause = cause.to_string();
        let words = cause.split_whitespace().filter_map(|word| word.split('?').next());
        let cause: String = Vec::from_iter(words).join(" ").chars().take(MAX_CAUSE_CHARS).collect();
        let cause = printable(cause.as_bytes()).to_string().into();
        Transient::Archive { url: self.url.to_string().into(), cause }.into()
    }

    /// Starts to fetch a byte range. The answer may be shorter than the range if the object is
    /// truncated.
    pub fn range(self: &Arc<Self>, retry: Retry, path: Path, range: Range<u64>) -> Answer<Bytes> {
        let bucket = self.clone();
        self.start(retry, range.end - range.start, async move |client| {
            let bytes = client.objects.get_range(&path, range).await?;
            bucket.traffic.fetched_bytes.fetch_add(bytes.len() as u64, Relaxed);
            Ok(bytes)
        })
    }

    /// Reads all of a small object, or returns `None` if it does not exist.
    pub fn get(self: &Arc<Self>, path: Path) -> Result<Option<Bytes>, StoreError> {
        let bucket = self.clone();
        wait(
            &self.start(self.read_retry(), 0, async move |client| {
                bucket.whole(&client, &path).await
            }),
        )
    }

    async fn whole(&self, client: &Client, path: &Path) -> object_store::Result<Option<Bytes>> {
        let bytes = match client.objects.get(path).await {
            Err(Error::NotFound { .. }) => return Ok(None),
            // An oversized object is not downloaded. It reads as empty, and so fails its checksum
            // like any other damaged object.
            Ok(found) if found.meta.size > MAX_WHOLE_BYTES => Bytes::new(),
            found => found?.bytes().await?,
        };
        self.traffic.fetched_bytes.fetch_add(bytes.len() as u64, Relaxed);
        Ok(Some(bytes))
    }

    /// Returns an object's size, or `None` if it does not exist.
    pub fn size(self: &Arc<Self>, retry: Retry, path: Path) -> Result<Option<u64>, StoreError> {
        wait(&self.start(retry, 0, async move |client| match client.objects.head(&path).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found?.size)),
        }))
    }

    /// Writes an object, replacing any that has the same name.
    pub fn put(self: &Arc<Self>, retry: Retry, path: Path, bytes: Bytes) -> Result<(), StoreError> {
        let len = bytes.len() as u64;
        wait(&self.start(retry, len, async move |client| {
            client.objects.put(&path, bytes.into()).await.map(drop)
        }))?;
        self.traffic.uploaded_bytes.fetch_add(len, Relaxed);
        Ok(())
    }

    /// Writes a small object unless one with that name exists. Returns whether the object now holds
    /// these bytes.
    ///
    /// Only reading the object back can decide that. The client library also reports
    /// `AlreadyExists` for a 409, after which nothing may exist, and for the retry of a write whose
    /// first reply was lost.
    pub fn create(self: &Arc<Self>, path: Path, bytes: Bytes) -> Result<bool, StoreError> {
        let bucket = self.clone();
        let len = bytes.len() as u64;
        let is_there = wait(&self.start(Retry::Long, 2 * len, async move |client| {
            let write =
                client.objects.put_opts(&path, bytes.clone().into(), PutMode::Create.into());
            let conflict = match write.await {
                Err(conflict @ Error::AlreadyExists { .. }) => Some(conflict),
                written => written.map(|_| None)?,
            };
            match (bucket.whole(&client, &path).await?, conflict) {
                (Some(found), _) if found == bytes => Ok(true),
                (Some(_), Some(_)) => Ok(false),
                (None, Some(conflict)) => Err(conflict),
                (_, None) => Err(Error::Generic {
                    store: "archive",
                    source: format!("{path} was written, but does not read back").into(),
                }),
            }
        }))?;
        self.traffic.uploaded_bytes.fetch_add(len, Relaxed);
        Ok(is_there)
    }
}
