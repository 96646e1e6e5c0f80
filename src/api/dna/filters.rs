//! Applies a request's filters to blocks. Both versions of the DNA protocol use it.

use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;

use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{
        Chain, Mode, Pending, Reader,
        kind::{DnaFilters, InvalidFilter, RowsError},
    },
    index::skip_index,
    store::kv::StoredBlock,
};

const MAX_FILTERS: usize = 256;
/// The most filters in a request whose filters are all empty. The limit is lower because each of
/// them gets a copy of the whole payload.
const MAX_COPIES: usize = 16;

pub enum Filters {
    /// Every filter is empty, and gets the whole payload.
    Whole { copies: usize },
    /// The filters as the chain's kind has compiled them.
    Compiled { filters: Box<dyn DnaFilters>, count: usize },
}

impl Filters {
    /// Compiles a request's filters. `field` is the name of their list in the request, for error
    /// messages. It blocks the thread.
    pub fn compile(chain: &Chain, field: &str, encoded: &[Bytes]) -> Result<Self, Status> {
        let is_whole = encoded.iter().all(Bytes::is_empty);
        let (limit, what) =
            if is_whole { (MAX_COPIES, "empty filters") } else { (MAX_FILTERS, "filters") };
        if encoded.len() > limit {
            return Err(
                InvalidFilter::new(field, format!("a request has at most {limit} {what}")).into()
            );
        }
        if is_whole {
            return Ok(Self::Whole { copies: encoded.len().max(1) });
        }
        let kind = chain.filterable_kind().map_err(|error| InvalidFilter::new(field, error))?;
        Ok(Self::Compiled { filters: kind.compile_dna(field, encoded)?, count: encoded.len() })
    }

    /// Returns a reader that skips the final blocks that no filter can match.
    pub fn reader(&self, chain: Arc<Chain>, after: Option<BlockRef>, mode: Mode) -> Reader {
        let reader = Reader::new(chain.clone(), after, mode);
        match self {
            Self::Whole { .. } => {
                reader.with_prefetcher(chain.prefetcher(Projection::PAYLOAD, u64::MAX))
            }
            Self::Compiled { filters, .. } => {
                reader.with_skip_index(skip_index(&chain, &**filters, None, u64::MAX))
            }
        }
    }

    /// Returns what each filter selects from a stored block. It blocks the thread.
    pub fn stored(
        &self,
        chain: &Chain,
        block: &StoredBlock,
        is_head: bool,
    ) -> Result<Vec<Bytes>, RowsError> {
        match self {
            Self::Whole { copies } => Ok(vec![chain.payload(block)?; *copies]),
            Self::Compiled { filters, .. } => filters.select(chain, block, is_head),
        }
    }

    /// Returns what each filter selects from a pending block. With `is_live`, a filter that asks
    /// for the headers of new blocks matches even if no row does. It blocks the thread.
    pub fn pending(
        &self,
        chain: &Chain,
        pending: &Pending,
        is_live: bool,
    ) -> Result<Vec<Bytes>, RowsError> {
        match self {
            Self::Whole { copies } => Ok(vec![pending.payload.clone(); *copies]),
            Self::Compiled { filters, .. } => filters.select_pending(chain, pending, is_live),
        }
    }

    /// Returns an empty entry for each filter, to send for a block that was skipped.
    pub fn nothing(&self) -> Vec<Bytes> {
        let (Self::Whole { copies: count } | Self::Compiled { count, .. }) = self;
        vec![Bytes::new(); *count]
    }

    /// Whether any filter selected something. A whole payload counts even if it has no bytes.
    pub fn is_match(&self, entries: &[Bytes]) -> bool {
        matches!(self, Self::Whole { .. }) || entries.iter().any(|entry| !entry.is_empty())
    }
}
