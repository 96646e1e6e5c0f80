//! Serves `accepted/headers` and `accepted/logs` from a chain's journal. An offset is the id of
//! one of the journal's timelines, and a sequence number.

use std::sync::Arc;

use tokio::sync::watch;

use super::{
    Feed, FeedId, Page, Start, Tail, bad_offset, check_beyond, gone, no_last_bytes, records::Pages,
    step,
};
use crate::{
    api::ApiError,
    chain::kind::RecordFilter,
    chain::{Chain, ChainSnapshot, ChainState},
    store::{
        ReadPool,
        kv::{Sequence, Timelines},
    },
    streams::{ContentType, Offset},
};

/// A page never crosses a multiple of this, so readers who start at different offsets soon ask for
/// the same pages.
const CHUNK_STEPS: u64 = 1000;

pub struct JournalFeed {
    chain: Arc<Chain>,
    changes: watch::Receiver<Arc<ChainState>>,
    /// If this is set, the stream carries the records that it matches instead of headers.
    filter: Option<Arc<dyn RecordFilter>>,
    journal_id: u64,
    timelines: Arc<Timelines>,
    start: u64,
    end: u64,
}

impl JournalFeed {
    pub fn new(chain: Arc<Chain>, filter: Option<Arc<dyn RecordFilter>>) -> Self {
        Self {
            changes: chain.subscribe(),
            journal_id: chain.state().record.journal_id,
            timelines: Arc::default(),
            start: chain.state().meta.coverage.journal_start.0,
            chain,
            filter,
            end: 0,
        }
    }

    fn offset(&self, sequence: u64) -> Offset {
        let high = self.timelines.id_before(sequence).unwrap_or(self.journal_id);
        if sequence == 0 { Offset::ZERO } else { Offset { high, low: sequence } }
    }
}

impl Feed for JournalFeed {
    const NEAR: u64 = 128;

    fn id(&self) -> FeedId {
        FeedId::Chain(
            self.journal_id,
            0,
            self.filter.as_deref().map(RecordFilter::digest),
            self.start,
        )
    }

    fn content_type(&self) -> ContentType<'_> {
        ContentType(ContentType::JSON)
    }

    fn progress(offset: Offset) -> u64 {
        offset.low
    }

    fn tail(&mut self) -> Result<Tail, ApiError> {
        let state = self.changes.borrow_and_update().clone();
        self.end = state.meta.extent.journal_end.0;
        self.timelines = state.journal_timelines.clone();
        Ok(Tail { offset: self.offset(self.end), closed: false })
    }

    async fn changed(&mut self) {
        // The sender lives in the chain, so the channel cannot be closed.
        let _ = self.changes.changed().await;
    }

    fn check_tail(&self) -> Result<(), ApiError> {
        check_beyond(&self.chain, self.chain.state().meta.head().map(|head| &head.id))
    }

    async fn locate(&self, start: Start) -> Result<Offset, ApiError> {
        match start {
            Start::Beginning | Start::Offset(Offset::ZERO) => Ok(self.offset(self.start)),
            Start::Offset(offset) if offset != self.offset(offset.low) => Err(bad_offset(
                "the offset is from another node or another stream, or was lost in a restore",
            )),
            Start::Offset(offset) if offset.low > self.end => {
                Err(bad_offset("the offset is past the end of the stream"))
            }
            Start::Offset(offset) => Ok(offset),
            Start::LastBytes(_) => Err(no_last_bytes()),
            Start::Block(number) => {
                let chain = self.chain.clone();
                Ok(self.offset(
                    chain.read_pool_at(number).run(move || announcement(&chain, number)).await?.0,
                ))
            }
        }
    }

    /// Only a filter reads blocks, which may be evicted. An offset does not name its block, but
    /// every block has a journal entry, so the number of entries after it bounds how old the block
    /// is.
    fn read_pool(&self, start: Offset, usual: ReadPool) -> ReadPool {
        let steps = self.end.saturating_sub(start.low);
        if self.filter.is_some() {
            self.chain.read_pool_for_latest(steps + 1, usual)
        } else {
            usual
        }
    }

    async fn load(&self, start: Offset, read_pool: ReadPool) -> Result<Page, ApiError> {
        let chain = self.chain.clone();
        let end = self.end.min((start.low + 1).next_multiple_of(CHUNK_STEPS));
        let filter = self.filter.clone();
        let page = read_pool.run(move || {
            let snapshot = chain.snapshot()?;
            let entries = snapshot.journal(Sequence(start.low)..Sequence(end))?;
            let count = entries.len() as u64;
            if count == 0 {
                return Err(broken_off(&chain, &snapshot));
            }
            Ok::<_, ApiError>(match filter {
                Some(filter) => Pages::new(&chain, &snapshot, &*filter).accepted(entries)?,
                None => (
                    step::to_array(entries.into_iter().map(|entry| (entry.kind, entry.header))),
                    count,
                ),
            })
        });
        let (body, covered) = page.await?;
        let next = start.low + covered;
        Ok(Page { body, next: self.offset(next), settled: next < self.end })
    }
}

/// Returns the error for an offset whose next entries are no longer in the journal.
fn broken_off(chain: &Chain, snapshot: &ChainSnapshot) -> ApiError {
    let cause = match snapshot.meta.coverage.holes.last() {
        Some(hole) => chain.state().missing(hole.numbers()).to_string(),
        None => "the steps that follow were dropped, or their blocks were backfilled".to_owned(),
    };
    gone(format!("the journal breaks off here, and starts again at offset -1: {cause}"))
}

/// Returns the sequence of the journal entry that announced the first canonical block at or above
/// `number`. For the head's child, that is the end of the journal.
fn announcement(chain: &Chain, number: u64) -> Result<Sequence, ApiError> {
    let snapshot = chain.snapshot()?;
    snapshot.check_start(number).map_err(|error| gone(error.to_string()))?;
    match (snapshot.canonical_from(number)?, snapshot.meta.head()) {
        (Some(found), _) => found.announced.ok_or_else(|| {
            gone(format!(
                "block {number} was backfilled, and is not in the journal. Read finalized/headers"
            ))
        }),
        (None, Some(head)) if number == head.number() + 1 => Ok(snapshot.meta.extent.journal_end),
        (None, None) if number == 0 => Ok(Sequence(0)),
        (None, _) => Err(bad_offset(format!("from_block {number} is beyond the head's child"))),
    }
}
