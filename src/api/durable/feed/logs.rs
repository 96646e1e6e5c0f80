//! The pages of `accepted/logs` and `finalized/logs`. Everything here blocks.

use std::{ops::Range, sync::Arc};

use axum::http::StatusCode;
use serde::Serialize;

use super::{
    HeaderStep,
    chunking::{CHUNK_BYTES, aligned},
};
use crate::{
    api::ApiError,
    archive::Prefetcher,
    block::{BlockRef, Header},
    chain::{Chain, ChainSnapshot, SkipIndex},
    kinds::evm::{
        Rows, RowsError,
        filter::{InvalidFilter, LogQuery, MatchedLogs},
        index::SegmentSkipIndex,
        rows,
    },
    store::{
        Direction, StoreError,
        kv::{JournalEntry, StepKind},
    },
};

/// A finalized page covers at most 2^14 numbers, which bounds a request's work. It places chunk
/// boundaries, so it must never change.
pub const WINDOW_BITS: u32 = 14;
const HEADERS_AT_ONCE: usize = 64;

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

/// An undo step that also names its block as that block's logs do.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Undo {
    #[serde(flatten)]
    step: HeaderStep,
    block_number: String,
    block_hash: String,
}

impl Undo {
    fn of(header: Header) -> Self {
        let digits = header.id.hash.as_str().trim_start_matches("0x").to_ascii_lowercase();
        let block_number = format!("{:#x}", header.number());
        let block_hash = format!("0x{digits}");
        Self { step: HeaderStep::new(StepKind::Undo, header), block_number, block_hash }
    }
}

pub struct Scan<'a> {
    chain: &'a Chain,
    snapshot: &'a ChainSnapshot<'a>,
    query: &'a LogQuery,
    skip_index: Option<SegmentSkipIndex>,
    /// For when there is no skip index to do it.
    ahead: Prefetcher,
    /// The last question to the skip index, which may look far ahead, and its answer.
    asked: (u64, Range<u64>),
}

impl<'a> Scan<'a> {
    pub fn new(
        chain: &'a Arc<Chain>,
        snapshot: &'a ChainSnapshot<'a>,
        query: &'a LogQuery,
    ) -> Self {
        let ahead = chain.prefetcher(rows::HEADS | rows::LOGS, u64::MAX);
        Self {
            chain,
            snapshot,
            query,
            skip_index: SegmentSkipIndex::new(chain, query.index_query(), None, &ahead),
            ahead,
            asked: (0, 0..0),
        }
    }

    /// The page for the first of these entries, and how many it covers.
    pub fn accepted(&mut self, entries: Vec<JournalEntry>) -> Result<(Vec<u8>, u64), RowsError> {
        let mut array = Array::default();
        let mut weight = 0;
        let mut covered = 0;
        for JournalEntry { kind, header, .. } in entries {
            if kind == StepKind::Undo {
                array.push(Undo::of(header));
            } else if kind == StepKind::New && self.may_match(&header.id)? {
                let logs = match self.logs(&header.id) {
                    Err(RowsError::Undecodable { .. }) if covered > 0 => break,
                    // Its undo follows, so a reader loses nothing by it.
                    Err(RowsError::Undecodable { .. })
                        if !self.snapshot.is_canonical(&header.id)? =>
                    {
                        MatchedLogs::default()
                    }
                    logs => logs?,
                };
                weight += logs.weight();
                if weight > CHUNK_BYTES && covered > 0 {
                    break;
                }
                logs.to_json().for_each(|log| array.push(log));
            }
            covered += 1;
        }
        Ok((array.finish(), covered))
    }

    /// The page from a block on, and the range of its chunk. `contiguous_range` holds the final blocks that
    /// are stored around it.
    ///
    /// A chunk is the largest aligned range, a power of two long, whose logs fit. So it grows by
    /// doubling, and weighs each new half, which lies either before the page or after it.
    pub fn finalized(
        &mut self,
        first: &BlockRef,
        contiguous_range: &Range<u64>,
    ) -> Result<(Vec<u8>, Range<u64>), RowsError> {
        let end = contiguous_range.end;
        let aligned = |bits| aligned(first.number, bits);
        let mut page = vec![self.logs(first)?];
        let mut room = CHUNK_BYTES.saturating_sub(page[0].weight());
        let mut chunk = aligned(0);

        // Readers at the tail are spared looking back.
        let is_near = end <= aligned(WINDOW_BITS).end;
        if is_near && let Some(rest) = self.weigh(chunk.end..end, &mut { room })? {
            page.extend(rest);
            chunk.end = end;
        } else {
            for wider in (1..=WINDOW_BITS).map(aligned) {
                let is_ahead = wider.start == chunk.start;
                let half = if is_ahead {
                    chunk.end..wider.end.min(end)
                } else {
                    wider.start.max(contiguous_range.start)..chunk.start
                };
                let Some(logs) = self.weigh(half, &mut room)? else { break };
                page.extend(logs.into_iter().filter(|_| is_ahead));
                chunk = wider.start..wider.end.min(end);
            }
        }
        let mut array = Array::default();
        page.iter().flat_map(MatchedLogs::to_json).for_each(|log| array.push(log));
        Ok((array.finish(), chunk))
    }

    /// The logs in a range, if they fit. A block that does not decode never fits, so it fails only
    /// the page that starts with it.
    fn weigh(
        &mut self,
        mut numbers: Range<u64>,
        room: &mut u64,
    ) -> Result<Option<Vec<MatchedLogs>>, RowsError> {
        let mut all = Vec::new();
        while !numbers.is_empty() {
            let wanted = self.wanted(numbers.start)?;
            let wanted = wanted.start.min(numbers.end)..wanted.end.min(numbers.end);
            let blocks = self.snapshot.blocks(wanted.clone(), Direction::Up, HEADERS_AT_ONCE)?;
            numbers.start =
                blocks.get(HEADERS_AT_ONCE - 1).map_or(wanted.end, |last| last.header.number() + 1);
            for block in blocks {
                let logs = match self.logs(&block.header.id) {
                    Err(RowsError::Undecodable { .. }) => return Ok(None),
                    logs => logs?,
                };
                let Some(left) = room.checked_sub(logs.weight()) else { return Ok(None) };
                all.extend((left < *room).then_some(logs));
                *room = left;
            }
        }
        Ok(Some(all))
    }

    fn wanted(&mut self, from: u64) -> Result<Range<u64>, StoreError> {
        let Some(skip_index) = &mut self.skip_index else { return Ok(from..u64::MAX) };
        if !(self.asked.0..self.asked.1.end).contains(&from) {
            self.asked = (from, skip_index.wanted(self.snapshot, from)?);
        }
        Ok(self.asked.1.start.max(from)..self.asked.1.end)
    }

    /// The index knows nothing of orphans.
    fn may_match(&mut self, id: &BlockRef) -> Result<bool, StoreError> {
        Ok(self.wanted(id.number)?.contains(&id.number) || !self.snapshot.is_canonical(id)?)
    }

    fn logs(&mut self, id: &BlockRef) -> Result<MatchedLogs, RowsError> {
        match &mut self.skip_index {
            Some(skip_index) => skip_index.reach(id.number),
            None => self.ahead.reach(id.number),
        }
        self.query.select(&Rows::stored(self.chain, id)?)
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
            // Not a 5xx, which clients would retry for ever.
            RowsError::Undecodable { .. } => {
                Self::new(StatusCode::UNPROCESSABLE_ENTITY, "UNDECODABLE_BLOCK", error.to_string())
            }
            RowsError::NotEvm | RowsError::TooMuch(_) => {
                Self::new(StatusCode::BAD_REQUEST, "INVALID_FILTER", error.to_string())
            }
        }
    }
}
