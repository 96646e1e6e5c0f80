//! An endpoint's history as the input of a backfill.
//!
//! A server with no live source has no head to ask for, and goes silent where its files end. It
//! also goes silent where one file is missing, so silence counts as the end only if nothing comes
//! from further on either.

use std::ops::{ControlFlow, Range, RangeInclusive};

use futures_util::future::join_all;

use super::{
    client::{Client, Failure, Step},
    probe::Latest,
};
use crate::{
    block::{Header, MAX_NUMBER},
    chain::Trust,
    clock::Clock,
    ingest::{Endpoint, Event, IngestError, RemoteOptions, Sink, remote::Backoff},
    wire::firehose::Request,
};

/// A backfill gives up after this many silent streams in a row.
const MAX_SILENCES: u32 = 3;
/// How far beyond a silence blocks are looked for.
const LOOK_AHEAD: [u64; 5] = [0, 100, 1_000, 10_000, 100_000];

pub struct History {
    client: Client,
    /// The number of the endpoint's first block. It may be left at 0 if the range has its own
    /// start.
    pub first: u64,
    /// The number of the endpoint's head, or `None` if it has no live source.
    pub head: Option<u64>,
    /// The last irreversible number that came with the endpoint's latest block. Most servers also
    /// mark each final block.
    lib: u64,
    /// When the backfill began, in Unix milliseconds. Blocks made after that are not history.
    opened_at: u64,
}

/// How far the reading of a range has come.
struct Reading {
    numbers: Range<u64>,
    cursor: String,
    /// Whether the range ends wherever the endpoint's blocks do.
    is_open_ended: bool,
}

impl History {
    pub(in crate::ingest) async fn open(
        endpoint: &Endpoint,
        options: &RemoteOptions,
        range: &RangeInclusive<u64>,
    ) -> Result<Self, IngestError> {
        let client = Client::new(endpoint, options)?;
        let opened_at = Clock::system().now();
        let mut history = Self { client, first: 0, head: None, lib: 0, opened_at };
        match history.survey(range).await {
            Ok(()) => Ok(history),
            Err(failure) => Err(history.client.error(failure)),
        }
    }

    async fn survey(&mut self, range: &RangeInclusive<u64>) -> Result<(), Failure> {
        let latest = self.client.latest().await?;
        let may_be_first = matches!(&latest, Latest::Block(block) if block.number() < *range.end());
        let mut first = None;
        if *range.start() == 0 || may_be_first {
            self.first = first.insert(self.client.first_block().await?).number();
        }
        let mut latest = match latest {
            Latest::Head(head) => {
                self.head = Some(head);
                return Ok(());
            }
            Latest::Block(block) if first.is_some_and(|first| first.id == block.id) => {
                return Ok(());
            }
            Latest::Block(block) => block,
        };
        // `latest` may be the block before the head, so look for one more. Wait longer for it if
        // the range explicitly asks for it.
        let is_asked = *range.end() > latest.number() && *range.end() < u64::MAX;
        let time_limit = self.client.timeout / if is_asked { 1 } else { 10 };
        if *range.end() > latest.number()
            && let Ok(Ok(Some(next))) =
                tokio::time::timeout(time_limit, self.client.block_from(latest.number() + 1)).await
        {
            latest = next;
        }
        self.head = Some(latest.number());
        self.lib = latest.valid_lib();
        Ok(())
    }

    /// Sends the blocks with these numbers to `sink`. Returns `Break` if the range is open-ended
    /// and the endpoint's blocks have ended within it.
    pub(in crate::ingest) async fn read(
        &self,
        numbers: Range<u64>,
        is_open_ended: bool,
        sink: &mut impl Sink,
    ) -> Result<ControlFlow<()>, IngestError> {
        let mut reading = Reading { numbers, cursor: String::new(), is_open_ended };
        let mut backoff = Backoff::default();
        let mut silences = 0;
        loop {
            let start = reading.numbers.start;
            let had_cursor = !reading.cursor.is_empty();
            let failure = match self.read_on(&mut reading, sink).await {
                Ok(flow) => return Ok(flow),
                Err(failure) => failure,
            };
            let next = reading.numbers.start;
            if next > start {
                backoff = Backoff::default();
                silences = 0;
            }
            match failure {
                Failure::Silent => {
                    let origin = self.client.endpoint.origin();
                    let mut cause = format!("it has gone silent at block {next}");
                    if is_open_ended {
                        match self.block_beyond(next).await {
                            Ok(Some(number)) => cause += &format!(", though it has block {number}"),
                            Ok(None) => {
                                tracing::info!(
                                    "{origin}it has no live source, and no block {next}"
                                );
                                return Ok(ControlFlow::Break(()));
                            }
                            Err(error) => backoff.wait_or_give_up(error).await?,
                        }
                    }
                    silences += 1;
                    if silences == MAX_SILENCES {
                        return Err(self.unfinished(format!(
                            "{cause}. Its blocks may end there, or one of its files may be missing"
                        )));
                    }
                    tracing::warn!("{origin}{cause}; connecting again");
                }
                Failure::Invalid(_) if had_cursor => reading.cursor.clear(),
                Failure::Invalid(IngestError::Remote(_, cause))
                | Failure::Missing(IngestError::Remote(_, cause)) => {
                    return Err(self.unfinished(cause));
                }
                failure => backoff.wait_or_give_up(self.client.error(failure)).await?,
            }
        }
    }

    async fn read_on(
        &self,
        reading: &mut Reading,
        sink: &mut impl Sink,
    ) -> Result<ControlFlow<()>, Failure> {
        let Reading { numbers, cursor, is_open_ended } = reading;
        let request = Request {
            start_block_num: numbers.start as i64,
            stop_block_num: if numbers.end > MAX_NUMBER { 0 } else { numbers.end - 1 },
            cursor: cursor.clone(),
            ..Default::default()
        };
        let mut steps = self.client.open(request, None).await?;
        // A stop of 0 means never, so the end is watched for here too.
        while !numbers.is_empty() {
            let step = steps.next().await?;
            cursor.clone_from(&steps.cursor);
            let origin = || self.client.endpoint.origin();
            steps.declared.drain(..).try_for_each(|event| sink.event(origin(), event))?;
            match step {
                None => return self.check_end(numbers).await.map(ControlFlow::Continue),
                Some(Step::New { header, payload, is_final }) => {
                    self.check_next(&header, numbers)?;
                    numbers.start = header.number() + 1;
                    let is_recent = header.timestamp_millis() > self.opened_at;
                    let is_final = is_final || header.number() <= self.lib;
                    let trust = if is_final { Trust::Final } else { Trust::Offered };
                    sink.event(origin(), Event::Block(header, payload, trust))?;
                    // Files that keep coming must not keep the backfill going for ever.
                    if *is_open_ended && is_recent {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                Some(Step::Undo(_) | Step::Orphan(..) | Step::Final(_)) => {}
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Fails if blocks of the range are missing before this one. Servers silently raise a start
    /// that is below their first block.
    fn check_next(&self, header: &Header, numbers: &Range<u64>) -> Result<(), IngestError> {
        if header.is_genesis() || header.parent.number < numbers.start {
            return Ok(());
        }
        let first = numbers.start;
        let last = header.parent.number.min(numbers.end - 1);
        Err(self.unfinished(format!(
            "it does not have blocks {first}..{last}. Its next block is {}",
            header.number()
        )))
    }

    /// Checks a stream that ended early. That is right only if the chain skips the remaining
    /// numbers.
    async fn check_end(&self, rest: &Range<u64>) -> Result<(), Failure> {
        let next = self.client.block_from(rest.start).await?.ok_or(Failure::Silent)?;
        self.check_next(&next, rest)?;
        if next.number() < rest.end {
            let cause = format!("the stream ended before block {}", next.number());
            return Err(self.client.endpoint.failure(cause).into());
        }
        Ok(())
    }

    /// The number of some block that the endpoint has at or above this one.
    async fn block_beyond(&self, number: u64) -> Result<Option<u64>, IngestError> {
        let looks = LOOK_AHEAD.map(|distance| self.client.block_from(number + distance));
        for found in join_all(looks).await {
            match found {
                Ok(Some(header)) => return Ok(Some(header.number())),
                Ok(None) | Err(Failure::Silent) => {}
                Err(failure) => return Err(self.client.error(failure)),
            }
        }
        Ok(None)
    }

    fn unfinished(&self, cause: String) -> IngestError {
        IngestError::Unfinished(self.client.endpoint.origin(), cause)
    }
}
