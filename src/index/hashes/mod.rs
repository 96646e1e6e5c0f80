//! The hash index, which finds the block that has a given hash, or a transaction with it.
//!
//! It is a short list of immutable sorted runs, which are merged as they grow. An entry holds only a
//! part of a hash and a block's number, so it is a hint, and the block itself is always checked. An
//! entry that a reorg has made stale therefore does no harm, and the chain's writer need not know of
//! the index. What a run vouches for is that no hash of the blocks that it covers is missing.

mod build;
mod check;
mod find;
mod publish;
mod run;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

pub use self::{
    build::Indexer,
    check::{check, discard},
    find::{Found, find},
    publish::publish,
};
use crate::{
    chain::{Chain, ChainSnapshot},
    ranges::Ranges,
    store::{
        Read, ReadOnly, Snapshot, StoreError, blocking,
        kv::{HashRun, HashRuns, HashRunsKey},
    },
};

/// A running node indexes the newest blocks once there are this many. Until then they are searched
/// one by one.
const LIVE_BLOCKS: u64 = 32;
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Keeps the index up to date, until the future is dropped or the store refuses writes.
pub async fn keep_up(chain: Arc<Chain>) {
    let mut changes = chain.subscribe();
    let mut indexer = Indexer::without(&Ranges::default());
    let mut has_failed = false;
    loop {
        let revision = changes.borrow_and_update().meta.extent.revision;
        let own = chain.clone();
        let step = move || Ok::<_, StoreError>((indexer.step(&own, LIVE_BLOCKS), indexer));
        let Ok((outcome, returned)) = blocking(step).await else { return };
        indexer = returned;
        match &outcome {
            Ok(true) => {}
            // Blocks also become due when they are archived, or can be read again.
            Ok(false) => {
                let changed = changes.wait_for(|it| it.meta.extent.revision != revision);
                drop(tokio::time::timeout(RETRY_PAUSE, changed).await);
            }
            Err(StoreError::ReadOnly(ReadOnly::Closed)) => return,
            Err(error) => {
                if !has_failed {
                    tracing::warn!(
                        chain = chain.name(),
                        "the hash index is falling behind: {error}"
                    );
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        has_failed = outcome.is_err();
    }
}

fn load(chain: &Chain, snapshot: &Snapshot) -> Result<HashRuns, StoreError> {
    Ok(snapshot.get(&HashRunsKey(chain.key))?.unwrap_or_default())
}

/// Returns the numbers that should be indexed, which are all that the chain has.
fn stored(snapshot: &ChainSnapshot) -> Ranges {
    snapshot.meta.contiguous_ranges().collect()
}

/// Narrows a run to the blocks that are still canonical, after any reorg, rewind or retention.
fn narrow(run: &mut HashRun, snapshot: &ChainSnapshot) -> Result<(), StoreError> {
    run.covered = run.covered.shared_with(&stored(snapshot));
    while !run.covered.is_empty() && !snapshot.is_canonical(&run.last)? {
        match snapshot.side_block(&run.last)? {
            Some(orphan) => run.last = orphan.block.header.parent,
            None => run.covered = Ranges::default(),
        }
        run.covered.remove(run.last.number + 1..u64::MAX);
    }
    Ok(())
}
