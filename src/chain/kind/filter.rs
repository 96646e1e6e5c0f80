//! The interfaces through which the frontends use a kind's compiled filters. Every method that is
//! given a block blocks the thread.

use bytes::Bytes;
use serde_json::Value;

use super::{IndexQuery, RowsError};
use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{Chain, Pending},
    store::kv::StoredBlock,
};

/// The limit on the number of entries, or listed values, in the filters of one request.
pub const MAX_ENTRIES: usize = 1_000_000;

/// The hints that every filter gives to a scan, so that the scan reads no more than it must.
pub trait Filter: Send + Sync {
    /// Returns the columns that the filter is likely to read. They are prefetched from the archive.
    fn projection(&self) -> Projection;

    /// Returns the index query that every matching block satisfies.
    fn index_query(&self) -> IndexQuery;
}

/// The compiled filters of one DNA request. Each filter yields an encoded block, which is empty if
/// nothing matched.
pub trait DnaFilters: Filter {
    fn select(
        &self,
        chain: &Chain,
        block: &StoredBlock,
        is_head: bool,
    ) -> Result<Vec<Bytes>, RowsError>;

    /// Applies the filters to a pending block. With `is_live`, a filter that asks for the headers
    /// of new blocks matches even if no row does.
    fn select_pending(
        &self,
        chain: &Chain,
        pending: &Pending,
        is_live: bool,
    ) -> Result<Vec<Bytes>, RowsError>;
}

/// The compiled transforms of one Firehose request.
pub trait Transform: Filter {
    /// Whether a final block with no match may be left out of a stream.
    fn skips_blocks(&self) -> bool;

    /// Returns the transformed payload, and whether anything in it matched.
    fn apply(&self, chain: &Chain, block: &StoredBlock) -> Result<(Bytes, bool), RowsError>;
}

/// Describes a kind's JSON chain streams, which are served as `accepted/NAME` and `finalized/NAME`.
pub struct RecordStream {
    pub name: &'static str,
    /// The URL parameters that make up a filter.
    pub parameters: &'static [&'static str],
    /// Compiles a filter from a URL's query.
    pub compile: fn(&str) -> Result<Box<dyn RecordFilter>, InvalidFilter>,
}

/// A filter for the records of a [`RecordStream`].
pub trait RecordFilter: Filter {
    /// Returns a cache key, which is equal only for filters that select the same records. See
    /// [`digest`].
    fn digest(&self) -> u128;

    fn select(&self, chain: &Chain, id: &BlockRef) -> Result<Box<dyn Records>, RowsError>;

    /// Returns the fields by which a record names its block. An undo step carries them too.
    fn block_fields(&self, id: &BlockRef) -> Vec<(&'static str, Value)>;
}

/// The records that matched in one block. Often only their weight is needed, so they are converted
/// to JSON on demand.
pub trait Records {
    /// Estimates the size of the records' JSON, which is zero if there are none. The estimate
    /// decides the boundaries of cached responses, so its formula must never change.
    fn weight(&self) -> u64;

    fn to_json(&self) -> Box<dyn Iterator<Item = Value> + '_>;
}

/// The error for a filter that cannot be used. It names the field at fault by its path from the top
/// of the filter.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct InvalidFilter {
    pub field: String,
    cause: String,
}

impl InvalidFilter {
    pub fn new(field: impl Into<String>, cause: impl ToString) -> Self {
        Self { field: field.into(), cause: cause.to_string() }
    }

    /// Prefixes the field's path with that of the message which contains the filter.
    pub fn within(self, outer: impl std::fmt::Display) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{outer}{dot}{}", self.field), ..self }
    }

    pub fn too_many(field: &str, limit: usize) -> Self {
        Self::new(field, format!("the request goes past the limit of {limit} entries"))
    }
}

/// Computes the key of a filter in caches that clients share. The hash is cryptographic, so that
/// nobody can make two filters collide.
pub fn digest(filter: &[u8]) -> u128 {
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, filter);
    hash.as_ref().iter().take(16).fold(0, |sum, byte| sum << 8 | u128::from(*byte))
}
