//! Keeps a chain equal to that of its upstreams.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    blocks::Blocks,
    failover::Failover,
    health::Finality,
    node::Node,
    pool::{Pool, Purpose},
    reconcile::Behind,
    watch::Watchers,
};
use crate::{
    block::BlockRef,
    chain::{Chain, Trust},
    ingest::{
        Endpoint, Event, IngestError, Origin, RemoteOptions, SourceState,
        pipeline::Feed,
        remote::{self, Backoff},
        stop::Stop,
    },
    kinds::evm,
};

/// A lagging node may give a stale fork for a number that is final elsewhere, so while catching up
/// finality stays this far behind, until the finalized block itself is met. With no finality, an
/// empty chain starts this far back, because no reorg can go below its first block.
const STALE_DEPTH: u64 = 64;
/// The head and the choice of upstream are looked at again after this many blocks.
const BLOCKS_PER_STEP: u64 = 10_000;
/// At the start, the upstreams get this long to answer before any is chosen.
const START_TIME: Duration = Duration::from_secs(2);
/// An empty chain waits through this many refusals for the finalized block, which is its start.
const FINALITY_REFUSALS: u32 = 6;

pub fn follow(
    endpoints: &[Endpoint],
    options: &RemoteOptions,
    chain: &Arc<Chain>,
    feed: &mut Feed,
    stop: &Stop,
) -> Result<(), IngestError> {
    let pool = &Pool::new(endpoints, options, chain, Purpose::Follow)?;
    let mut follower = Follower {
        pool,
        failover: Failover::new(pool.clone()),
        feed,
        chain_id: None,
        finalized: None,
        behind: None,
        pending_block: None,
        waiting_for_start: None,
    };
    remote::until_stopped(stop, follower.run())
}

pub(super) struct Follower<'a> {
    pub pool: &'a Arc<Pool>,
    pub failover: Failover,
    feed: &'a mut Feed,
    /// The chain id that has been declared.
    chain_id: Option<u64>,
    /// The finalized block that was last passed on.
    finalized: Option<BlockRef>,
    /// This is set while the active upstream's chain seems to be behind ours.
    pub behind: Option<Behind>,
    /// A hash of the last pending block.
    pending_block: Option<u64>,
    /// Why an empty chain has no blocks yet, if the node has not reached `--from-block`.
    waiting_for_start: Option<String>,
}

/// The upstream that one step follows, and what it has last reported.
pub(super) struct Active<'a> {
    pub index: usize,
    pub node: &'a Node,
    pub chain_id: u64,
    pub latest: BlockRef,
    /// How many times it has reported its head.
    pub reports: u64,
}

impl<'a> Follower<'a> {
    async fn run(&mut self) -> Result<(), IngestError> {
        let pool = self.pool;
        let watchers = Watchers::start(pool);
        let mut news = pool.news.subscribe();
        let reports = || pool.nodes.iter().map(|node| node.health.lock().reports);
        let _ = timeout(START_TIME, news.wait_for(|()| reports().all(|count| count > 0))).await;

        let mut backoff = Backoff::default();
        let mut failures = 0;
        let mut is_catching_up = false;
        let mut stepped = None;
        loop {
            news.mark_unchanged();
            let Some(active) = self.choose(is_catching_up)? else {
                if reports().any(|count| count > 0) {
                    self.disconnect()?;
                    self.feed.status.set(SourceState::Restarting, Some(pool.outage().to_string()));
                    self.feed.status.restarts.fetch_add(1, Relaxed);
                }
                let _ = news.changed().await;
                continue;
            };
            if active.node.health.lock().is_in_doubt {
                let _ = news.changed().await;
                continue;
            }
            let is_fresh = stepped.replace((active.index, active.reports)) != stepped;
            let before = self.head();
            let outcome = self.step(&active, is_fresh).await;
            self.feed.flush()?;
            let has_moved = self.head() != before;
            is_catching_up =
                has_moved && self.head().is_some_and(|it| it.number < active.latest.number);
            self.failover.note_step(has_moved);
            let is_urgent = pool.options.pending || self.behind.is_some();
            if !watchers.is_urgent.swap(is_urgent, Relaxed) && is_urgent {
                active.node.wake.notify_one();
            }
            match outcome {
                Err(failure @ IngestError::Remote(..)) if !has_moved => {
                    pool.suspend(active.node, &failure);
                    active.node.doubt_identity();
                    failures += 1;
                    if failures >= pool.nodes.len() {
                        self.disconnect()?;
                        backoff
                            .report_and_wait(pool.chain.name(), &self.feed.status, &failure)
                            .await;
                    }
                }
                // If blocks keep coming, a failure was one bad answer among good ones.
                Ok(()) | Err(IngestError::Remote(..)) => {
                    backoff = Backoff::default();
                    failures = 0;
                    self.feed.status.set(SourceState::Running, self.waiting_for_start.clone());
                    if !has_moved {
                        let _ = news.changed().await;
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn choose(&mut self, is_catching_up: bool) -> Result<Option<Active<'a>>, IngestError> {
        let Some(chain_id) = self.pool.chain_id(self.chain_id)? else { return Ok(None) };
        let Some(index) = self.failover.choose(is_catching_up)? else { return Ok(None) };
        let node = &self.pool.nodes[index];
        if self.chain_id.replace(chain_id).is_none() {
            let payload_type = evm::PAYLOAD_TYPE.to_owned();
            self.push(node, Event::Declare { payload_type, simulated: false })?;
            self.push(node, Event::ChainId(chain_id))?;
            self.feed.flush()?;
        }
        let health = node.health.lock();
        let latest = health.head.clone().filter(|_| health.chain_id == Some(chain_id));
        Ok(latest.map(|latest| Active { index, node, chain_id, latest, reports: health.reports }))
    }

    pub fn head(&self) -> Option<BlockRef> {
        self.pool.chain.state().meta.head().map(|head| head.id.clone())
    }

    pub fn push(&mut self, node: &Node, event: Event) -> Result<(), IngestError> {
        self.feed.push(node.endpoint().origin(), event)
    }

    fn disconnect(&mut self) -> Result<(), IngestError> {
        self.pending_block = None;
        self.feed.push(Origin::default(), Event::Disconnected)
    }

    /// Brings the chain to the active upstream's head. `is_fresh` says that the upstream has
    /// reported since the last step.
    async fn step(&mut self, active: &Active<'_>, is_fresh: bool) -> Result<(), IngestError> {
        let latest = &active.latest;
        let head = self.head();
        let from_block = self.pool.options.from_block;
        let start = from_block.filter(|start| head.is_none() && *start > latest.number);
        let waiting = start.map(|start| {
            let head = latest.number;
            format!("--from-block {start} is above the node's head, {head}. Waiting for that block")
        });
        if let (Some(cause), None) = (&waiting, &self.waiting_for_start) {
            tracing::warn!(chain = self.pool.chain.name(), "{cause}");
        }
        self.waiting_for_start = waiting;

        match head {
            None => {
                let health = active.node.health.lock().clone();
                let is_known = match health.finality {
                    Finality::NotAsked => false,
                    Finality::Refused(count) => count >= FINALITY_REFUSALS,
                    Finality::None | Finality::At(_) => true,
                };
                if from_block.is_none() && (!is_known || self.failover.awaits_finality()) {
                    return Ok(());
                }
                let finalized = health.finalized().map(|own| self.failover.start(own.number));
                let start = from_block.or(finalized);
                let start = start.unwrap_or(latest.number.saturating_sub(STALE_DEPTH));
                self.catch_up(active, start, None).await?;
            }
            Some(head) if head == *latest => {
                self.behind = None;
                if is_fresh {
                    self.offer_pending(active).await?;
                }
            }
            Some(head) => {
                let extends = latest.number > head.number
                    && self.catch_up(active, head.number + 1, Some(&head)).await?;
                if !extends {
                    return self.reconcile(active, &head, is_fresh).await;
                }
                self.behind = None;
            }
        }
        self.pass_on_finality(active.node)
    }

    fn pass_on_finality(&mut self, node: &Node) -> Result<(), IngestError> {
        let Some(block) = self.failover.finalized()? else { return Ok(()) };
        let stored = self.pool.chain.state().meta.finalized().map(|it| it.number);
        let is_new = self.finalized.replace(block.clone()).as_ref() != Some(&block);
        if is_new || Some(block.number) > stored {
            self.push(node, Event::Final(block))
        } else {
            Ok(())
        }
    }

    /// Stores the upstreams' blocks from `start` on, for as long as each is the child of the last.
    /// Returns whether the first was.
    pub async fn catch_up(
        &mut self,
        active: &Active<'_>,
        start: u64,
        parent: Option<&BlockRef>,
    ) -> Result<bool, IngestError> {
        let chain = &self.pool.chain;
        let mut lib = chain.state().meta.finality.lib;
        let mut finalized = None;
        let mut parent = parent.cloned();
        let mut has_any = false;
        let latest = active.latest.number;
        let numbers = start..=latest.min(start.saturating_add(BLOCKS_PER_STEP));
        let mut blocks = Blocks::new(self.pool, active.chain_id, numbers, latest);
        while let Some(mut block) = blocks.next().await? {
            let header = &mut block.header;
            if parent.is_some_and(|parent| parent.hash != header.parent.hash) {
                return Ok(has_any);
            }
            if finalized.is_none() {
                finalized = self.failover.finalized()?;
            }
            let number = header.number();
            match &finalized {
                Some(block) if *block == header.id => lib = lib.max(number),
                Some(block) if number < block.number => {
                    lib = lib.max(number.saturating_sub(STALE_DEPTH))
                }
                Some(block)
                    if !has_any
                        && block.number < start
                        && chain.snapshot()?.is_canonical(block)? =>
                {
                    lib = lib.max(block.number);
                }
                _ => {}
            }
            header.lib = lib;
            parent = Some(header.id.clone());
            has_any = true;
            self.pool.judge.pass_on(block, Trust::Best, self.feed)?;
            self.feed.status.set(SourceState::Running, None);
        }
        Ok(true)
    }

    async fn offer_pending(&mut self, active: &Active<'_>) -> Result<(), IngestError> {
        if self.pool.options.pending
            && let Some((header, payload)) = active.node.pending(active.chain_id).await
            && self.pending_block.replace(xxh3_64(&payload)) != self.pending_block
        {
            self.push(active.node, Event::PendingBlock(header, payload))?;
        }
        Ok(())
    }
}
