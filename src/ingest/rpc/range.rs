//! A node's history as the input of a backfill.

use std::{ops::Range, pin::pin, sync::Arc};

use futures_util::TryStreamExt;

use super::fetch::{Fetched, Node};
use crate::{
    chain::Trust,
    ingest::{Endpoint, Event, IngestError, RemoteOptions, Sink, remote::Backoff},
    kinds::evm,
};

pub struct History {
    node: Arc<Node>,
    pub head: u64,
    pub finalized: Option<u64>,
}

impl History {
    /// Fails with [`IngestError::Remote`] if the endpoint is no JSON-RPC node.
    pub(in crate::ingest) async fn open(
        endpoint: &Endpoint,
        options: &RemoteOptions,
        sink: &mut impl Sink,
    ) -> Result<Self, IngestError> {
        let node = Node::new(endpoint, options)?;
        let chain_id = node.chain_id().await?;
        let latest = node.position("latest").await?;
        let finalized = node.finalized(&latest).await?.map(|block| block.number);
        let payload_type = evm::PAYLOAD_TYPE.to_owned();
        sink.event(endpoint.origin(), Event::Declare { payload_type, simulated: false })?;
        sink.event(endpoint.origin(), Event::ChainId(chain_id))?;
        Ok(Self { node, head: latest.number, finalized })
    }

    pub(in crate::ingest) async fn read(
        &self,
        mut numbers: Range<u64>,
        sink: &mut impl Sink,
    ) -> Result<(), IngestError> {
        let mut backoff = Backoff::default();
        while !numbers.is_empty() {
            let start = numbers.start;
            if let Err(error) = self.read_on(&mut numbers, sink).await {
                if numbers.start > start {
                    backoff = Backoff::default();
                }
                backoff.wait_or_give_up(error).await?;
            }
        }
        Ok(())
    }

    /// A block is passed on only once the next one has named it as its parent, so that one stale
    /// answer is never stored as final.
    async fn read_on(
        &self,
        numbers: &mut Range<u64>,
        sink: &mut impl Sink,
    ) -> Result<(), IngestError> {
        let last = numbers.end - 1;
        let last_fetched = if self.finalized > Some(last) { last + 1 } else { last };
        let mut blocks = pin!(self.node.blocks(numbers.start..=last_fetched));
        let mut held: Option<Fetched> = None;
        while !numbers.is_empty() {
            let next = blocks.try_next().await?;
            let links = |((below, _), (above, _)): (&Fetched, &Fetched)| above.parent == below.id;
            if !held.as_ref().zip(next.as_ref()).is_none_or(links) {
                let number = numbers.start;
                return Err(self
                    .node
                    .failure(format_args!("block {number} is not its child's parent")));
            }
            let Some((mut header, payload)) = std::mem::replace(&mut held, next) else { continue };
            let is_final = Some(header.number()) <= self.finalized;
            header.lib = self.finalized.unwrap_or(0).min(header.parent.number);
            let trust = if is_final { Trust::Final } else { Trust::Offered };
            sink.event(self.node.client.endpoint.origin(), Event::Block(header, payload, trust))?;
            numbers.start += 1;
        }
        Ok(())
    }
}
