//! Final blocks in object storage. `schema/archive.md` describes the objects.
//!
//! Only a chain's catalog says what exists, and each generation of it is created by a conditional
//! write. All that it names is immutable and checksummed. Every call here blocks, for a bounded time.

mod attempts;
mod bucket;
mod catalog;
mod chain;
mod format;
mod object;
mod pack;
mod prefetch;
mod spans;
#[cfg(test)]
mod tests;
mod upload;
mod url;

use std::sync::Arc;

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

/// What all chains of a node share: the connection and the caches.
pub struct ArchiveClient {
    pub url: ArchiveUrl,
    bucket: Arc<Bucket>,
    spans: SpanCache,
    /// By an object's id, and the place in it.
    decoded: ByteCache<(u64, u64), Decoded>,
}

impl ArchiveClient {
    /// Nothing is contacted until something is needed.
    pub fn new(url: ArchiveUrl, budget: MemoryBudget) -> Self {
        let bucket = Arc::new(Bucket::new(url.clone()));
        Self {
            url,
            spans: SpanCache::new(bucket.clone(), budget.bytes(Share::ArchiveCache)),
            decoded: byte_cache(budget.bytes(Share::ArchiveTables)),
            bucket,
        }
    }

    /// Checks the settings, and makes the folder of a `file:` archive that is to be written.
    pub fn prepare(&self, will_write: bool) -> Result<(), StoreError> {
        if let Some(folder) = self.url.folder().filter(|_| will_write) {
            std::fs::create_dir_all(folder).map_err(|error| self.bucket.unavailable(error))?;
        }
        self.bucket.client().map(drop)
    }

    /// From now on, a read that fails gives its error within seconds, because a client may be
    /// waiting. Until then it is retried for a minute, which suits an offline command.
    pub fn serve_clients(&self) {
        self.bucket.serve_clients();
    }

    pub fn traffic(&self) -> &Traffic {
        &self.bucket.traffic
    }
}
