//! The two indexes that span a whole chain. The hash index finds the block that has a given hash, or a
//! transaction with it. The summary finds the segments whose own index has a given value.
//!
//! Each is a short list of immutable sorted runs, which are merged as they grow. An entry holds only a
//! part of a hash and a number, so it is a hint, and the block or the segment itself is always checked. An
//! entry that a reorg has made stale therefore does no harm, and the chain's writer need not know of
//! the index. What a run vouches for is that no key of the blocks that it covers is missing.

mod build;
mod check;
mod hashes;
mod merge;
mod publish;
mod run;
mod summary;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

pub(super) use self::summary::{Verdict, rule_out};
pub use self::{
    build::{Indexer, finish, trim},
    check::{check, discard},
    hashes::{Found, find},
    publish::{publish, withdraw},
};
use crate::{
    chain::{Chain, ChainSnapshot},
    ranges::Ranges,
    store::{
        Batch, Read, ReadOnly, Snapshot, StoreError, blocking,
        kv::{Run, RunIndex, Runs, RunsKey},
    },
};

/// A running node indexes the hashes of the newest blocks once there are this many. Until then they are
/// searched one by one.
const LIVE_BLOCKS: u64 = 32;
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Keeps an index up to date, until the future is dropped or the store refuses writes.
pub async fn keep_up(chain: Arc<Chain>, index: RunIndex) {
    let mut changes = chain.subscribe();
    let mut indexer = Indexer::without(index, &Ranges::default());
    let mut has_failed = false;
    loop {
        let revision = changes.borrow_and_update().meta.extent.revision;
        let own = chain.clone();
        let step = move || Ok::<_, StoreError>((indexer.step(&own, LIVE_BLOCKS), indexer));
        let Ok((outcome, returned)) = blocking(step).await else { return };
        indexer = returned;
        match &outcome {
            Ok(true) => {}
            // Blocks also become due when they are indexed or archived, or can be read again.
            Ok(false) => {
                let is_due = |now: u64| index == RunIndex::Hashes && now != revision;
                let changed = changes.wait_for(|it| is_due(it.meta.extent.revision));
                drop(tokio::time::timeout(RETRY_PAUSE, changed).await);
            }
            Err(StoreError::ReadOnly(ReadOnly::Closed)) => return,
            Err(error) => {
                if !has_failed {
                    tracing::warn!(chain = chain.name(), "the {index} is falling behind: {error}");
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        has_failed = outcome.is_err();
    }
}

fn load(chain: &Chain, index: RunIndex, snapshot: &Snapshot) -> Result<Runs, StoreError> {
    Ok(snapshot.get(&RunsKey(chain.key, index))?.unwrap_or_default())
}

/// Commits the record, and deletes the runs that it no longer lists.
fn save(
    chain: &Chain,
    index: RunIndex,
    mut record: Runs,
    dropped: &[Run],
    mut batch: Batch,
) -> Result<(), StoreError> {
    dropped.iter().for_each(|run| run::delete(chain, run, &mut batch));
    record.runs.sort_by_key(|run| run.span.start);
    batch.put(&RunsKey(chain.key, index), &record);
    chain.store.commit(batch)
}

/// Returns the numbers of all the blocks that the chain has.
fn stored(snapshot: &ChainSnapshot) -> Ranges {
    snapshot.meta.contiguous_ranges().collect()
}

/// Narrows a run to the blocks that are still canonical, after any reorg, rewind or retention.
fn narrow(run: &mut Run, snapshot: &ChainSnapshot) -> Result<(), StoreError> {
    run.covered = run.covered.shared_with(&match run.index {
        RunIndex::Hashes => stored(snapshot),
        RunIndex::Summary => snapshot.meta.extent.sealed.clone(),
    });
    while !run.covered.is_empty() && !snapshot.is_canonical(&run.last)? {
        match snapshot.side_block(&run.last)? {
            Some(orphan) => run.last = orphan.block.header.parent,
            None => run.covered = Ranges::default(),
        }
        run.covered.remove(run.last.number + 1..u64::MAX);
    }
    run.covered = run.covered.narrowed(run.step);
    Ok(())
}
