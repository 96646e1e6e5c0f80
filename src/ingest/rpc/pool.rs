//! The upstreams of one source or backfill, and the order in which they are asked.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::watch;

use super::node::Node;
use crate::{
    block::BlockRef,
    chain::{Chain, WriteError},
    ingest::{Endpoint, IngestError, Origin, RemoteOptions, judge::Judge},
};

/// An upstream is not asked for a block that is further than this above its last head.
const MAX_LEAD: u64 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Blocks come from one upstream for as long as it is well.
    Follow,
    /// Each block comes from the upstream that has the least to do.
    Backfill,
}

pub struct Pool {
    pub nodes: Vec<Node>,
    pub chain: Arc<Chain>,
    pub options: RemoteOptions,
    pub judge: Judge,
    pub purpose: Purpose,
    /// Changes whenever an upstream has reported something.
    pub news: watch::Sender<()>,
    /// A moving average of the payloads' size, which is zero until one has come.
    pub payload_bytes: AtomicUsize,
    /// A moving average of how many milliseconds an upstream takes for a block.
    pub block_millis: AtomicUsize,
    /// In a backfill, the block up to which it stores blocks as final.
    pub finalized: OnceLock<BlockRef>,
}

impl Pool {
    pub fn new(
        endpoints: &[Endpoint],
        options: &RemoteOptions,
        chain: &Arc<Chain>,
        purpose: Purpose,
    ) -> Result<Arc<Self>, IngestError> {
        let node = |(place, endpoint)| {
            let node = Node::new(place, endpoint, options, endpoints.len() > 1)?;
            node.health.lock().is_active = purpose == Purpose::Backfill;
            node.client.upstream().show(&node.health, purpose == Purpose::Follow);
            Ok::<_, IngestError>(node)
        };
        Ok(Arc::new(Self {
            nodes: endpoints.iter().enumerate().map(node).collect::<Result<_, _>>()?,
            chain: chain.clone(),
            options: options.clone(),
            judge: Judge::new(chain.clone(), &options.waivers),
            purpose,
            news: watch::Sender::new(()),
            payload_bytes: AtomicUsize::new(0),
            block_millis: AtomicUsize::new(0),
            finalized: OnceLock::new(),
        }))
    }

    /// Returns the id of the chain that the upstreams are on, or `None` while none has said. One
    /// that is on another chain than the stored one is set aside, unless all are.
    pub fn chain_id(&self, agreed: Option<u64>) -> Result<Option<u64>, IngestError> {
        let said = |node: &Node| node.health.lock().chain_id;
        let ids: Vec<_> =
            self.nodes.iter().filter_map(|it| Some((it.endpoint(), said(it)?))).collect();
        let Some((first, offered)) = ids.first().copied() else { return Ok(None) };
        let Some(stored) = self.chain.state().record.chain_id.or(agreed) else {
            let Some((other, id)) = ids.iter().find(|(_, id)| *id != offered) else {
                return Ok(Some(offered));
            };
            let cause = format!(
                "{first} is on chain id {offered}, and {other} is on chain id {id}. Check the URLs, \
                 or say which is meant with --chain-id"
            );
            return Err(IngestError::Unfinished(Origin::default(), cause));
        };
        if ids.len() == self.nodes.len() && ids.iter().all(|(_, id)| *id != stored) {
            return Err(IngestError::Chain(
                first.origin(),
                WriteError::ChainId { stored, offered },
            ));
        }
        for node in &self.nodes {
            let mismatch = said(node).filter(|id| *id != stored).map(|id| {
                node.failure(format_args!("it is on chain id {id}, and not on {stored}"))
                    .to_string()
            });
            let mut health = node.health.lock();
            if let Some(cause) = mismatch.as_ref().filter(|_| health.mismatch.is_none()) {
                tracing::warn!(chain = self.chain.name(), "{cause}, so it is not used");
            }
            health.mismatch = mismatch;
        }
        Ok(Some(stored))
    }

    /// Lists the upstreams to ask for a block, the best first.
    pub fn order(&self, number: u64, chain_id: u64) -> Vec<&Node> {
        let mut ranked = Vec::new();
        for node in &self.nodes {
            let health = node.health.lock();
            let is_near = health.head.as_ref().is_none_or(|head| number <= head.number + MAX_LEAD);
            // One that is stuck on a fork would give blocks that link, and are not the final ones.
            let may_vouch = self.finalized.get().is_none_or(|finalized| {
                number > finalized.number
                    || health.finalized().is_some_and(|own| own.number >= number)
            });
            if health.is_up() && health.chain_id == Some(chain_id) && is_near && may_vouch {
                let is_behind = health.head.as_ref().is_some_and(|head| head.number < number);
                let load =
                    if self.purpose == Purpose::Backfill { node.load.load(Relaxed) } else { 0 };
                ranked.push(((is_behind, health.suspended_until(), !health.is_active, load), node));
            }
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, node)| node).collect()
    }

    /// Lets an upstream give a backfill's final blocks if it has the highest of them, whatever it
    /// says of finality itself.
    pub async fn confirm_finality(&self, node: &Node) {
        let Some(finalized) = self.finalized.get() else { return };
        let is_confirmed =
            node.health.lock().finalized().is_some_and(|own| own.number >= finalized.number);
        if !is_confirmed
            && node.at_or_below(finalized.number).await.is_ok_and(|own| own == *finalized)
        {
            node.health.lock().set_finalized(finalized.clone());
        }
    }

    /// Describes why no upstream can be asked.
    pub fn outage(&self) -> IngestError {
        let cause = |node: &Node| {
            let health = node.health.lock();
            health.mismatch.clone().or(health.outage.clone())
        };
        let causes = Vec::from_iter(self.nodes.iter().filter_map(cause)).join("; ");
        let causes = if causes.is_empty() {
            "no upstream that is up has the block".to_owned()
        } else {
            causes
        };
        IngestError::Remote(Origin::default(), causes)
    }

    /// Prefers the other upstreams for a while, if there are any.
    pub fn suspend(&self, node: &Node, cause: &IngestError) {
        if self.nodes.len() > 1 && node.health.lock().suspend(cause.to_string()) {
            tracing::warn!(chain = self.chain.name(), "{cause}; preferring the other upstreams");
            // It may be down altogether.
            node.wake.notify_one();
        }
    }
}
