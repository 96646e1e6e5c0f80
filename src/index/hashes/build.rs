//! Adds runs for the blocks that have none, newest first, and merges runs.

use std::ops::Range;

use super::{
    load, narrow,
    run::{self, Entry, MAX_SPAN, Plan},
    stored,
};
use crate::{
    chain::{Chain, ChainSnapshot},
    ranges::Ranges,
    store::{
        Batch, Direction, StoreError,
        kv::{HashRun, HashRuns, HashRunsKey, StoredBlock},
    },
};

/// The most blocks in a new run.
const RUN_BLOCKS: usize = if cfg!(test) { 3 } else { 1024 };
/// Runs are merged once that makes one which is this many times as large as any of them. Each entry
/// is then written about ten times over the life of a chain.
const GROWTH: u64 = 4;
/// No merge makes a larger run than this, which takes two gibibytes.
const MAX_ENTRIES: u64 = 1 << 28;

/// A chain may have only one at work at a time. Its methods block the thread.
#[derive(Default)]
pub struct Indexer {
    /// The numbers that are not tried again, because their blocks are damaged or do not exist.
    passed: Ranges,
}

impl Indexer {
    /// Indexes every block, and leaves no merge undone.
    pub fn finish(&mut self, chain: &Chain) -> Result<(), StoreError> {
        while self.step(chain, 1)? {}
        Ok(())
    }

    /// Does one piece of work, and returns whether there was any. The blocks up to the head are left
    /// alone while there are fewer than `min_blocks` of them.
    pub fn step(&mut self, chain: &Chain, min_blocks: u64) -> Result<bool, StoreError> {
        if chain.kind().hash_columns().is_none() {
            return Ok(false);
        }
        let before = load(chain, &chain.store.snapshot())?;
        let mut record = before.clone();
        let snapshot = chain.snapshot()?;
        record.runs.iter_mut().try_for_each(|run| narrow(run, &snapshot))?;
        if record != before || record.runs.iter().any(|run| run.covered.is_empty()) {
            let empty = Vec::from_iter(record.runs.extract_if(.., |run| run.covered.is_empty()));
            return save(chain, record, &empty, Batch::default()).map(|()| true);
        }
        if let Some(places) = mergeable(&record.runs) {
            drop(snapshot);
            return merge(chain, record, places).map(|()| true);
        }

        // The hashes of archive-only blocks are in runs that the primary has published.
        let due = stored(&snapshot).without(&record.covered()).without(&snapshot.meta.archive_only);
        let end = snapshot.meta.head().map_or(0, |head| head.number() + 1);
        let is_ripe = |it: &Range<u64>| it.end < end || it.end - it.start >= min_blocks;
        let Some(numbers) = due.without(&self.passed).iter().rfind(is_ripe) else {
            return Ok(false);
        };
        let blocks = newest(&snapshot, &numbers)?;
        drop(snapshot);
        self.add(chain, record, numbers, &blocks).map(|()| true)
    }

    /// Writes a run for these blocks, which are the highest with these numbers.
    fn add(
        &mut self,
        chain: &Chain,
        mut record: HashRuns,
        numbers: Range<u64>,
        blocks: &[StoredBlock],
    ) -> Result<(), StoreError> {
        let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else {
            self.passed.insert(numbers);
            return Ok(());
        };
        let span = first.header.number()..last.header.number() + 1;
        let skipped = first.header.parent_link().map_or(0, |parent| parent.number + 1);
        let mut covered: Ranges = (skipped.clamp(numbers.start, span.start)..span.end).into();
        let mut prefetcher =
            chain.prefetcher(chain.kind().hash_columns().unwrap_or_default(), span.end);
        let mut entries = Vec::<Entry>::new();
        for id in blocks.iter().map(|block| &block.header.id) {
            prefetcher.reach(id.number);
            match chain.kind().hash_keys(chain, id) {
                Ok(keys) => entries.extend(keys.into_iter().map(|key| (key, id.number))),
                Err(StoreError::Corrupt(_) | StoreError::Absent(_)) => {
                    covered.remove(id.number..id.number + 1);
                    self.passed.insert(id.number..id.number + 1);
                }
                Err(error) => return Err(error),
            }
        }
        if entries.is_empty() {
            self.passed.add(&covered);
            return Ok(());
        }
        entries.sort_unstable();
        entries.dedup();
        let last = last.header.id.clone();
        let plan = Plan { id: record.next_id, covered, last, span, entries: entries.len() as u64 };
        let (run, batch) = plan.write(chain, [entries.into_iter().map(Ok)])?;
        record.next_id += 1;
        record.runs.push(run);
        save(chain, record, &[], batch)
    }
}

/// Returns the highest blocks of a range that fit in one run, in ascending order.
fn newest(snapshot: &ChainSnapshot, numbers: &Range<u64>) -> Result<Vec<StoredBlock>, StoreError> {
    let mut blocks = snapshot.blocks(numbers.clone(), Direction::Down, RUN_BLOCKS)?;
    let top = blocks.first().map_or(0, |top| top.header.number());
    blocks.retain(|block| top - block.header.number() < MAX_SPAN);
    blocks.reverse();
    Ok(blocks)
}

/// The numbers from the lowest to the highest block that some runs have entries for.
fn span_of(runs: &[HashRun]) -> Range<u64> {
    let lowest = |run: &HashRun| run.covered.from(0).map_or(0, |it| it.start).max(run.span.start);
    let end = runs.iter().map(|run| run.last.number + 1).max();
    runs.iter().map(lowest).min().unwrap_or_default()..end.unwrap_or_default()
}

/// Chooses neighbouring runs to merge, or one to write again because it is mostly stale.
fn mergeable(runs: &[HashRun]) -> Option<Range<usize>> {
    let mut windows =
        (0..runs.len()).rev().flat_map(|start| (start + 1..=runs.len()).map(move |end| start..end));
    windows.find(|places| match &runs[places.clone()] {
        [run] => 2 * run.covered.count() < run.written_numbers,
        some => {
            let sizes = some.iter().map(|run| run.entries.max(1));
            let total: u64 = sizes.clone().sum();
            total <= MAX_ENTRIES
                && Some(total / GROWTH) >= sizes.max()
                && Some(span_of(some)).is_some_and(|it| it.end.saturating_sub(it.start) <= MAX_SPAN)
        }
    })
}

fn merge(chain: &Chain, mut record: HashRuns, places: Range<usize>) -> Result<(), StoreError> {
    let old = Vec::from_iter(record.runs.drain(places));
    let Some(last) = old.iter().map(|run| &run.last).max().cloned() else { return Ok(()) };
    let plan = Plan {
        id: record.next_id,
        covered: old.iter().flat_map(|run| run.covered.iter()).collect(),
        last,
        span: span_of(&old),
        entries: old.iter().map(|run| run.entries).sum(),
    };
    let snapshot = chain.store.snapshot();
    let (run, batch) =
        plan.write(chain, old.iter().map(|run| run::entries(chain, &snapshot, run)))?;
    record.next_id += 1;
    record.runs.push(run);
    save(chain, record, &old, batch)
}

/// Commits the record, and deletes the runs that it no longer lists.
pub(super) fn save(
    chain: &Chain,
    mut record: HashRuns,
    dropped: &[HashRun],
    mut batch: Batch,
) -> Result<(), StoreError> {
    dropped.iter().for_each(|run| run::delete(chain, run, &mut batch));
    record.runs.sort_by_key(|run| run.span.start);
    batch.put(&HashRunsKey(chain.key), &record);
    chain.store.commit(batch)
}
