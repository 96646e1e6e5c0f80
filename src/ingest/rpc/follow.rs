//! Keeps a chain equal to a node's, by polling it.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::TryStreamExt;
use xxhash_rust::xxh3::xxh3_64;

use super::fetch::{Node, tag};
use crate::{
    block::BlockRef,
    chain::{Chain, Trust, WriteError},
    ingest::{
        Endpoint, Event, IngestError, RemoteOptions, SourceState,
        pipeline::Feed,
        remote::{self, Backoff},
        stop::Stop,
    },
    kinds::evm,
};

/// A node that is behind looks just like one that has rolled back. A rollback is believed only once
/// every poll has shown it for this long, and for `BEHIND_POLLS` polls.
const BEHIND_TIME: Duration = Duration::from_secs(3);
const BEHIND_POLLS: u32 = 4;
/// While the head does not move, the finalized block is asked for this often.
const FINALITY_PERIOD: Duration = Duration::from_secs(5);
/// A lagging node may give a stale fork for a number that is final elsewhere, so while catching up
/// finality stays this far behind, until the finalized block itself is met. With no finality, an
/// empty chain starts this far back, because no reorg can go below its first block.
const STALE_DEPTH: u64 = 64;
/// The head and finality are asked for again after this many blocks.
const BLOCKS_PER_STEP: u64 = 10_000;

pub fn follow(
    endpoint: &Endpoint,
    options: &RemoteOptions,
    chain: &Chain,
    feed: &mut Feed,
    stop: &Stop,
) -> Result<(), IngestError> {
    let node = Node::new(endpoint, options)?;

    let mut follower = Follower {
        node,
        options,
        chain,
        feed,
        is_identified: false,
        finalized: None,
        behind: None,
        pending_block: None,
        waiting_for_start: None,
    };
    remote::until_stopped(stop, follower.run())
}

/// What the node said when it was asked for its finalized block.
struct FinalityAnswer {
    block: Option<BlockRef>,
    asked_at: Instant,
}

/// Since when, and for how many polls in a row, the node has seemed to be behind.
struct Behind {
    since: Instant,
    polls: u32,
}

struct Follower<'a> {
    node: Arc<Node>,
    options: &'a RemoteOptions,
    chain: &'a Chain,
    feed: &'a mut Feed,
    /// Whether the payload type and the node's chain id have been declared since the last failure.
    is_identified: bool,
    /// The node's last answer about finality.
    finalized: Option<FinalityAnswer>,
    /// This is set while the node's chain seems to be behind ours.
    behind: Option<Behind>,
    /// A hash of the last pending block.
    pending_block: Option<u64>,
    /// Why an empty chain has no blocks yet, if the node has not reached `--from-block`.
    waiting_for_start: Option<String>,
}

impl Follower<'_> {
    async fn run(&mut self) -> Result<(), IngestError> {
        let mut backoff = Backoff::default();
        loop {
            let before = self.head();
            let outcome = self.step().await;
            self.feed.flush()?;
            let has_moved = self.head() != before;
            match outcome {
                // Blocks keep coming, so this was one bad answer among good ones.
                Err(IngestError::Remote(..)) if has_moved => backoff = Backoff::default(),
                Err(failure @ IngestError::Remote(..)) => {
                    // Whatever answers next may be another node.
                    self.is_identified = false;
                    self.pending_block = None;
                    self.push(Event::Disconnected)?;
                    backoff.report_and_wait(self.chain.name(), &self.feed.status, &failure).await;
                }
                Err(error) => return Err(error),
                Ok(()) => {
                    backoff = Backoff::default();
                    self.feed.status.set(SourceState::Running, self.waiting_for_start.clone());
                    if !has_moved {
                        tokio::time::sleep(self.options.poll_interval).await;
                    }
                }
            }
        }
    }

    fn head(&self) -> Option<BlockRef> {
        self.chain.state().meta.head().map(|head| head.id.clone())
    }

    fn push(&mut self, event: Event) -> Result<(), IngestError> {
        self.feed.push(self.node.client.endpoint.origin(), event)
    }

    async fn identify(&mut self) -> Result<(), IngestError> {
        let chain_id = self.node.chain_id().await?;
        self.push(Event::Declare { payload_type: evm::PAYLOAD_TYPE.to_owned(), simulated: false })?;
        self.push(Event::ChainId(chain_id))?;
        self.is_identified = true;
        self.feed.flush()
    }

    async fn step(&mut self) -> Result<(), IngestError> {
        if !self.is_identified {
            self.identify().await?;
        }
        let latest = self.node.position("latest").await?;
        let head = self.head();
        let is_level = head.as_ref() == Some(&latest);
        if !is_level
            || self.finalized.as_ref().is_none_or(|it| it.asked_at.elapsed() > FINALITY_PERIOD)
        {
            let finalized = self.node.finalized(&latest).await?;
            if finalized.is_none() && self.finalized.is_none() {
                let chain = self.chain.name();
                tracing::warn!(chain, "the node has no finalized block. Set --finality-depth");
            }
            self.finalized = Some(FinalityAnswer { block: finalized, asked_at: Instant::now() });
        }
        let finalized = self.finalized.as_ref().and_then(|answer| answer.block.clone());

        let start =
            self.options.from_block.filter(|start| head.is_none() && *start > latest.number);
        let waiting = start.map(|start| {
            let head = latest.number;
            format!("--from-block {start} is above the node's head, {head}. Waiting for that block")
        });
        if let (Some(cause), None) = (&waiting, &self.waiting_for_start) {
            tracing::warn!(chain = self.chain.name(), "{cause}");
        }
        self.waiting_for_start = waiting;

        let behind = self.behind.take();
        match head {
            None => {
                let start = self.options.from_block.or(finalized.as_ref().map(|f| f.number));
                self.catch_up(
                    start.unwrap_or(latest.number.saturating_sub(STALE_DEPTH)),
                    None,
                    &latest,
                    &finalized,
                )
                .await?;
            }
            Some(_) if is_level => self.offer_pending().await?,
            Some(head) => {
                let extends = latest.number > head.number
                    && self.catch_up(head.number + 1, Some(&head), &latest, &finalized).await?;
                if !extends {
                    return self.reconcile(&head, &latest, behind).await;
                }
            }
        }
        finalized.map_or(Ok(()), |block| self.push(Event::Final(block)))
    }

    /// Stores the node's blocks from `start` on, for as long as each is the child of the last.
    /// Returns whether the first was.
    async fn catch_up(
        &mut self,
        start: u64,
        parent: Option<&BlockRef>,
        latest: &BlockRef,
        finalized: &Option<BlockRef>,
    ) -> Result<bool, IngestError> {
        let mut lib = self.chain.state().meta.finality.lib;
        if let Some(block) = finalized
            && self.chain.snapshot()?.is_canonical(block)?
        {
            lib = lib.max(block.number);
        }
        let mut parent = parent.cloned();
        let end = start.saturating_add(BLOCKS_PER_STEP);
        let mut blocks = pin!(self.node.blocks(start..=latest.number.min(end)));
        while let Some((mut header, payload)) = blocks.try_next().await? {
            let number = header.number();
            if parent.is_some_and(|parent| parent != header.parent) {
                return Ok(number > start);
            }
            match finalized {
                Some(block) if *block == header.id => lib = lib.max(number),
                Some(block) if number < block.number => {
                    lib = lib.max(number.saturating_sub(STALE_DEPTH));
                }
                _ => {}
            }
            header.lib = lib;
            parent = Some(header.id.clone());
            self.push(Event::Block(header, payload, Trust::Best))?;
            self.feed.status.set(SourceState::Running, None);
        }
        Ok(true)
    }

    /// Handles a node whose chain does not pass through our head. It follows a reorg, or waits if
    /// the node may only be behind.
    async fn reconcile(
        &mut self,
        head: &BlockRef,
        latest: &BlockRef,
        behind: Option<Behind>,
    ) -> Result<(), IngestError> {
        self.identify().await?;
        let state = self.chain.state();
        let final_number = state.meta.finalized().map(|block| block.number);
        let lowest =
            state.meta.contiguous_ranges().last().map_or(0, |top| top.start.saturating_sub(1));
        let ancestor = self.ancestor(lowest, head.number.min(latest.number)).await?;
        if ancestor.as_ref() == Some(head) {
            return Ok(());
        }
        let is_below_finality =
            ancestor.as_ref().is_none_or(|block| Some(block.number) < final_number);
        let is_behind = latest.number < head.number
            || latest.number == head.number && self.chain.snapshot()?.block(latest)?.is_some();
        let Behind { since, polls } = behind.unwrap_or(Behind { since: Instant::now(), polls: 0 });
        self.behind = Some(Behind { since, polls: polls + 1 });
        if (is_below_finality || is_behind)
            && (since.elapsed() < BEHIND_TIME || polls < BEHIND_POLLS)
        {
            return Ok(());
        }

        let is_prefix = ancestor.as_ref() == Some(latest) || latest.number < lowest;
        if is_prefix && (is_below_finality || !self.chain.snapshot()?.is_canonical(latest)?) {
            // A node that is syncing from genesis must not lead anyone to remove the chain.
            let remedy = match state.meta.first().is_some_and(|it| it.number() <= latest.number) {
                true => format!("stop blocklog and run: {}", state.rewind_command(latest.number)),
                false => "follow it under another --chain or --data-dir".to_owned(),
            };
            // This avoids `Endpoint::failure`, whose limit on length might cut the command short.
            let cause = format!(
                "the node is at block {}, below what is stored as final or first. If it has gone \
                 back for good, {remedy}",
                latest.number,
            );
            return Err(IngestError::Remote(self.node.client.endpoint.origin(), cause));
        }
        self.behind = None;
        match ancestor {
            Some(ancestor) if is_prefix => self.push(Event::Head(ancestor)),
            // If finality forbids it, the writer says so.
            Some(ancestor) => {
                self.catch_up(ancestor.number + 1, Some(&ancestor), latest, &None).await.map(drop)
            }
            None => {
                let origin = self.node.client.endpoint.origin();
                Err(IngestError::Chain(origin, WriteError::Foreign(latest.clone())))
            }
        }
    }

    /// Finds the highest block within these heights that both our chain and the node's have. It
    /// looks back in doubling steps, and then bisects.
    async fn ancestor(&self, lowest: u64, highest: u64) -> Result<Option<BlockRef>, IngestError> {
        let mut found = None;
        let mut open = lowest..highest + 1;
        let mut stride = 1;
        while !open.is_empty() {
            let number = match found {
                None => open.end.saturating_sub(stride).max(open.start),
                Some(_) => open.start.midpoint(open.end - 1),
            };
            let theirs = self.node.position(&tag(number)).await?;
            if self.chain.snapshot()?.is_on_chain(&theirs)? {
                found = Some(theirs);
                open.start = number + 1;
            } else {
                open.end = number;
                stride *= 2;
            }
        }
        Ok(found)
    }

    async fn offer_pending(&mut self) -> Result<(), IngestError> {
        if self.options.pending
            && let Some((header, payload)) = self.node.pending().await
            && self.pending_block.replace(xxh3_64(&payload)) != self.pending_block
        {
            self.push(Event::PendingBlock(header, payload))?;
        }
        Ok(())
    }
}
