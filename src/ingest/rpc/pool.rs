//! The upstreams of one source or backfill, and the order in which they are asked.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::watch;

use super::node::Node;
use crate::{
    chain::{Chain, WriteError},
    ingest::{Endpoint, IngestError, Origin, RemoteOptions, judge::Judge},
};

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
}

impl Pool {
    pub fn new(
        endpoints: &[Endpoint],
        options: &RemoteOptions,
        chain: &Arc<Chain>,
        purpose: Purpose,
    ) -> Result<Arc<Self>, IngestError> {
        let node = |endpoint| {
            let node = Node::new(endpoint, options, endpoints.len() > 1)?;
            node.health.lock().is_active = purpose == Purpose::Backfill;
            node.client.upstream().show(&node.health, purpose == Purpose::Follow);
            Ok::<_, IngestError>(node)
        };
        Ok(Arc::new(Self {
            nodes: endpoints.iter().map(node).collect::<Result<_, _>>()?,
            chain: chain.clone(),
            options: options.clone(),
            judge: Judge::new(chain.clone(), &options.waivers),
            purpose,
            news: watch::Sender::new(()),
            payload_bytes: AtomicUsize::new(0),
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
            if health.is_up() && health.chain_id == Some(chain_id) {
                let is_behind = health.head.as_ref().is_some_and(|head| head.number < number);
                let load =
                    if self.purpose == Purpose::Backfill { node.load.load(Relaxed) } else { 0 };
                ranked.push(((is_behind, health.suspended_until(), !health.is_active, load), node));
            }
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, node)| node).collect()
    }

    /// Describes why no upstream can be asked.
    pub fn outage(&self) -> IngestError {
        let cause = |node: &Node| {
            let health = node.health.lock();
            health.mismatch.clone().or(health.outage.clone())
        };
        let causes = Vec::from_iter(self.nodes.iter().filter_map(cause)).join("; ");
        let causes =
            if causes.is_empty() { "no upstream has answered yet".to_owned() } else { causes };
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
