//! Fetches the blocks that the chain lacks from JSON-RPC nodes, Firehose endpoints and mirrors.

use std::sync::Arc;

use super::{
    detect::{Service, detect_all},
    in_range::{InRange, leave_out},
};
use crate::{
    block::MAX_NUMBER,
    chain::Chain,
    ingest::{Endpoint, Event, IngestError, Origin, RemoteOptions, Sink, firehose, remote, rpc},
    progress::{Progress, Unit},
    ranges::half_open,
};

enum History {
    Rpc(rpc::History),
    Firehose(Box<firehose::History>),
}

/// Loads from each endpoint in turn, except that the JSON-RPC nodes among them come last, and share
/// the work.
pub fn load(
    endpoints: &[Endpoint],
    options: &RemoteOptions,
    chain: &Arc<Chain>,
    progress: &Progress,
    sink: &mut InRange,
) -> Result<(), IngestError> {
    remote::block_on(sink.stop, async {
        let listed = &options.upstreams.settings.listed;
        let mut nodes = Vec::new();
        for (endpoint, service) in
            endpoints.iter().zip(detect_all(endpoints, options, &sink.range).await?)
        {
            if !matches!(service, Service::Node) {
                options.upstreams.forget(endpoint);
            }
            match service {
                Service::Node => nodes.push(endpoint),
                Service::Mirror(mirror) => mirror.load(chain, progress, sink).await?,
                Service::Firehose(history) => {
                    read(endpoint, &History::Firehose(history), chain, progress, sink).await?;
                }
            }
        }
        // Naming one of the chain's upstreams names them all.
        if nodes.iter().any(|node| listed.contains(node)) {
            nodes.extend(listed);
        }
        let unique = Endpoint::without_repeats(nodes.into_iter().cloned());
        let Some(first) = unique.first() else { return Ok(()) };
        let history = History::Rpc(rpc::History::open(&unique, options, chain, sink).await?);
        read(first, &history, chain, progress, sink).await
    })
}

async fn read(
    endpoint: &Endpoint,
    history: &History,
    chain: &Chain,
    progress: &Progress,
    sink: &mut InRange<'_>,
) -> Result<(), IngestError> {
    sink.feed.flush()?;
    // With no end given, a JSON-RPC backfill stops at the finalized block, if there is one.
    let (first, head, default_end) = match history {
        History::Rpc(node) => (0, Some(node.head), Some(node.finalized.unwrap_or(node.head))),
        History::Firehose(endpoint) => (endpoint.first, endpoint.head, endpoint.head),
    };
    let highest_failing = sink.failing.iter().next_back().map(|it| it.end - 1);
    let default_end =
        default_end.map(|end| highest_failing.min(head).map_or(end, |it| it.max(end)));
    let end = Some(*sink.range.end()).filter(|last| *last < u64::MAX).or(default_end);
    let last = end.unwrap_or(MAX_NUMBER);
    if let Some(head) = head.filter(|head| last > *head) {
        let cause = format!("--range ends at {last}, above the endpoint's head ({head})");
        return Err(IngestError::Unfinished(endpoint.origin(), cause));
    }
    let start = Some(*sink.range.start()).filter(|start| *start > 0).unwrap_or(first);
    let numbers = half_open(&(start..=last));
    if numbers.is_empty() && last < first {
        let cause = format!("--range ends at {last}, below the endpoint's first block ({first})");
        return Err(IngestError::Unfinished(endpoint.origin(), cause));
    }
    if numbers.is_empty() {
        [first, last].into_iter().for_each(|number| leave_out(&mut sink.outside, number));
    }

    let needed = sink.needed(chain, numbers)?;
    progress.begin(end.map(|_| needed.count()), Unit::Blocks);
    let mut sink = Counted { sink, progress, has_block: false };
    for numbers in needed.iter() {
        match history {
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
