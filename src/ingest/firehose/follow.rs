//! Keeps a chain equal to an endpoint's.
//!
//! Cursors are used only across reconnections. After a start the stream is opened at the stored
//! head, and further back until it meets the stored chain, which works with any endpoint.

use std::time::Duration;

use super::client::{Client, Step, Steps};
use crate::{
    block::{BlockRef, Header},
    chain::{Chain, Trust, WriteError},
    ingest::{
        Endpoint, Event, IngestError, RemoteOptions, SourceState,
        pipeline::Feed,
        remote::{self, Backoff},
        source::Stop,
    },
    wire::firehose::Request,
};

/// Undo steps are held for this long, so that they and the new branch make one reorg.
const UNDO_PATIENCE: Duration = Duration::from_millis(200);

/// An endpoint that repeats our blocks and then stays silent below our head has a shorter chain.
const ROLLBACK_PATIENCE: Duration = Duration::from_secs(3);

pub fn follow(
    endpoint: &Endpoint,
    options: &RemoteOptions,
    chain: &Chain,
    feed: &mut Feed,
    stop: &Stop,
) -> Result<(), IngestError> {
    remote::until_stopped(stop, async {
        let client = Client::new(endpoint, options)?;
        let (backoff, cursor) = Default::default();
        let from_block = options.from_block.unwrap_or(0);
        Follower { client: &client, chain, feed, from_block, backoff, cursor, back: 0 }.run().await
    })
}

struct Follower<'a> {
    client: &'a Client,
    chain: &'a Chain,
    feed: &'a mut Feed,
    from_block: u64,
    backoff: Backoff,
    cursor: String,
    /// How far below the head to start.
    back: u64,
}

impl Follower<'_> {
    async fn run(&mut self) -> Result<(), IngestError> {
        loop {
            let outcome = self.connect().await;
            self.feed.flush()?;
            match outcome {
                Err(trouble @ IngestError::Remote(..)) => {
                    self.backoff.ride_out(self.chain.name(), &self.feed.status, &trouble).await;
                }
                outcome => outcome?,
            }
        }
    }

    /// Returns `Ok` to be called again at once.
    async fn connect(&mut self) -> Result<(), IngestError> {
        let head = self.chain.state().tip.head().map(Header::number);
        let cursor = std::mem::take(&mut self.cursor);
        let start = match head.filter(|_| cursor.is_empty()) {
            // The endpoint may have gone back to a shorter chain meanwhile.
            Some(head) => head.min(self.client.probe().await?.0.number()).saturating_sub(self.back),
            None => self.from_block,
        };
        let request = Request { start_block_num: start as i64, cursor, ..Default::default() };
        let must_meet = request.cursor.is_empty() && head.is_some();
        // Any block that the primary has orphaned since we last heard from it is above this one.
        let unsettled = self.chain.state().tip.finalized().map_or(0, |block| block.number + 1);
        let opened =
            self.client.open(request.clone(), self.chain.is_replica().then_some(unsettled)).await;
        let Some(mut steps) = opened.inspect_err(|_| self.cursor = request.cursor)? else {
            return Ok(());
        };
        self.feed.status.set(SourceState::Running, None);
        let (mut undone, mut unmet_start) = (None, must_meet.then_some(start));
        let outcome = self.read(&mut steps, &mut unmet_start, &mut undone).await;
        undone.map_or(Ok(()), |block| self.push(Event::Head(block)))?;
        // A cursor is of use only once its stream has met the chain.
        if outcome.is_err() && unmet_start.is_none() {
            self.cursor = steps.cursor;
        }
        outcome
    }

    async fn read(
        &mut self,
        steps: &mut Steps<'_>,
        unmet_start: &mut Option<u64>,
        undone: &mut Option<BlockRef>,
    ) -> Result<(), IngestError> {
        let mut repeated = None;
        loop {
            let patience = match (&undone, &repeated) {
                (Some(_), _) => UNDO_PATIENCE,
                (_, Some(_)) => ROLLBACK_PATIENCE,
                _ => Duration::MAX,
            };
            let Ok(step) = tokio::time::timeout(patience, steps.next()).await else {
                let head = undone.take().or(repeated.take());
                head.map_or(Ok(()), |block| self.push(Event::Head(block)))?;
                continue;
            };
            let step = step?.ok_or_else(|| self.client.ended())?;
            steps.declared.drain(..).try_for_each(|event| self.push(event))?;
            self.backoff = Backoff::default();
            match step {
                Step::Undo(header) => (*undone, repeated) = (Some(header.parent), None),
                Step::Final(block) => self.push(Event::Final(block))?,
                Step::Orphan(header, None) => self.push(Event::Orphan(header))?,
                Step::Orphan(header, Some(payload)) => {
                    self.push(Event::Block(header, payload, Trust::Lost))?
                }
                Step::New { header, payload, is_final } => {
                    if let Some(start) = *unmet_start
                        && !self.meets(&header, start)?
                    {
                        return Ok(());
                    }
                    *unmet_start = None;
                    let tip = &self.chain.state().tip;
                    let open = tip.finalized().map_or(0, |it| it.number)
                        ..tip.head().map_or(0, Header::number);
                    (*undone, repeated) =
                        (None, open.contains(&header.number()).then(|| header.id.clone()));
                    let trust = if is_final { Trust::Final } else { Trust::Best };
                    self.push(Event::Block(header, payload, trust))?;
                }
            }
        }
    }

    /// Whether a stream's first block can be taken. If not, the next stream starts further back.
    fn meets(&mut self, header: &Header, start: u64) -> Result<bool, IngestError> {
        // Refusals of what was declared say more than anything below.
        self.feed.flush()?;
        let view = self.chain.view()?;
        // Where the endpoint is ahead of all that is stored, the chain reports the gap.
        let is_ahead = view.tip.head().is_some_and(|head| header.parent.number > head.number());
        // Borrowed blocks are final, and looking at one would make ingest wait for the archive.
        let is_borrowed = view.tip.borrowed.contains(header.number());
        if is_ahead
            || is_borrowed
            || view.is_linked(&header.id)?
            || view.is_linked(&header.parent)?
        {
            self.back = 0;
            return Ok(true);
        }
        let lowest = view.tip.stretches().last().map_or(0, |top| top.start);
        if header.number() + 1 < lowest {
            let number = header.number();
            return Err(self
                .client
                .endpoint
                .trouble(format_args!("it is at block {number}, below the stored chain")));
        }
        if start <= lowest {
            let foreign = WriteError::Foreign(header.id.clone());
            return Err(IngestError::Chain(self.client.endpoint.origin(), foreign));
        }
        self.back += self.back.max(1).min(start - lowest);
        Ok(false)
    }

    fn push(&mut self, event: Event) -> Result<(), IngestError> {
        self.feed.push(self.client.endpoint.origin(), event)
    }
}
