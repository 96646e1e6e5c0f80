//! Merges neighbouring runs, so that a look-up reads only a few.

use std::ops::Range;

use super::{
    run::{self, MAX_STEPS, Plan},
    save,
};
use crate::{
    chain::Chain,
    store::{
        StoreError,
        kv::{Run, RunShardKey, Runs},
    },
};

/// Runs are merged once that makes one which is this many times as large as any of them. Each entry
/// is then written about ten times over the life of a chain.
const GROWTH: u64 = 4;
/// No merge makes a larger run than this, which takes two gibibytes.
const MAX_ENTRIES: u64 = 1 << 28;
/// The space of a merged run with this many entries is freed at once.
const RECLAIMED_ENTRIES: u64 = 1 << 16;

/// The numbers from the lowest to the highest block that some runs have entries for.
fn span_of(runs: &[Run]) -> Range<u64> {
    let lowest = |run: &Run| run.covered.from(0).map_or(0, |it| it.start).max(run.span.start);
    let end = runs.iter().map(|run| run.last.number + 1).max();
    runs.iter().map(lowest).min().unwrap_or_default()..end.unwrap_or_default()
}

/// Chooses neighbouring runs to merge, or one to write again because it is mostly stale.
pub fn due(runs: &[Run]) -> Option<Range<usize>> {
    (0..runs.len()).rev().find_map(|start| {
        if 2 * runs[start].covered.count() < runs[start].written_numbers {
            return Some(start..start + 1);
        }
        let (mut total, mut largest) = (0, 0);
        let sums = runs[start..].iter().map_while(|run| {
            total += run.entries.max(1);
            largest = run.entries.max(1).max(largest);
            (total <= MAX_ENTRIES).then_some(total / GROWTH >= largest)
        });
        let (end, _) = (start + 1..).zip(sums).find(|(_, has_grown)| *has_grown)?;
        let span = span_of(&runs[start..end]);
        (span.end.saturating_sub(span.start) <= MAX_STEPS * runs[start].step).then_some(start..end)
    })
}

pub fn merge(chain: &Chain, mut record: Runs, places: Range<usize>) -> Result<(), StoreError> {
    let old = Vec::from_iter(record.runs.drain(places));
    let Some(top) = old.iter().max_by_key(|run| &run.last) else { return Ok(()) };
    let plan = Plan {
        index: top.index,
        covered: old.iter().flat_map(|run| run.covered.iter()).collect(),
        last: top.last.clone(),
        span: span_of(&old),
        entries: old.iter().map(|run| run.entries).sum(),
    };
    let snapshot = chain.store.snapshot();
    let batch =
        plan.write(chain, &mut record, old.iter().map(|run| run::entries(chain, &snapshot, run)))?;
    drop(snapshot);
    save(chain, top.index, record, &old, batch)?;
    // Left to itself, RocksDB would keep the old runs for long enough to double the index.
    for run in old.iter().filter(|run| run.entries >= RECLAIMED_ENTRIES) {
        chain.store.compact_tables(&RunShardKey::of_runs(chain.key, run.index, run.id..run.id + 1));
    }
    Ok(())
}
