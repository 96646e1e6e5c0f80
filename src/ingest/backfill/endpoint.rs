//! Fetches the blocks that the chain lacks from JSON-RPC nodes, Firehose endpoints and mirrors.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{
    in_range::{InRange, leave_out},
    mirror::Mirror,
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

/// Loads from each endpoint in turn, except that all the JSON-RPC nodes among them share the work.
pub fn load(
    endpoints: &[Endpoint],
    options: &RemoteOptions,
    chain: &Arc<Chain>,
    progress: &Progress,
    sink: &mut InRange,
) -> Result<(), IngestError> {
    remote::block_on(sink.stop, async {
        let listed = &options.upstreams.settings.listed;
        let found = join_all(endpoints.iter().map(|it| detect(it, options, &sink.range))).await;
        let has_node = found.iter().any(|it| matches!(it, Ok(Kind::Rpc)));
        let mut nodes = Vec::new();
        let mut others = Vec::new();
        for (endpoint, found) in endpoints.iter().zip(found) {
            match found {
                Err(error) if !has_node => return Err(error),
                // It may be a node that is down for now.
                Ok(Kind::Rpc) | Err(IngestError::Remote(..)) => nodes.push(endpoint),
                found => {
                    options.upstreams.forget(endpoint);
                    others.push((endpoint, found?));
                }
            }
        }
        for (endpoint, kind) in others {
            match kind {
                Kind::Mirror(mirror) => mirror.load(chain, progress, sink).await?,
                Kind::Firehose(history) => {
                    read(endpoint, &History::Firehose(history), chain, progress, sink).await?;
                }
                Kind::Rpc => {}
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

enum Kind {
    Rpc,
    Mirror(Box<Mirror>),
    Firehose(Box<firehose::History>),
}

/// Finds out whether the endpoint is a JSON-RPC node, a mirror or a Firehose endpoint, by trying
/// them in that order.
async fn detect(
    endpoint: &Endpoint,
    options: &RemoteOptions,
    range: &std::ops::RangeInclusive<u64>,
) -> Result<Kind, IngestError> {
    if options.upstreams.settings.listed.contains(endpoint) || !endpoint.is_http() {
        return Ok(Kind::Rpc);
    }
    let as_mirror =
        async || Mirror::open(endpoint, options).await.map(|it| Kind::Mirror(it.into()));
    if Mirror::is_file(endpoint) {
        return as_mirror().await;
    }
    let as_rpc = match rpc::History::probe(endpoint, options).await {
        Err(IngestError::Remote(_, cause)) => cause,
        probed => return probed.map(|()| Kind::Rpc),
    };
    let as_mirror = match as_mirror().await {
        Err(IngestError::Remote(_, cause)) => cause,
        opened => return opened,
    };
    match firehose::History::open(endpoint, options, range).await {
        Err(IngestError::Remote(origin, as_firehose)) => Err(IngestError::Remote(
            origin,
            format!(
                "it answers neither as JSON-RPC ({as_rpc}) nor as Firehose ({as_firehose}), and is no \
                 mirror of era files ({as_mirror})"
            ),
        )),
        opened => opened.map(|history| Kind::Firehose(Box::new(history))),
    }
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
