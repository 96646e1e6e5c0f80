//! Fetches the blocks that the chain lacks from a JSON-RPC or Firehose endpoint.

use std::ops::Range;

use super::in_range::{InRange, leave_out};
use crate::{
    block::{BlockRef, Header, MAX_NUMBER},
    chain::{Chain, Holding},
    ingest::{Endpoint, Event, IngestError, Origin, RemoteOptions, Sink, firehose, remote, rpc},
    progress::{Progress, Unit},
    ranges::{Ranges, half_open, overlap},
    store::{Direction, StoreError},
};

const HEADERS_AT_ONCE: usize = 1024;

enum History {
    Rpc(rpc::History),
    Firehose(Box<firehose::History>),
}

pub fn load(
    endpoint: &Endpoint,
    options: &RemoteOptions,
    chain: &Chain,
    progress: &Progress,
    sink: &mut InRange,
) -> Result<(), IngestError> {
    remote::block_on(sink.stop, async {
        let history = detect(endpoint, options, sink).await?;
        sink.feed.flush()?;
        // With no end given, a JSON-RPC backfill stops at the finalized block, if there is one.
        let (first, head, default_end) = match &history {
            History::Rpc(node) => (0, Some(node.head), Some(node.finalized.unwrap_or(node.head))),
            History::Firehose(endpoint) => (endpoint.first, endpoint.head, endpoint.head),
        };
        let end = Some(*sink.range.end()).filter(|last| *last < u64::MAX).or(default_end);
        let last = end.unwrap_or(MAX_NUMBER);
        if let Some(head) = head.filter(|head| last > *head) {
            let cause = format!("--range ends at {last}, above the endpoint's head ({head})");
            return Err(IngestError::Unfinished(endpoint.origin(), cause));
        }
        let start = Some(*sink.range.start()).filter(|start| *start > 0).unwrap_or(first);
        let numbers = half_open(&(start..=last));
        if numbers.is_empty() && last < first {
            let cause =
                format!("--range ends at {last}, below the endpoint's first block ({first})");
            return Err(IngestError::Unfinished(endpoint.origin(), cause));
        }
        if numbers.is_empty() {
            [first, last].into_iter().for_each(|number| leave_out(&mut sink.outside, number));
        }

        let needed = needed(chain, numbers)?;
        progress.begin(end.map(|_| needed.count()), Unit::Blocks);
        let mut sink = Counted { sink, progress, has_block: false };
        for numbers in needed.iter() {
            match &history {
                History::Rpc(node) => node.read(numbers, &mut sink).await?,
                History::Firehose(endpoint) => {
                    if endpoint.read(numbers, end.is_none(), &mut sink).await?.is_break() {
                        break;
                    }
                }
            }
        }
        if end.is_none() && !sink.has_block {
            let cause = format!("it has no live source, and no block from {start} on");
            return Err(IngestError::Unfinished(endpoint.origin(), cause));
        }
        Ok(())
    })
}

/// Finds out whether the endpoint speaks JSON-RPC or Firehose, by trying them in that order.
async fn detect(
    endpoint: &Endpoint,
    options: &RemoteOptions,
    sink: &mut InRange<'_>,
) -> Result<History, IngestError> {
    let as_rpc = match rpc::History::open(endpoint, options, sink).await {
        Err(IngestError::Remote(_, cause)) => cause,
        opened => return opened.map(History::Rpc),
    };
    match firehose::History::open(endpoint, options, &sink.range).await {
        Err(IngestError::Remote(origin, as_firehose)) => Err(IngestError::Unfinished(
            origin,
            format!("it answers neither as JSON-RPC ({as_rpc}) nor as Firehose ({as_firehose})"),
        )),
        opened => opened.map(|history| History::Firehose(Box::new(history))),
    }
}

/// Returns which of `numbers` must be fetched. Runs of blocks that are stored and intact are left
/// out, whether they are final or were left waiting by an interrupted backfill. The highest block
/// of each run is fetched again, which proves that the run is on the endpoint's chain.
fn needed(chain: &Chain, numbers: Range<u64>) -> Result<Ranges, StoreError> {
    let mut held = Ranges::default();
    let mut last = None::<BlockRef>;
    let mut note = |header: &Header| {
        let follows = last.as_ref().is_some_and(|last| *last == header.parent);
        last = (chain.holding(&header.id)? == Holding::Intact).then(|| header.id.clone());
        // A block proves its parent, which therefore need not be fetched.
        if follows && last.is_some() {
            held.insert(header.parent.number..header.number());
        }
        Ok::<_, StoreError>(())
    };
    for final_range in chain.state().meta.final_ranges() {
        let mut rest = overlap(&final_range, &numbers);
        while !rest.is_empty() {
            let page = chain.snapshot()?.blocks(rest.clone(), Direction::Up, HEADERS_AT_ONCE)?;
            rest.start = page.last().map_or(rest.end, |last| last.header.number() + 1);
            page.iter().try_for_each(|block| note(&block.header))?;
        }
    }
    for side_block in chain.snapshot()?.side_blocks(numbers.clone()) {
        let side_block = side_block?;
        if !side_block.is_linked() {
            note(&side_block.block.header)?;
        }
    }
    Ok(Ranges::from_iter([numbers]).without(&held))
}

struct Counted<'a, S> {
    sink: &'a mut S,
    progress: &'a Progress,
    has_block: bool,
}

impl<S: Sink> Sink for Counted<'_, S> {
    fn event(&mut self, origin: Origin, event: Event) -> Result<(), IngestError> {
        if matches!(event, Event::Block(..)) {
            self.progress.advance(1);
            self.has_block = true;
        }
        self.sink.event(origin, event)
    }
}
