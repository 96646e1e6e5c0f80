//! Makes the pages of a chain's record streams, such as `accepted/logs` and `finalized/logs`.
//! Making a page blocks the thread.

use std::{
    ops::{ControlFlow, Range},
    sync::Arc,
};

use axum::http::StatusCode;
use serde::{Serialize, Serializer};
use serde_json::Value;

use super::{
    HeaderStep,
    chunking::{CHUNK_BYTES, aligned, chunk_of},
};
use crate::{
    api::ApiError,
    block::BlockRef,
    chain::{
        Chain, ChainSnapshot,
        kind::{InvalidFilter, RecordFilter, Records, RowsError},
    },
    index::Scan,
    ranges::overlap,
    store::kv::{JournalEntry, StepKind},
};

/// A finalized page covers at most 2^14 numbers, which bounds a request's work. It places chunk
/// boundaries, so it must never change.
pub const WINDOW_BITS: u32 = 14;

/// A JSON array that is being written.
#[derive(Default)]
struct Array(Vec<u8>);

impl Array {
    fn push(&mut self, message: impl Serialize) {
        self.0.push(if self.0.is_empty() { b'[' } else { b',' });
        serde_json::to_writer(&mut self.0, &message).expect("a message always serializes");
    }

    fn finish(mut self) -> Vec<u8> {
        self.0.extend_from_slice(if self.0.is_empty() { b"[]" } else { b"]" });
        self.0
    }
}

/// An undo step that also names its block as the records do, so that a client can find those to drop.
#[derive(Serialize)]
struct Undo {
    #[serde(flatten)]
    step: HeaderStep,
    #[serde(flatten, serialize_with = "as_map")]
    block: Vec<(&'static str, Value)>,
}

fn as_map<S: Serializer>(fields: &[(&str, Value)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(fields.iter().map(|(name, value)| (name, value)))
}

/// Makes pages for one filter from one snapshot.
pub struct Pages<'a> {
    chain: &'a Chain,
    snapshot: &'a ChainSnapshot<'a>,
    filter: &'a dyn RecordFilter,
    scan: Scan<'a>,
}

impl<'a> Pages<'a> {
    pub fn new(
        chain: &'a Arc<Chain>,
        snapshot: &'a ChainSnapshot<'a>,
        filter: &'a dyn RecordFilter,
    ) -> Self {
        Self { chain, snapshot, filter, scan: Scan::new(chain, snapshot, filter) }
    }

    /// Returns the page that starts with the first of these journal entries, and how many of them
    /// it covers.
    pub fn accepted(&mut self, entries: Vec<JournalEntry>) -> Result<(Vec<u8>, u64), RowsError> {
        let mut array = Array::default();
        let mut weight = 0;
        let mut covered = 0;
        for JournalEntry { kind, header, .. } in entries {
            if kind == StepKind::Undo {
                let block = self.filter.block_fields(&header.id);
                array.push(Undo { step: HeaderStep::new(StepKind::Undo, header), block });
            } else if kind == StepKind::New && self.scan.may_match(&header.id)? {
                match self.select(&header.id) {
                    Err(RowsError::Undecodable { .. }) if covered > 0 => break,
                    // An orphan that does not decode is skipped. Its undo follows, so the reader
                    // loses nothing.
                    Err(RowsError::Undecodable { .. })
                        if !self.snapshot.is_canonical(&header.id)? => {}
                    records => {
                        let records = records?;
                        weight += records.weight();
                        if weight > CHUNK_BYTES && covered > 0 {
                            break;
                        }
                        records.to_json().for_each(|record| array.push(record));
                    }
                }
            }
            covered += 1;
        }
        Ok((array.finish(), covered))
    }

    /// Returns the page that starts with the block `first`, and the numbers of its chunk. `stored`
    /// is the contiguous range of final blocks around that block.
    pub fn finalized(
        &mut self,
        first: &BlockRef,
        stored: &Range<u64>,
    ) -> Result<(Vec<u8>, Range<u64>), RowsError> {
        let mut page = vec![self.select(first)?];
        let mut bytes_left = CHUNK_BYTES.saturating_sub(page[0].weight());

        // If all the remaining records fit in one page, a reader at the tail is spared the search
        // for the chunk's start.
        let is_near = stored.end <= aligned(first.number, WINDOW_BITS).end;
        let rest = first.number + 1..stored.end;
        let chunk = if is_near && let Some(rest) = self.weigh(rest, &mut { bytes_left })? {
            page.extend(rest);
            first.number..stored.end
        } else {
            chunk_of(first.number, WINDOW_BITS, |half| {
                let Some(records) = self.weigh(overlap(&half, stored), &mut bytes_left)? else {
                    return Ok::<_, RowsError>(false);
                };
                page.extend(records.into_iter().filter(|_| half.start > first.number));
                Ok(true)
            })?
        };
        let mut array = Array::default();
        page.iter().flat_map(|records| records.to_json()).for_each(|record| array.push(record));
        Ok((array.finish(), chunk.start..chunk.end.min(stored.end)))
    }

    /// Returns the records in a range and subtracts their weight from `bytes_left`, or returns
    /// `None` if they do not fit. A block that does not decode never fits, so it fails only the
    /// page that starts with it.
    fn weigh(
        &mut self,
        numbers: Range<u64>,
        bytes_left: &mut u64,
    ) -> Result<Option<Vec<Box<dyn Records>>>, RowsError> {
        let mut all = Vec::new();
        let flow = self.scan.for_each(numbers, |id| {
            let records = match self.filter.select(self.chain, id) {
                Err(RowsError::Undecodable { .. }) => return Ok(ControlFlow::Break(())),
                records => records?,
            };
            let Some(left) = bytes_left.checked_sub(records.weight()) else {
                return Ok(ControlFlow::Break(()));
            };
            all.extend((left < *bytes_left).then_some(records));
            *bytes_left = left;
            Ok::<_, RowsError>(ControlFlow::Continue(()))
        })?;
        Ok(flow.is_continue().then_some(all))
    }

    fn select(&mut self, id: &BlockRef) -> Result<Box<dyn Records>, RowsError> {
        self.scan.reach(id.number);
        self.filter.select(self.chain, id)
    }
}

impl From<InvalidFilter> for ApiError {
    fn from(error: InvalidFilter) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "INVALID_FILTER", error.to_string())
    }
}

impl From<RowsError> for ApiError {
    fn from(error: RowsError) -> Self {
        match error {
            RowsError::Store(error) => error.into(),
            // This is not a 5xx status, because clients would retry that for ever.
            RowsError::Undecodable { .. } => {
                Self::new(StatusCode::UNPROCESSABLE_ENTITY, "UNDECODABLE_BLOCK", error.to_string())
            }
            RowsError::WrongKind(_) | RowsError::TooMuch(_) => {
                Self::new(StatusCode::BAD_REQUEST, "INVALID_FILTER", error.to_string())
            }
        }
    }
}
