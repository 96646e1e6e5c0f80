//! The history of one or more nodes as the input of a backfill.

use std::{ops::Range, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{
    blocks::Blocks,
    health::Finality,
    pool::{Pool, Purpose},
    watch::Watchers,
};
use crate::{
    chain::{Chain, Trust},
    ingest::{Endpoint, Event, IngestError, RemoteOptions, Sink, judge::Accepted, remote::Backoff},
    kinds::evm,
};

/// Once one upstream has answered, the others get this long before the backfill starts without
/// them. They join it when they do answer.
const START_TIME: Duration = Duration::from_secs(2);

pub struct History {
    pool: Arc<Pool>,
    chain_id: u64,
    pub head: u64,
    pub finalized: Option<u64>,
    _watchers: Watchers,
}

impl History {
    /// Asks an endpoint for its chain id, to find out whether it is a JSON-RPC node. The error says
    /// why it seems not to be.
    pub(in crate::ingest) async fn probe(
        endpoint: &Endpoint,
        options: &RemoteOptions,
    ) -> Result<(), IngestError> {
        super::node::Node::new(endpoint, options, false)?.identify().await.map(drop)
    }

    pub(in crate::ingest) async fn open(
        endpoints: &[Endpoint],
        options: &RemoteOptions,
        chain: &Arc<Chain>,
        sink: &mut impl Sink,
    ) -> Result<Self, IngestError> {
        let pool = Pool::new(endpoints, options, chain, Purpose::Backfill)?;
        let mut backoff = Backoff::default();
        let (chain_id, head, finalized) = loop {
            match survey(&pool).await {
                Ok(found) => break found,
                Err(error) => backoff.wait_or_give_up(error).await?,
            }
        };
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
                return Err(IngestError::Remote(below.origin.clone(), cause));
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

/// Asks every upstream for its chain id, head and finalized block. Returns the chain id, the highest
/// head, and the highest finalized block that no upstream which has got as far disputes.
async fn survey(pool: &Pool) -> Result<(u64, u64, Option<u64>), IngestError> {
    let depth = pool.options.finality_depth;
    let ask = async |index: usize| {
        let node = &pool.nodes[index];
        let head = node.poll().await?;
        let finalized = node.final_block(&head, depth, &Finality::NotAsked).await?;
        Ok::<_, IngestError>((index, head.number, finalized.map(|block| block.number)))
    };
    let mut asking: FuturesUnordered<_> = (0..pool.nodes.len()).map(ask).collect();
    let mut answers = Vec::new();
    let mut failure = None;
    let mut deadline = None;
    loop {
        let next = match deadline {
            Some(deadline) => {
                tokio::time::timeout_at(deadline, asking.next()).await.unwrap_or(None)
            }
            None => asking.next().await,
        };
        match next {
            Some(Ok(answer)) => {
                deadline.get_or_insert(tokio::time::Instant::now() + START_TIME);
                answers.push(answer);
            }
            Some(Err(error)) => failure = failure.or(Some(error)),
            None => break,
        }
    }
    let chain_id = pool.chain_id(None)?;
    answers.retain(|(index, ..)| pool.nodes[*index].health.lock().is_up());
    let Some((chain_id, head)) = chain_id.zip(answers.iter().map(|(_, head, _)| *head).max())
    else {
        return Err(failure.unwrap_or_else(|| pool.outage()));
    };
    let highest = answers.iter().filter_map(|(_, _, finalized)| *finalized).max();
    let level = answers.iter().filter(|(_, head, _)| Some(*head) >= highest);
    Ok((chain_id, head, level.filter_map(|(_, _, finalized)| *finalized).min().or(highest)))
}
