//! Finds out, before a backfill starts, how far its upstreams have got and what is final.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{health::Finality, node::Node, pool::Pool, watch::NO_FINALITY};
use crate::{
    block::BlockRef,
    ingest::{
        IngestError,
        remote::{Backoff, all_soon},
    },
};

/// Once one upstream has answered, the others get this long before the backfill starts without
/// them. They join it when they do answer.
const START_TIME: Duration = Duration::from_secs(2);
/// How often a question is put to an upstream that has others beside it.
const ATTEMPTS: u32 = 4;
/// An upstream is taken to be in step if its head is at most this far below another's.
const IN_STEP: u64 = 8;

async fn insist<T>(
    pool: &Pool,
    ask: impl AsyncFn() -> Result<T, IngestError>,
) -> Result<T, IngestError> {
    let mut backoff = Backoff::default();
    loop {
        match (ask().await, backoff.next()) {
            (Err(_), pause) if pool.nodes.len() > 1 && backoff.failures < ATTEMPTS => {
                sleep(pause / 2).await
            }
            (outcome, _) => return outcome,
        }
    }
}

/// Returns the chain id and the highest head, and sets the pool's finalized block. That is the
/// lowest of those that the upstreams give, leaving out the upstreams that lag behind it.
pub async fn survey(pool: &Pool) -> Result<(u64, u64), IngestError> {
    let polls = pool.nodes.iter().map(|node| insist(pool, async || node.poll().await));
    let polled = all_soon(polls, Result::is_ok, START_TIME).await;
    let chain_id = pool.chain_id(None)?;
    let up = pool.nodes.iter().zip(polled).filter(|(node, _)| node.health.lock().is_up());
    let heads: Vec<_> = up.filter_map(|(node, head)| Some((node, head?.ok()?))).collect();
    let Some((chain_id, top)) = chain_id.zip(heads.iter().map(|(_, head)| head.number).max())
    else {
        return Err(pool.outage());
    };

    let depth = pool.options.finality_depth;
    let ask = async |(node, head): &(&Node, BlockRef)| {
        insist(pool, async || node.final_block(head, depth, &Finality::NotAsked).await).await
    };
    let mut answers = Vec::new();
    let mut refusal = None;
    for ((node, head), answer) in heads.iter().zip(join_all(heads.iter().map(ask)).await) {
        match answer {
            Ok(block) => answers.push((*node, head.number, block)),
            Err(error) => refusal = Some(error),
        }
    }
    // The word of upstreams that lag would end the backfill early.
    if let Some(refusal) = refusal
        .filter(|_| answers.iter().all(|(_, head, _)| head + IN_STEP < top) || answers.is_empty())
    {
        return Err(refusal);
    }
    let highest = answers.iter().filter_map(|(_, _, block)| Some(block.as_ref()?.number)).max();
    let level = answers.iter().filter(|(_, head, _)| Some(*head) >= highest);
    let all = || answers.iter().filter_map(|(_, _, block)| block.as_ref());
    let Some(finalized) = level.filter_map(|(_, _, block)| block.as_ref()).min().or(all().min())
    else {
        tracing::warn!(chain = pool.chain.name(), "{NO_FINALITY}");
        return Ok((chain_id, top));
    };
    let _ = pool.finalized.set(finalized.clone());
    for (node, _, block) in answers.iter() {
        block.iter().for_each(|block| node.health.lock().set_finalized(block.clone()));
    }
    let _ =
        timeout(START_TIME, join_all(heads.iter().map(|(node, _)| pool.confirm_finality(node))))
            .await;
    Ok((chain_id, top))
}
