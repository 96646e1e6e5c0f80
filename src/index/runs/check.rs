//! Checks runs against the blocks or the segments' indexes, for `verify`.
//!
//! Looking every hash up would be a random read for each. Instead a run's entries and its blocks' keys
//! are each summed in their own order, and the sums are compared.

use std::ops::Range;

use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    load, narrow,
    run::{self, Entry},
    save, summary,
};
use crate::{
    chain::Chain,
    ranges::Ranges,
    store::{
        Batch, Direction, StoreError,
        kv::{Run, RunIndex, RunShardKey, RunsKey},
    },
};

const BLOCKS_AT_ONCE: usize = 1024;

fn add(sum: u64, (key, number): Entry) -> u64 {
    sum.wrapping_add(xxh3_64_with_seed(&key.bits().to_le_bytes(), number))
}

/// Returns each run that is wrong about some of these numbers, and why. Evicted blocks are not read.
/// It blocks the thread.
pub fn check(
    chain: &Chain,
    index: RunIndex,
    numbers: &Range<u64>,
) -> Result<Vec<(Run, String)>, StoreError> {
    let snapshot = chain.snapshot()?;
    let mut faults = Vec::new();
    for mut run in load(chain, index, snapshot.store())?.runs {
        narrow(&mut run, &snapshot)?;
        let wanted = run.covered.shared_with(&numbers.clone().into());
        if wanted.is_empty() {
            continue;
        }
        let local = wanted.without(&chain.archived().evicted);
        let (local, derived) = match index {
            RunIndex::Hashes => (local.clone(), sum_of_blocks(chain, &local)),
            RunIndex::Summary => {
                let local = chain.done_indexing(local)?.narrowed(run.step);
                (local.clone(), sum_of_segments(chain, &local))
            }
        };
        let listed = run::entries(chain, snapshot.store(), &run).try_fold(0, |sum, entry| {
            entry.map(|entry| if local.contains(entry.1) { add(sum, entry) } else { sum })
        });
        let cause = match (listed, derived) {
            (Err(error), _) => error.to_string(),
            (Ok(listed), Ok(derived)) if listed != derived => {
                "it does not match the payloads".into()
            }
            // A block that cannot be read is a fault of its own.
            (Ok(_), Ok(_) | Err(StoreError::Corrupt(_))) => continue,
            (Ok(_), Err(error)) => return Err(error),
        };
        faults.push((run, cause));
    }
    Ok(faults)
}

fn sum_of_blocks(chain: &Chain, numbers: &Ranges) -> Result<u64, StoreError> {
    let mut sum = 0u64;
    for mut numbers in numbers.iter() {
        while !numbers.is_empty() {
            let blocks =
                chain.snapshot()?.blocks(numbers.clone(), Direction::Up, BLOCKS_AT_ONCE)?;
            numbers.start = blocks.last().map_or(numbers.end, |last| last.header.number() + 1);
            let sums = blocks.par_iter().map(|block| {
                let mut keys = chain.kind().hash_keys(chain, &block.header.id)?;
                keys.sort_unstable();
                keys.dedup();
                Ok(keys.into_iter().map(|key| (key, block.header.number())).fold(0, add))
            });
            let sums: Vec<_> = sums.collect::<Result<_, StoreError>>()?;
            sum = sums.into_iter().fold(sum, u64::wrapping_add);
        }
    }
    Ok(sum)
}

fn sum_of_segments(chain: &Chain, numbers: &Ranges) -> Result<u64, StoreError> {
    let mut sum = 0;
    for mut rest in numbers.iter() {
        while let Some(block) = chain.snapshot()?.blocks(rest.clone(), Direction::Up, 1)?.pop() {
            let Range { start, end } = chain.segment_of(block.header.number());
            rest.start = end;
            let mut keys = summary::keys(chain, start)?.unwrap_or_default();
            keys.sort_unstable();
            keys.dedup();
            sum = keys.into_iter().map(|key| (key, start)).fold(sum, add);
        }
    }
    Ok(sum)
}

/// Deletes one run so that its blocks are indexed again, or with `None` the whole index. It blocks
/// the thread.
pub fn discard(chain: &Chain, index: RunIndex, id: Option<u64>) -> Result<(), StoreError> {
    let mut batch = Batch::default();
    let Some(id) = id else {
        batch.delete(&RunsKey(chain.key, index));
        batch.delete_range(&RunShardKey::of_runs(chain.key, index, 0..u64::MAX));
        return chain.store.commit(batch);
    };
    let mut record = load(chain, index, &chain.store.snapshot())?;
    let dropped = Vec::from_iter(record.runs.extract_if(.., |run| run.id == id));
    save(chain, index, record, &dropped, batch)
}
