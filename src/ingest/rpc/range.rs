//! The history of one or more nodes as the input of a backfill.

use std::{ops::Range, sync::Arc};

use super::{
    blocks::Blocks,
    client::{Attempts, CallError, Client},
    pool::{Pool, Purpose},
    survey::survey,
    watch::Watchers,
};
use crate::{
    chain::{Chain, Trust},
    ingest::{Endpoint, Event, IngestError, RemoteOptions, Sink, judge::Accepted, remote::Backoff},
    kinds::evm,
};

pub enum Probe {
    Node,
    Failed { cause: String, may_be_node: bool },
}

pub struct History {
    pool: Arc<Pool>,
    chain_id: u64,
    pub head: u64,
    pub finalized: Option<u64>,
    _watchers: Watchers,
}

impl History {
    /// Asks an endpoint for its chain id, to find out whether it is a JSON-RPC node.
    pub(in crate::ingest) async fn probe(
        endpoint: &Endpoint,
        options: &RemoteOptions,
    ) -> Result<Probe, IngestError> {
        const METHOD: &str = "eth_chainId";
        let client = Client::new(options.upstreams.get(endpoint), options)?;
        Ok(match client.call(METHOD, serde_json::json!([]), Attempts::Several).await {
            Ok(_) => Probe::Node,
            Err(error) => Probe::Failed {
                cause: client.upstream().scrub(format_args!("{METHOD}: {error}")),
                may_be_node: !matches!(&error, CallError::NotRpc(_))
                    && !matches!(&error, CallError::Status(status) if matches!(status.as_u16(), 404 | 405 | 501)),
            },
        })
    }

    pub(in crate::ingest) async fn open(
        endpoints: &[Endpoint],
        options: &RemoteOptions,
        chain: &Arc<Chain>,
        sink: &mut impl Sink,
    ) -> Result<Self, IngestError> {
        let pool = Pool::new(endpoints, options, chain, Purpose::Backfill)?;
        let mut backoff = Backoff::default();
        let (chain_id, head) = loop {
            match survey(&pool).await {
                Ok(found) => break found,
                Err(error) => backoff.wait_or_give_up(error).await?,
            }
        };
        let finalized = pool.finalized.get().map(|block| block.number);
        let origin = || endpoints[0].origin();
        let payload_type = evm::PAYLOAD_TYPE.to_owned();
        sink.event(origin(), Event::Declare { payload_type, simulated: false })?;
        sink.event(origin(), Event::ChainId(chain_id))?;
        Ok(Self { _watchers: Watchers::start(&pool), pool, chain_id, head, finalized })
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
        let mut blocks =
            Blocks::new(&self.pool, self.chain_id, numbers.start..=last_fetched, self.head);
        let mut held: Option<Accepted> = None;
        while !numbers.is_empty() {
            let next = match blocks.next().await {
                // A block outside the range only vouches for the last, so it must not stop it.
                Err(IngestError::Remote(..))
                    if held.as_ref().is_some_and(|it| it.header.number() == last) =>
                {
                    self.check_again(held.as_ref()).await?;
                    None
                }
                next => next?,
            };
            if let Some((below, above)) = held.as_ref().zip(next.as_ref())
                && above.header.parent != below.header.id
            {
                let cause = format!("block {} is not its child's parent", below.header.number());
                let error = IngestError::Remote(below.origin.clone(), cause);
                let stale =
                    self.pool.nodes.iter().filter(|it| it.endpoint().origin() == below.origin);
                stale.for_each(|node| self.pool.suspend(node, &error));
                return Err(error);
            }
            let following = next.as_ref().map_or(numbers.end, |next| next.header.number());
            if let Some(mut block) = std::mem::replace(&mut held, next) {
                let header = &mut block.header;
                let is_final = Some(header.number()) <= self.finalized;
                header.lib = self.finalized.unwrap_or(0).min(header.parent.number);
                self.pool.judge.pass_on(
                    block,
                    if is_final { Trust::Final } else { Trust::Offered },
                    sink,
                )?;
            }
            numbers.start = following.min(numbers.end);
        }
        Ok(())
    }

    /// Checks the last block of a range against a second answer, if its child cannot be had.
    async fn check_again(&self, last: Option<&Accepted>) -> Result<(), IngestError> {
        let Some(Accepted { header, origin, .. }) = last else { return Ok(()) };
        for node in self.pool.order(header.number(), self.chain_id) {
            if node.at_or_below(header.number()).await.is_ok_and(|again| again == header.id) {
                return Ok(());
            }
        }
        Err(IngestError::Remote(origin.clone(), format!("block {} has changed", header.number())))
    }
}
