//! Compacts a running node's segments as they are sealed, so that the archive gets their small form.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{Form, segments::Compactor};
use crate::{
    chain::Chain,
    maintain::{MaintainError, by_segment, jobs::Jobs},
    progress::{Progress, Unit},
    store::{Batch, ReadOnly, StoreError, Thoroughness, Transient},
};

/// How many segments are compacted before looking again at which are due.
const SEGMENTS_AT_ONCE: usize = 64;
/// Each round flushes every column family, so small segments are left to add up for this long.
const PAUSE: Duration = Duration::from_secs(1);

/// Makes the archiver wait for compaction, and returns the work of compacting. That goes on until it is
/// dropped or fails.
pub fn keep_up(chain: Arc<Chain>, form: Form, jobs: Arc<Jobs>) -> impl Future<Output = ()> {
    chain.compacts_sealed.store(true, Relaxed);
    async move {
        let mut changes = chain.subscribe();
        let error = loop {
            let sealed = changes.borrow_and_update().meta.extent.sealed.clone();
            let own = chain.clone();
            match jobs.start("compact", &chain, move |progress| round(&own, form, progress)).await {
                Ok(true) => {}
                Ok(false) => drop(changes.wait_for(|it| it.meta.extent.sealed != sealed).await),
                Err(MaintainError::Store(StoreError::Transient(Transient::DiskFull {
                    ..
                }))) => {}
                Err(MaintainError::Store(StoreError::ReadOnly(ReadOnly::Closed))) => return,
                Err(error) => break error,
            }
            tokio::time::sleep(PAUSE).await;
        };
        chain.compacts_sealed.store(false, Relaxed);
        tracing::error!(chain = chain.name(), "sealed segments are no longer compacted: {error}");
    }
}

/// Compacts a few segments, and returns whether any were due. Those that the archive is waiting for
/// come first.
fn round(chain: &Chain, form: Form, progress: &Progress) -> Result<bool, MaintainError> {
    let archived = chain.archived();
    let due =
        chain.state().meta.extent.sealed.without(&chain.compacted()?).without(&archived.evicted);
    let Some(numbers) = due.without(&archived.published).iter().next().or(due.iter().next()) else {
        return Ok(false);
    };
    progress.begin(Some(due.count()), Unit::Blocks);
    let mut compactor = Compactor::new(chain, form, Thoroughness::Routine);
    let mut segments = by_segment(chain, numbers.clone()).take(SEGMENTS_AT_ONCE).peekable();
    if segments.peek().is_none() {
        // The chain skips these numbers.
        compactor.commit(numbers, &[], Batch::default())?;
    }
    for (numbers, blocks) in segments {
        chain.store.check_room(0)?;
        compactor.compact(numbers, &blocks?, progress)?;
    }
    compactor.reclaim()?;
    Ok(true)
}
