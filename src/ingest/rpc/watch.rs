//! Keeps each upstream's head, finality and health up to date, in tasks of their own. A slow or
//! dead upstream therefore never holds up the others.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{
    health::{Finality, Health},
    node::Node,
    pool::{Pool, Purpose},
};
use crate::{
    block::BlockRef,
    ingest::{IngestError, remote::Backoff},
    json::Document,
};

/// An upstream on standby is polled this many times less often than the active one.
const STANDBY_FACTOR: u32 = 4;
/// An upstream that announces its heads is polled after this much silence, in case it has stopped.
const SUBSCRIBED_PERIOD: Duration = Duration::from_secs(5);
/// The finalized block is asked for this often, and from the active upstream also after each new
/// head.
const FINALITY_PERIOD: Duration = Duration::from_secs(5);
/// A node that refuses a subscription is asked again after this long.
const RESUBSCRIBE_PERIOD: Duration = Duration::from_secs(60);
/// Nodes deny the `finalized` tag in many ways, so a denial counts only when it is repeated.
const DENIALS: u32 = 4;

pub const NO_FINALITY: &str = "the node has no finalized block. Set --finality-depth";

/// The tasks that watch a pool's upstreams. They stop when this is dropped.
pub struct Watchers {
    /// Whether the active upstream is polled at the full rate even if it announces its heads.
    pub is_urgent: Arc<AtomicBool>,
    _tasks: JoinSet<()>,
}

impl Watchers {
    pub fn start(pool: &Arc<Pool>) -> Self {
        let is_urgent = Arc::<AtomicBool>::default();
        let mut tasks = JoinSet::new();
        for index in 0..pool.nodes.len() {
            let pool = pool.clone();
            let is_urgent = is_urgent.clone();
            tasks.spawn(async move {
                let watcher =
                    Watcher { pool: &pool, node: &pool.nodes[index], is_urgent: &is_urgent };
                match pool.purpose {
                    Purpose::Follow => drop(tokio::join!(watcher.heads(), watcher.finality())),
                    Purpose::Backfill => watcher.outages().await,
                }
            });
        }
        Self { is_urgent, _tasks: tasks }
    }
}

struct Watcher<'a> {
    pool: &'a Pool,
    node: &'a Node,
    is_urgent: &'a AtomicBool,
}

impl Watcher<'_> {
    async fn heads(&self) {
        let mut subscription = None;
        let mut next_attempt = Instant::now();
        loop {
            self.poll_until_up().await;
            subscription.take_if(|it: &mut watch::Receiver<_>| it.has_changed().is_err());
            if subscription.is_none()
                && !self.node.endpoint().is_http()
                && next_attempt <= Instant::now()
            {
                subscription = self.node.client.subscribe().await;
                if subscription.is_some() {
                    // A block may have come before the subscription did.
                    continue;
                }
                next_attempt = Instant::now() + RESUBSCRIBE_PERIOD;
            }
            while let Some(head) = self.announced(&mut subscription).await {
                self.node.note_head(head);
                self.pool.news.send_replace(());
            }
        }
    }

    /// Waits for a head to be announced. Returns `None` once it is time to poll.
    async fn announced(
        &self,
        subscription: &mut Option<watch::Receiver<Document>>,
    ) -> Option<BlockRef> {
        let interval = self.pool.options.poll_interval;
        let period = match (self.node.health.lock().is_active, &subscription) {
            (true, None) => interval,
            (true, Some(_)) if self.is_urgent.load(Relaxed) => interval,
            (false, None) => interval * STANDBY_FACTOR,
            (_, Some(_)) => SUBSCRIBED_PERIOD.max(interval),
        };
        let notified = async {
            let Some(heads) = subscription else { return std::future::pending().await };
            if heads.changed().await.is_err() {
                // The next connection may lead to another node.
                self.node.health.lock().is_in_doubt = true;
                sleep(interval.min(Backoff::default().next())).await;
                return None;
            }
            let text = heads.borrow_and_update().clone();
            self.node.position_of(Some(text), "latest").ok()
        };
        tokio::select! {
            biased;
            () = self.node.wake.notified() => None,
            head = timeout(period, notified) => head.ok().flatten(),
        }
    }

    /// For a backfill, which needs no heads: checks an upstream whenever it has failed.
    async fn outages(&self) {
        loop {
            let is_up = self.node.health.lock().is_up();
            if is_up {
                self.node.wake.notified().await;
            }
            self.poll_until_up().await;
            self.pool.confirm_finality(self.node).await;
            sleep(Backoff::default().next()).await;
            if self.node.health.lock().mismatch.is_some() {
                return;
            }
        }
    }

    async fn poll_until_up(&self) {
        let mut backoff = Backoff::default();
        loop {
            let outcome = self.node.poll().await;
            self.pool.news.send_replace(());
            let Err(failure) = outcome else { return };
            let pause = backoff.next();
            tracing::warn!(
                chain = self.pool.chain.name(),
                "{failure}; trying again in {pause:.1?}"
            );
            sleep(pause).await;
        }
    }

    async fn finality(&self) {
        let mut news = self.pool.news.subscribe();
        let health = || self.node.health.lock().clone();
        let mut backoff = Backoff::default();
        loop {
            let _ = news.wait_for(|()| health().is_up() && health().head.is_some()).await;
            let Some(head) = health().head else { continue };
            let known = health().finality;
            let answer =
                self.node.final_block(&head, self.pool.options.finality_depth, &known).await;
            let has_answered = answer.is_ok();
            self.note_finality(answer);
            self.pool.news.send_replace(());
            if !has_answered {
                sleep(backoff.next()).await;
                continue;
            }
            backoff = Backoff::default();
            sleep(self.pool.options.poll_interval.min(Duration::from_millis(500)) * 2).await;
            let has_moved = |(): &()| {
                let health = health();
                health.is_active
                    && health.head.as_ref() != Some(&head)
                    && health.finality != Finality::None
            };
            let _ = timeout(FINALITY_PERIOD, news.wait_for(has_moved)).await;
        }
    }

    fn note_finality(&self, answer: Result<Option<BlockRef>, IngestError>) {
        let chain = self.pool.chain.name();
        let mut health = self.node.health.lock();
        health.finality = match (answer, &health.finality) {
            (Ok(Some(block)), _) => return health.set_finalized(block),
            (Ok(None), Finality::NotAsked | Finality::Refused(_)) => {
                tracing::warn!(chain, "{}: {NO_FINALITY}", self.node.endpoint());
                Finality::None
            }
            (Err(error), Finality::NotAsked) => {
                tracing::warn!(chain, "{error}");
                Finality::Refused(1)
            }
            (Err(_), Finality::Refused(count)) => Finality::Refused(count.saturating_add(1)),
            _ => return,
        };
    }
}

impl Node {
    /// Asks for the head, and for the chain id if that is not known, and records the outcome.
    pub async fn poll(&self) -> Result<BlockRef, IngestError> {
        let ask = async {
            let is_known = |health: &Health| health.chain_id.is_some() && !health.is_in_doubt;
            if !is_known(&self.health.lock()) {
                self.identify().await?;
            }
            self.latest().await
        };
        let outcome = ask.await;
        match &outcome {
            Ok(head) => self.note_head(head.clone()),
            Err(error) => {
                self.note_outage(error);
                self.health.lock().reports += 1;
            }
        }
        outcome
    }

    fn note_head(&self, head: BlockRef) {
        let mut health = self.health.lock();
        health.outage = None;
        health.head = Some(head);
        health.reports += 1;
    }

    /// Returns the node's finalized block, or the one at the finality depth if that is set. Returns
    /// `None` if the node has none.
    pub async fn final_block(
        &self,
        head: &BlockRef,
        depth: Option<u64>,
        known: &Finality,
    ) -> Result<Option<BlockRef>, IngestError> {
        if let Some(depth) = depth {
            return self.at_or_below(head.number.saturating_sub(depth)).await.map(Some);
        }
        let is_settled = matches!(known, Finality::None | Finality::At(_));
        let mut backoff = Backoff::default();
        loop {
            let block = self.finalized().await?;
            let pause = backoff.next() / 2;
            if block.is_some() || is_settled || backoff.failures >= DENIALS {
                return Ok(block);
            }
            sleep(pause).await;
        }
    }
}
