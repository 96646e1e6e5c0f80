//! Runs all the filters of one DNA request, which share the rows that are read for each block.

use std::cell::LazyCell;

use bytes::Bytes;

use super::DnaFilter;
use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{
        Chain, Part, Pending,
        kind::{DnaFilters, Filter, IndexQuery, InvalidFilter, MAX_ENTRIES, RowsError},
    },
    kinds::evm::Rows,
    store::kv::StoredBlock,
};

/// The most bytes that a request's filters may select from one block together. If only one filter
/// matches there is no limit, because the block's size bounds the result.
const MAX_SELECTED_BYTES: usize = 64 << 20;

pub struct DnaRequest {
    filters: Vec<DnaFilter>,
}

impl DnaRequest {
    /// Compiles the filters. `field` is the name of their list in the request, for error messages.
    pub fn compile(field: &str, encoded: &[Bytes]) -> Result<Self, InvalidFilter> {
        let mut entries_left = MAX_ENTRIES;
        let compile = |(index, filter): (usize, &Bytes)| {
            DnaFilter::compile(filter.clone(), &mut entries_left)
                .map_err(|error| error.within(format!("{field}[{index}]")))
        };
        Ok(Self { filters: encoded.iter().enumerate().map(compile).collect::<Result<_, _>>()? })
    }

    /// Runs each filter in turn, and fails if together they select too much.
    fn select_each(
        &self,
        id: &BlockRef,
        run: impl Fn(&DnaFilter) -> Result<Bytes, RowsError>,
    ) -> Result<Vec<Bytes>, RowsError> {
        let mut entries = Vec::new();
        let mut bytes = 0;
        for filter in &self.filters {
            let entry = run(filter)?;
            if bytes > 0 && !entry.is_empty() && bytes + entry.len() > MAX_SELECTED_BYTES {
                return Err(RowsError::TooMuch(id.clone()));
            }
            bytes += entry.len();
            entries.push(entry);
        }
        Ok(entries)
    }
}

impl Filter for DnaRequest {
    fn projection(&self) -> Projection {
        self.filters.iter().fold(Projection::default(), |all, filter| all | filter.projection)
    }

    fn index_query(&self) -> IndexQuery {
        let mut query = IndexQuery::default();
        self.filters.iter().for_each(|filter| filter.add_to(&mut query));
        query
    }
}

impl DnaFilters for DnaRequest {
    /// At the head, clients with equal filters share one result, so only the first of them reads
    /// any rows.
    fn select(
        &self,
        chain: &Chain,
        block: &StoredBlock,
        is_head: bool,
    ) -> Result<Vec<Bytes>, RowsError> {
        let id = &block.header.id;
        let rows = LazyCell::new(|| Rows::shared(chain, block));
        self.select_each(id, |filter| {
            let run = || filter.select(rows.as_ref().map_err(Clone::clone)?, is_head);
            match filter.digest.filter(|_| is_head) {
                Some(digest) => {
                    chain.shared(id, Part::Selected(block.payload.checksum, digest), run)
                }
                None => run(),
            }
        })
    }

    fn select_pending(
        &self,
        chain: &Chain,
        pending: &Pending,
        is_live: bool,
    ) -> Result<Vec<Bytes>, RowsError> {
        let rows = Rows::pending(chain, pending)?;
        self.select_each(&pending.header.id, |filter| filter.select(&rows, is_live))
    }
}
