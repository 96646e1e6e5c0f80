//! Adds runs for the blocks that have none, newest first, and merges runs.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use super::{
    load, narrow, publish,
    run::{self, Entry, MAX_SPAN, Plan},
    stored,
};
use crate::{
    chain::{Chain, ChainSnapshot},
    ranges::Ranges,
    store::{
        Batch, Direction, StoreError, Transient,
        kv::{HashRun, HashRuns, HashRunsKey, HashShardKey, StoredBlock},
    },
};

/// The most blocks in a new run.
const RUN_BLOCKS: usize = if cfg!(test) { 3 } else { 1024 };
/// Runs are merged once that makes one which is this many times as large as any of them. Each entry
/// is then written about ten times over the life of a chain.
const GROWTH: u64 = 4;
/// No merge makes a larger run than this, which takes two gibibytes.
const MAX_ENTRIES: u64 = 1 << 28;
/// The space of a merged run with this many entries is freed at once.
const RECLAIMED_ENTRIES: u64 = 1 << 16;
/// While there are fewer runs than this, the newest blocks are indexed before anything is merged.
const MAX_UNMERGED: usize = 128;
/// How long to leave blocks that could not be read, or a merge that failed.
const RETRY_PAUSE: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 30 });

/// A chain may have only one at work at a time. Its methods block the thread.
pub struct Indexer {
    /// The numbers that it may index.
    scope: Ranges,
    /// The numbers whose blocks could not be read or do not exist, and since when they are left out.
    passed: Ranges,
    passed_at: Instant,
    merge_failed_at: Option<Instant>,
}

impl Indexer {
    /// Makes an indexer for these numbers. A command names only those that it changes, and leaves the
    /// rest of history to the running node.
    pub fn of(scope: Ranges) -> Self {
        Self { scope, passed: Ranges::default(), passed_at: Instant::now(), merge_failed_at: None }
    }

    /// Makes an indexer for all numbers but these.
    pub fn without(numbers: &Ranges) -> Self {
        Self::of(Ranges::from_iter(Some(0..u64::MAX)).without(numbers))
    }

    /// Indexes every block in its scope, and leaves no merge undone.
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
        let end = snapshot.meta.head().map_or(0, |head| head.number() + 1);
        let next = self.next(chain, &snapshot, &record, min_blocks);
        let is_urgent =
            next.as_ref().is_some_and(|it| it.end == end) && record.runs.len() < MAX_UNMERGED;
        self.merge_failed_at.take_if(|at| at.elapsed() >= RETRY_PAUSE);
        if let Some(places) =
            mergeable(&record.runs).filter(|_| !is_urgent && self.merge_failed_at.is_none())
        {
            drop(snapshot);
            let merged = merge(chain, record, places);
            self.merge_failed_at = merged.is_err().then(Instant::now);
            return merged.map(|()| true);
        }
        let Some(numbers) = next else {
            if self.passed_at.elapsed() >= RETRY_PAUSE {
                (self.passed, self.passed_at) = (Ranges::default(), Instant::now());
            }
            return Ok(false);
        };
        let blocks = match newest(chain, &snapshot, &numbers) {
            Err(error @ StoreError::Transient(Transient::Archive { .. })) => {
                self.passed.insert(chain.segment_of(numbers.end - 1));
                return Err(error);
            }
            blocks => blocks?,
        };
        drop(snapshot);
        self.add(chain, record, numbers, &blocks).map(|()| true)
    }

    /// Returns the highest range of numbers that is due.
    fn next(
        &self,
        chain: &Chain,
        snapshot: &ChainSnapshot,
        record: &HashRuns,
        min_blocks: u64,
    ) -> Option<Range<u64>> {
        let mut due = stored(snapshot)
            .shared_with(&self.scope)
            .without(&record.covered())
            .without(&self.passed);
        // A replica leaves archive-only blocks to its primary. Once it is promoted, it indexes those
        // that the archive has no runs for.
        let foreign = due.shared_with(&snapshot.meta.archive_only);
        let archive = chain.archive.as_ref().filter(|_| !foreign.is_empty() && !chain.is_replica());
        let listed = archive.and_then(|archive| publish::listed(archive, snapshot, &foreign).ok());
        due = due.without(&listed.map_or(foreign.clone(), |it| it.covered().shared_with(&foreign)));

        let end = snapshot.meta.head().map_or(0, |head| head.number() + 1);
        let published = &chain.archived().published;
        let is_ripe = |it: &Range<u64>| {
            it.end < end || it.end - it.start >= min_blocks || published.contains(it.start)
        };
        due.iter().rfind(is_ripe)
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
            if !covered.contains(id.number) {
                continue;
            }
            prefetcher.reach(id.number);
            match chain.kind().hash_keys(chain, id) {
                Ok(keys) => entries.extend(keys.into_iter().map(|key| (key, id.number))),
                Err(StoreError::Corrupt(_) | StoreError::Absent(_)) => {
                    covered.remove(id.number..id.number + 1);
                    self.passed.insert(id.number..id.number + 1);
                }
                // One lost object must not hold up the rest.
                Err(error @ StoreError::Transient(Transient::Archive { .. })) => {
                    tracing::debug!("the hash index leaves block {id} for later: {error}");
                    let rest = id.number..chain.segment_of(id.number).end.min(span.end);
                    covered.remove(rest.clone());
                    self.passed.insert(rest);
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

/// Returns the highest blocks of a range that fit in one run, in ascending order. It stops above a
/// segment whose headers cannot be read, unless that is the first.
fn newest(
    chain: &Chain,
    snapshot: &ChainSnapshot,
    numbers: &Range<u64>,
) -> Result<Vec<StoredBlock>, StoreError> {
    let mut blocks = Vec::new();
    let mut end = numbers.end;
    while blocks.len() < RUN_BLOCKS && end > numbers.start {
        let is_local = !snapshot.meta.archive_only.contains(end - 1);
        let start = match is_local {
            true => snapshot.meta.archive_only.iter().map(|it| it.end).rfind(|it| *it < end),
            false => Some(chain.segment_of(end - 1).start),
        };
        let start = start.unwrap_or(0).max(numbers.start);
        match snapshot.blocks(start..end, Direction::Down, RUN_BLOCKS - blocks.len()) {
            Err(_) if !blocks.is_empty() => break,
            found => blocks.extend(found?),
        }
        end = start;
    }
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
    drop(snapshot);
    save(chain, record, &old, batch)?;
    // Left to itself, RocksDB would keep the old runs for long enough to double the index.
    for run in old.iter().filter(|run| run.entries >= RECLAIMED_ENTRIES) {
        chain.store.compact_tables(&HashShardKey::of_runs(chain.key, run.id..run.id + 1));
    }
    Ok(())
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
