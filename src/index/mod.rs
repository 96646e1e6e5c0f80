//! An inverted index for each sealed segment, from the hash of a field's value to the blocks that
//! have that value.
//!
//! The index only rules blocks out, and every block that it lets through is matched row by row. So
//! a hash collision costs time but never gives a wrong answer, and a segment that is not indexed
//! yet is read in full. Above the segments lies a summary, which rules whole segments out.

mod build;
mod query;
pub mod runs;
mod scan;
mod shard;
mod skip;

use std::{sync::Arc, thread, time::Duration};

pub use self::{
    build::{build, index_all, index_next},
    scan::Scan,
    skip::skip_index,
};
use crate::{
    chain::Chain,
    store::{ReadOnly, StoreError, blocking, kv::RunIndex},
};

/// Indexes each segment once it is sealed, until the future is dropped or the store fails.
pub async fn keep_up(chain: Arc<Chain>) {
    let mut changes = chain.subscribe();
    loop {
        let sealed = changes.borrow_and_update().meta.extent.sealed.clone();
        let next = chain.clone();
        match blocking(move || index_next(&next)).await {
            Ok(true) => {}
            Ok(false) => drop(changes.wait_for(|state| state.meta.extent.sealed != sealed).await),
            Err(StoreError::ReadOnly(ReadOnly::Closed)) => return,
            Err(error) => {
                return tracing::error!(
                    chain = chain.name(),
                    "indexing stopped, so filters are slower: {error}"
                );
            }
        }
    }
}

/// Indexes segments, and new blocks in runs, on another thread while `work` runs, and then indexes
/// the rest. It returns the results of both.
pub fn alongside<T>(chain: &Chain, work: impl FnOnce() -> T) -> (T, Result<(), StoreError>) {
    /// Small runs would only have to be merged.
    const HASHED_AT_ONCE: u64 = 512;
    const POLL: Duration = Duration::from_millis(100);
    let old = chain.state().meta.final_ranges().collect();
    // The indexer reports a failure too.
    let _ = runs::trim(chain);
    let (working, done) = crossbeam_channel::bounded::<()>(0);
    thread::scope(|scope| {
        let indexer = scope.spawn(move || {
            let mut indexers = RunIndex::ALL.map(|index| runs::Indexer::without(index, &old));
            loop {
                let is_last = done.recv_timeout(POLL).is_err_and(|error| error.is_disconnected());
                index_all(chain)?;
                if is_last {
                    return indexers.iter_mut().try_for_each(|indexer| indexer.finish(chain));
                }
                for indexer in &mut indexers {
                    while indexer.step(chain, HASHED_AT_ONCE)? {}
                }
            }
        });
        let outcome = work();
        drop(working);
        (outcome, indexer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
