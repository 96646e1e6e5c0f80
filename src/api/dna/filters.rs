//! What a request's filters make of a block. Both versions share it.

use std::{cell::LazyCell, sync::Arc};

use bytes::Bytes;
use tonic::Status;

use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{Chain, Mode, Part, Pending, Reader},
    kinds::evm::{
        self, Rows, RowsError,
        filter::{DnaFilter, IndexQuery, InvalidFilter, MAX_ENTRIES},
        index::SegmentSkipIndex,
    },
    store::kv::StoredBlock,
};

const MAX_FILTERS: usize = 256;
/// When all filters are empty, each gets a copy of the whole payload.
const MAX_COPIES: usize = 16;

/// What several filters may select of one block together. A single one is bounded by the block.
const MAX_SELECTED_BYTES: usize = 64 << 20;

pub enum Filters {
    Whole { copies: usize },
    Evm(Vec<DnaFilter>),
}

impl Filters {
    /// `field` is the request's name for the list. Blocks.
    pub fn compile(chain: &Chain, field: &str, encoded: &[Bytes]) -> Result<Self, Status> {
        let is_whole = encoded.iter().all(Bytes::is_empty);
        let (limit, kind) =
            if is_whole { (MAX_COPIES, "empty filters") } else { (MAX_FILTERS, "filters") };
        if encoded.len() > limit {
            return Err(
                InvalidFilter::new(field, format!("a request has at most {limit} {kind}")).into()
            );
        }
        if is_whole {
            return Ok(Self::Whole { copies: encoded.len().max(1) });
        }
        evm::check_filterable(chain).map_err(|error| InvalidFilter::new(field, error))?;
        let mut room = MAX_ENTRIES;
        let compile = |(index, filter): (usize, &Bytes)| {
            DnaFilter::compile(filter.clone(), &mut room)
                .map_err(|error| error.within(format!("{field}[{index}]")))
        };
        Ok(Self::Evm(encoded.iter().enumerate().map(compile).collect::<Result<_, _>>()?))
    }

    /// A reader that passes over the final blocks that no filter can match.
    pub fn reader(&self, chain: Arc<Chain>, after: Option<BlockRef>, mode: Mode) -> Reader {
        let Self::Evm(filters) = self else {
            let ahead = chain.prefetcher(Projection::PAYLOAD, u64::MAX);
            return Reader::new(chain, after, mode).with_prefetcher(ahead);
        };
        let mut index_query = IndexQuery::default();
        filters.iter().for_each(|filter| filter.add_to(&mut index_query));
        let projection =
            filters.iter().fold(Projection::default(), |all, filter| all | filter.projection);
        let ahead = chain.prefetcher(projection, u64::MAX);
        let skip_index = SegmentSkipIndex::new(&chain, index_query, None, &ahead);
        Reader::new(chain, after, mode).with_prefetcher(ahead).with_skip_index(skip_index)
    }

    /// An entry for each filter. Blocks.
    pub fn stored(
        &self,
        chain: &Chain,
        block: &StoredBlock,
        is_head: bool,
    ) -> Result<Vec<Bytes>, RowsError> {
        match self {
            Self::Whole { copies } => Ok(vec![chain.payload(block)?; *copies]),
            Self::Evm(filters) => {
                let id = &block.header.id;
                let rows = LazyCell::new(|| Rows::shared(chain, block));
                select(filters, id, |filter| {
                    let run = || filter.select(rows.as_ref().map_err(Clone::clone)?, is_head);
                    match filter.digest.filter(|_| is_head) {
                        Some(digest) => {
                            chain.shared(id, Part::Selected(block.payload.checksum, digest), run)
                        }
                        None => run(),
                    }
                })
            }
        }
    }

    /// An entry for each filter. With `is_live`, a filter that asks for the headers of new blocks
    /// matches even if no row does. It blocks the thread.
    pub fn pending(
        &self,
        chain: &Chain,
        pending: &Pending,
        is_live: bool,
    ) -> Result<Vec<Bytes>, RowsError> {
        match self {
            Self::Whole { copies } => Ok(vec![pending.payload.clone(); *copies]),
            Self::Evm(filters) => {
                let rows = Rows::pending(chain, pending)?;
                select(filters, &pending.header.id, |filter| filter.select(&rows, is_live))
            }
        }
    }

    /// The entries of a block that was passed over.
    pub fn nothing(&self) -> Vec<Bytes> {
        match self {
            Self::Whole { copies } => vec![Bytes::new(); *copies],
            Self::Evm(filters) => vec![Bytes::new(); filters.len()],
        }
    }

    /// A whole payload is a match even if it has no bytes.
    pub fn is_match(&self, entries: &[Bytes]) -> bool {
        matches!(self, Self::Whole { .. }) || entries.iter().any(|entry| !entry.is_empty())
    }
}

fn select(
    filters: &[DnaFilter],
    id: &BlockRef,
    run: impl Fn(&DnaFilter) -> Result<Bytes, RowsError>,
) -> Result<Vec<Bytes>, RowsError> {
    let mut entries = Vec::new();
    let mut bytes = 0;
    for filter in filters {
        let entry = run(filter)?;
        if bytes > 0 && !entry.is_empty() && bytes + entry.len() > MAX_SELECTED_BYTES {
            return Err(RowsError::TooMuch(id.clone()));
        }
        bytes += entry.len();
        entries.push(entry);
    }
    Ok(entries)
}
