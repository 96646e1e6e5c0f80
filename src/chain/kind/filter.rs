//! Compiled filters, as the frontends see them. Every method that is given a block blocks the thread.

use bytes::Bytes;
use serde_json::Value;

use super::{IndexQuery, RowsError};
use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{Chain, Pending},
    store::kv::StoredBlock,
};

/// The most entries, or listed values, in the filters of one request.
pub const MAX_ENTRIES: usize = 1_000_000;

/// What every filter tells a scan, so that it reads no more than it must.
pub trait Filter: Send + Sync {
    /// The columns that it is likely to read of a block. They are prefetched from the archive.
    fn projection(&self) -> Projection;

    /// What a block must hold to match.
    fn index_query(&self) -> IndexQuery;
}

/// The filters of one DNA request. Each gives an encoded block, which is empty if nothing matched.
pub trait DnaFilters: Filter {
    fn select(
        &self,
        chain: &Chain,
        block: &StoredBlock,
        is_head: bool,
    ) -> Result<Vec<Bytes>, RowsError>;

    /// With `is_live`, a filter that asks for the headers of new blocks matches even if no row does.
    fn select_pending(
        &self,
        chain: &Chain,
        pending: &Pending,
        is_live: bool,
    ) -> Result<Vec<Bytes>, RowsError>;
}

/// The transforms of one Firehose request.
pub trait Transform: Filter {
    /// Whether a final block with no match may be left out of a stream.
    fn skips_blocks(&self) -> bool;

    /// The transformed payload, and whether anything in it matched.
    fn apply(&self, chain: &Chain, block: &StoredBlock) -> Result<(Bytes, bool), RowsError>;
}

/// A kind's JSON chain streams, `accepted/NAME` and `finalized/NAME`.
pub struct RecordStream {
    pub name: &'static str,
    /// The URL parameters that make up a filter.
    pub parameters: &'static [&'static str],
    /// Compiles a filter from a URL's query.
    pub compile: fn(&str) -> Result<Box<dyn RecordFilter>, InvalidFilter>,
}

/// A filter for the records of a [`RecordStream`].
pub trait RecordFilter: Filter {
    /// Equal for filters that select the same records. See [`digest`].
    fn digest(&self) -> u128;

    fn select(&self, chain: &Chain, id: &BlockRef) -> Result<Box<dyn Records>, RowsError>;
}

/// The records that matched in one block. Many are only weighed, so they become JSON on demand.
pub trait Records {
    /// About the size of their JSON, and zero if there are none. It places the boundaries of cached
    /// responses, so it must never change.
    fn weight(&self) -> u64;

    fn to_json(&self) -> Box<dyn Iterator<Item = Value> + '_>;
}

/// A filter that cannot be used. It names the field, as a path from the filter's top.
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

    /// The same fault, seen from the message that holds the filter.
    pub fn within(self, outer: impl std::fmt::Display) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{outer}{dot}{}", self.field), ..self }
    }

    pub fn too_many(field: &str, limit: usize) -> Self {
        Self::new(field, format!("the request goes past the limit of {limit} entries"))
    }
}

/// Identifies a filter in caches that clients share. It is a cryptographic hash, so that nobody can
/// make two filters collide.
pub fn digest(filter: &[u8]) -> u128 {
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, filter);
    hash.as_ref().iter().take(16).fold(0, |sum, byte| sum << 8 | u128::from(*byte))
}
