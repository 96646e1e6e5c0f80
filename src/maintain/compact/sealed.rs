//! Compacts a running node's segments as they are sealed, so that the archive gets their small form.

use std::{sync::Arc, time::Duration};

use super::{Form, segments::Compactor};
use crate::{
    chain::Chain,
    maintain::{MaintainError, by_segment, jobs::Jobs},
    progress::{Progress, Unit},
    ranges::Ranges,
    store::{Batch, ReadOnly, StoreError, Thoroughness},
};

/// How many segments are compacted before looking again at which are due.
const SEGMENTS_AT_ONCE: usize = 64;
/// Each round flushes every column family, so small segments are left to add up for this long.
const PAUSE: Duration = Duration::from_secs(1);
/// With less disk space than this to spare, segments are uploaded as they are, so that they can be evicted.
const MIN_SPARE_BYTES: u64 = 1 << 30;

/// Returns those of these sealed numbers that the archiver should not upload until they are compacted.
pub fn awaited(chain: &Chain, sealed: &Ranges) -> Result<Ranges, StoreError> {
    let due = due(chain, sealed)?;
    let waits = !due.is_empty() && chain.store.spare_bytes() >= MIN_SPARE_BYTES;
    Ok(if waits { due.widened(chain.segment_of(0).end) } else { Ranges::default() })
}

fn due(chain: &Chain, sealed: &Ranges) -> Result<Ranges, StoreError> {
    let due = sealed.shared_with(&chain.compacted_when_sealed.lock());
    Ok(due.without(&chain.compacted()?).without(&chain.archived().evicted))
}

/// Makes the archiver wait for compaction, and returns the work of compacting. That goes on until it is
/// dropped or fails.
pub fn keep_up(chain: Arc<Chain>, form: Form, jobs: Arc<Jobs>) -> impl Future<Output = ()> {
    chain.compacted_when_sealed.lock().insert(0..u64::MAX);
    async move {
        let mut changes = chain.subscribe();
        let error = loop {
            let sealed = changes.borrow_and_update().meta.extent.sealed.clone();
            let own = chain.clone();
            match jobs.start("compact", &chain, move |progress| round(&own, form, progress)).await {
                Ok(true) => {}
                Ok(false) => drop(changes.wait_for(|it| it.meta.extent.sealed != sealed).await),
                Err(MaintainError::Store(StoreError::Transient(_))) => {}
                Err(MaintainError::Store(StoreError::ReadOnly(ReadOnly::Closed))) => return,
                Err(error) => break error,
            }
            tokio::time::sleep(PAUSE).await;
        };
        *chain.compacted_when_sealed.lock() = Ranges::default();
        tracing::error!(chain = chain.name(), "sealed segments are no longer compacted: {error}");
    }
}

/// Compacts a few segments, and returns whether any were due. Those that the archive is waiting for
/// come first.
fn round(chain: &Chain, form: Form, progress: &Progress) -> Result<bool, MaintainError> {
    let due = due(chain, &chain.state().meta.extent.sealed)?;
    let Some(numbers) =
        due.without(&chain.archived().published).iter().next().or(due.iter().next())
    else {
        return Ok(false);
    };
    if chain.store.spare_bytes() < MIN_SPARE_BYTES {
        return Ok(true);
    }
    progress.begin(Some(due.count()), Unit::Blocks);
    let mut compactor = Compactor::new(chain, form, Thoroughness::Routine);
    let mut segments = by_segment(chain, numbers.clone()).take(SEGMENTS_AT_ONCE).peekable();
    if segments.peek().is_none() {
        // The chain skips these numbers.
        compactor.commit(numbers, &[], Batch::default())?;
    }
    let outcome = segments.try_for_each(|(numbers, blocks)| {
        let blocks = blocks.map_err(MaintainError::from);
        match blocks.and_then(|blocks| compactor.compact(numbers.clone(), &blocks, progress)) {
            Err(MaintainError::Store(error @ StoreError::Corrupt(_))) => {
                let (name, start) = (chain.name(), numbers.start);
                tracing::error!(
                    chain = name,
                    "the segment at block {start} is not compacted: {error}"
                );
                chain.compacted_when_sealed.lock().remove(numbers);
                Ok(())
            }
            outcome => outcome,
        }
    });
    compactor.reclaim()?;
    outcome?;
    Ok(true)
}
