//! Stores final blocks in object storage. `schema/archive.md` describes the objects.
//!
//! A chain's catalog is the only record of what exists, and each generation of it is created by a
//! conditional write. Everything that it names is immutable and checksummed. A call that needs an
//! answer from the bucket blocks the thread, for a bounded time.

mod attempts;
mod bucket;
mod catalog;
mod chain;
mod conflicts;
mod format;
mod object;
mod pack;
mod prefetch;
mod spans;
#[cfg(test)]
mod tests;
mod upload;
mod url;

use std::{fmt::Display, sync::Arc};

use object_store::ObjectStore;

pub use self::{
    attempts::Attempts,
    bucket::Traffic,
    catalog::{Catalog, ContiguousRange},
    chain::{ArchiveFailure, ChainArchive, Draft, LostPage},
    format::{Column, Entry, digest},
    object::SegmentObject,
    pack::{Packed, Packer, Unfinished},
    prefetch::{Predicate, Prefetcher, Projection},
    url::ArchiveUrl,
};
use self::{bucket::Bucket, object::Decoded, spans::SpanCache};
use crate::{
    cache::{ByteCache, byte_cache},
    memory::{MemoryBudget, Share},
    store::StoreError,
};

/// The connection to the archive and its caches, which all chains of a node share.
pub struct ArchiveClient {
    pub url: ArchiveUrl,
    bucket: Arc<Bucket>,
    spans: SpanCache,
    /// Decoded pages, directories and tables, keyed by their object's id and their offset in it.
    decoded: ByteCache<(u64, u64), Decoded>,
}

impl ArchiveClient {
    /// Creates a client. It does not connect until the first request.
    pub fn new(url: ArchiveUrl, budget: MemoryBudget) -> Self {
        let bucket = Arc::new(Bucket::new(url.clone()));
        Self {
            url,
            spans: SpanCache::new(bucket.clone(), budget.bytes(Share::ArchiveCache)),
            decoded: byte_cache(budget.bytes(Share::ArchiveTables)),
            bucket,
        }
    }

    /// Checks the connection settings, and creates the folder of a `file:` archive that is to be
    /// written.
    pub fn prepare(&self, will_write: bool) -> Result<(), StoreError> {
        if let Some(folder) = self.url.folder().filter(|_| will_write) {
            std::fs::create_dir_all(folder).map_err(|error| self.bucket.unavailable(error))?;
        }
        self.bucket.client().map(drop)
    }

    /// Makes failing reads return their error within seconds from now on, because a client may be
    /// waiting. Until this is called they are retried for a minute, which suits an offline command.
    pub fn serve_clients(&self) {
        self.bucket.serve_clients();
    }

    /// Returns a client of its own for the stream archive.
    pub fn connect_for_streams(&self) -> Result<Arc<dyn ObjectStore>, StoreError> {
        Ok(self.url.connect_for_streams().map_err(|error| self.unavailable(error))?.objects)
    }

    pub fn is_folder(&self) -> bool {
        self.url.folder().is_some()
    }

    /// Builds the error for an archive that does not answer, with no secret from the cause in it.
    pub fn unavailable(&self, cause: impl Display) -> StoreError {
        self.bucket.unavailable(cause)
    }

    pub fn traffic(&self) -> &Traffic {
        &self.bucket.traffic
    }
}
