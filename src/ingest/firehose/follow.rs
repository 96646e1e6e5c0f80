//! Keeps a chain equal to an endpoint's.
//!
//! Cursors are used only across reconnections. After a start the stream is opened at the stored
//! head, and further back until it meets the stored chain, which works with any endpoint.
//!
//! An endpoint that is below the stored head may be catching up, or may have gone back for good.
//! The head is lowered only once the endpoint has said that it is orphaned.

use std::time::Duration;

use super::{
    client::{Client, Failure, Step, Steps},
    probe::Latest,
};
use crate::{
    block::{BlockRef, Header},
    chain::{Chain, Trust, WriteError},
    ingest::{
        Endpoint, Event, IngestError, RemoteOptions, SourceState,
        pipeline::Feed,
        remote::{self, Backoff},
        stop::Stop,
    },
    wire::firehose::Request,
};

/// Undo steps are held for this long, so that they and the new branch make one reorg.
const UNDO_TIME_LIMIT: Duration = Duration::from_millis(200);
/// If an endpoint stays below the stored head for this long, it is asked whether it has orphaned
/// that head.
const LAG_TIME_LIMIT: Duration = Duration::from_millis(500);

pub fn follow(
    endpoint: &Endpoint,
    options: &RemoteOptions,
    chain: &Chain,
    feed: &mut Feed,
    stop: &Stop,
) -> Result<(), IngestError> {
    remote::until_stopped(stop, async {
        let client = &Client::new(endpoint, options)?;
        let from_block = options.from_block.unwrap_or(0);

        let mut follower = Follower {
            client,
            chain,
            feed,
            from_block,
            backoff: Backoff::default(),
            cursor: String::new(),
            back: 0,
            unreached: None,
            position: None,
            notice: None,
        };
        follower.run().await
    })
}

struct Follower<'a> {
    client: &'a Client,
    chain: &'a Chain,
    feed: &'a mut Feed,
    from_block: u64,
    backoff: Backoff,
    cursor: String,
    /// How many blocks below the head the next stream starts.
    back: u64,
    /// The stored head, for as long as the stream has not reached its height.
    unreached: Option<BlockRef>,
    /// The last block of the endpoint's chain that the stream has reported.
    position: Option<BlockRef>,
    /// A message for the status that says why a working source is bringing no blocks.
    notice: Option<String>,
}

impl Follower<'_> {
    async fn run(&mut self) -> Result<(), IngestError> {
        loop {
            let outcome = self.connect().await;
            self.feed.flush()?;
            let outcome = match outcome {
                Err(Failure::Silent) => self.check_silence().await,
                outcome => outcome,
            };
            match outcome.map_err(|failure| self.client.error(failure)) {
                Err(failure @ IngestError::Remote(..)) => {
                    self.backoff
                        .report_and_wait(self.chain.name(), &self.feed.status, &failure)
                        .await;
                }
                outcome => outcome?,
            }
        }
    }

    /// Finds out why a stream went silent. It is a failure if the endpoint has blocks that it did
    /// not send, but not if the chain is only quiet. The stream is opened again either way.
    async fn check_silence(&mut self) -> Result<(), Failure> {
        let recent = self.client.latest().await?.number();
        let head = self.chain.state().meta.head().map(Header::number);
        let next = self.position.as_ref().map(|block| block.number).or(head);
        let next = next.map_or(self.from_block, |number| number + 1);
        if recent < next {
            self.show_running();
            return Ok(());
        }
        let cause = format!("its stream went silent before block {next}, though it has {recent}");
        Err(self.client.endpoint.failure(cause).into())
    }

    /// Opens one stream and reads it. `Ok` means that the caller should connect again at once.
    async fn connect(&mut self) -> Result<(), Failure> {
        let mut request = Request::default();
        let mut unmet_start = None;
        if self.cursor.is_empty() {
            self.unreached = self.chain.state().meta.head().map(|head| head.id.clone());
            self.position = None;
            let start = self.start().await?;
            request.start_block_num = start as i64;
            unmet_start = self.unreached.is_some().then_some(start);
        }
        request.cursor.clone_from(&self.cursor);
        // Any block that the primary has orphaned since we last heard from it is above our final
        // block.
        let first_not_final =
            self.chain.state().meta.finalized().map_or(0, |block| block.number + 1);
        let opened =
            self.client.open(request, self.chain.is_replica().then_some(first_not_final)).await;
        let mut steps = match opened {
            Err(Failure::Invalid(_)) if !self.cursor.is_empty() => {
                self.cursor.clear();
                return Ok(());
            }
            opened => opened?,
        };
        self.show_running();
        let mut undone = None;
        let outcome = self.read(&mut steps, &mut unmet_start, &mut undone).await;
        undone.map_or(Ok(()), |block| self.push(Event::Head(block)))?;
        // A cursor is of use only once its stream has met the chain.
        let has_met = unmet_start.is_none() && self.position.is_some();
        let is_usable = has_met && !matches!(outcome, Err(Failure::Invalid(_)));
        self.cursor = if is_usable { steps.cursor } else { String::new() };
        outcome
    }

    /// The number at which a stream with no cursor starts.
    async fn start(&mut self) -> Result<u64, Failure> {
        let head = self.unreached.as_ref().map(|head| head.number);
        let wanted = head.unwrap_or(self.from_block);
        let latest = match self.client.latest_below(wanted).await {
            // The stream may work all the same.
            Err(Failure::Silent) => None,
            found => found?,
        };
        if head.is_some() {
            return Ok(latest.map_or(wanted, |latest| latest.number()).saturating_sub(self.back));
        }
        let theirs = match latest {
            Some(Latest::Head(number)) => number.to_string(),
            Some(Latest::Block(block)) if block.number() + 1 < wanted => {
                format!("{} or {}", block.number(), block.number() + 1)
            }
            _ => return Ok(wanted),
        };
        self.announce(format!(
            "--from-block {wanted} is above the endpoint's head, which is block {theirs}. The source \
             is waiting for it"
        ));
        Ok(wanted)
    }

    async fn read(
        &mut self,
        steps: &mut Steps<'_>,
        unmet_start: &mut Option<u64>,
        undone: &mut Option<BlockRef>,
    ) -> Result<(), Failure> {
        let mut has_asked = false;
        loop {
            let lags = self.unreached.is_some() && self.position.is_some() && !has_asked;
            let time_limit = match undone {
                Some(_) => UNDO_TIME_LIMIT,
                None if lags => LAG_TIME_LIMIT.min(self.client.timeout / 2),
                None => Duration::MAX,
            };
            let Ok(step) = tokio::time::timeout(time_limit, steps.next()).await else {
                match undone.take() {
                    Some(block) => self.push(Event::Head(block))?,
                    None => self.check_lag().await?,
                }
                has_asked = true;
                continue;
            };
            let step = step?.ok_or_else(|| self.client.ended())?;
            steps.declared.drain(..).try_for_each(|event| self.push(event))?;
            self.backoff = Backoff::default();
            has_asked = false;
            match step {
                Step::Undo(header) => {
                    *undone = self.unreached.is_none().then(|| header.parent.clone());
                    self.position = Some(header.parent);
                }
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
                    self.check_first(&header)?;
                    *unmet_start = None;
                    *undone = None;
                    self.take_block(header, payload, is_final)?;
                }
            }
        }
    }

    /// Fails if an empty chain's first block comes later than `--from-block`. Servers silently
    /// raise a start that is below their first block.
    fn check_first(&self, header: &Header) -> Result<(), IngestError> {
        let wanted = self.from_block;
        let missing = header.parent.number;
        let is_first = self.position.is_none() && self.chain.state().meta.head().is_none();
        if is_first && (1..=missing).contains(&wanted) && !header.is_genesis() {
            return Err(self.client.endpoint.failure(format_args!(
                "it does not have blocks {wanted}..{missing}. Raise --from-block to {}",
                header.number()
            )));
        }
        Ok(())
    }

    fn take_block(
        &mut self,
        header: Header,
        payload: Vec<u8>,
        is_final: bool,
    ) -> Result<(), IngestError> {
        self.position = Some(header.id.clone());
        self.unreached.take_if(|head| head.number <= header.number());
        let trust = match &self.unreached {
            _ if is_final => Trust::Final,
            // An endpoint that is catching up may pass through a fork that has since lost.
            Some(_) => Trust::Offered,
            None => Trust::Best,
        };
        if self.unreached.is_none() && self.notice.take().is_some() {
            self.show_running();
        }
        self.push(Event::Block(header, payload, trust))
    }

    /// Follows an endpoint that has gone back to a shorter chain, and waits for one that is behind.
    async fn check_lag(&mut self) -> Result<(), IngestError> {
        let Some((head, position)) = self.unreached.clone().zip(self.position.clone()) else {
            return Ok(());
        };
        let lib = self.chain.state().meta.finalized().unwrap_or(&position).min(&position).clone();
        if self.client.has_orphaned(&head, lib).await {
            self.unreached = None;
            self.notice = None;
            self.show_running();
            return self.push(Event::Head(position));
        }
        self.announce(format!(
            "the endpoint is at block {}, behind the stored head, {}. The source is waiting for it",
            position.number, head.number
        ));
        Ok(())
    }

    /// Shows why the source is waiting. Of several notices in a row, the log gets only the first,
    /// and the status shows the latest.
    fn announce(&mut self, notice: String) {
        let notice = format!("{}{notice}", self.client.endpoint.origin());
        if self.notice.is_none() {
            tracing::warn!(chain = self.chain.name(), "{notice}");
        }
        self.notice = Some(notice);
        self.show_running();
    }

    fn show_running(&self) {
        self.feed.status.set(SourceState::Running, self.notice.clone());
    }

    /// Whether a stream's first block meets the stored chain and can be taken. If not, the next
    /// stream starts further back.
    fn meets(&mut self, header: &Header, start: u64) -> Result<bool, IngestError> {
        // Flush first: if the chain refuses the declared type or id, that is the better error.
        self.feed.flush()?;
        let snapshot = self.chain.snapshot()?;
        // Where the endpoint is ahead of all that is stored, the chain reports the gap.
        let is_ahead =
            snapshot.meta.head().is_some_and(|head| header.parent.number > head.number());
        // Archive-only blocks are final, and reading one would make ingest wait for the archive.
        let is_archive_only = snapshot.meta.archive_only.contains(header.number());
        if is_ahead
            || is_archive_only
            || snapshot.is_linked(&header.id)?
            || snapshot.is_linked(&header.parent)?
        {
            self.back = 0;
            return Ok(true);
        }
        let lowest = snapshot.meta.contiguous_ranges().last().map_or(0, |top| top.start);
        if header.number() + 1 < lowest {
            let number = header.number();
            return Err(self
                .client
                .endpoint
                .failure(format_args!("it is at block {number}, below the stored chain")));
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
