//! Decides what an index needs next, and adds runs for the blocks that have none.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use super::{
    hashes, load, merge, narrow, publish,
    run::{Entry, Plan},
    save, stored, summary,
};
use crate::{
    block::BlockRef,
    chain::{Chain, ChainSnapshot},
    ranges::Ranges,
    store::{
        Batch, StoreError, Transient,
        kv::{RunIndex, Runs},
    },
};

/// While there are fewer runs than this, the newest blocks are indexed before anything is merged.
const MAX_UNMERGED: usize = 128;
/// How long to leave blocks that could not be read, or a merge that failed.
const RETRY_PAUSE: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 30 });

/// What has been read for a new run.
#[derive(Default)]
pub(super) struct Gathered {
    pub entries: Vec<Entry>,
    pub span: Range<u64>,
    pub covered: Ranges,
    pub last: Option<BlockRef>,
    /// The numbers that could not be read.
    pub passed: Ranges,
}

/// Brings both indexes up to date for these numbers. A command names only those that it changes, and
/// leaves the rest of history to the running node. It blocks the thread.
pub fn finish(chain: &Chain, numbers: &Ranges) -> Result<(), StoreError> {
    let others = Ranges::from_iter(Some(0..u64::MAX)).without(numbers);
    RunIndex::ALL.into_iter().try_for_each(|index| Indexer::without(index, &others).finish(chain))
}

/// Makes both indexes forget the blocks that are gone. That must happen before any source starts, because
/// the same blocks may come back with other payloads. No indexer may be at work. It blocks the thread.
pub fn trim(chain: &Chain) -> Result<(), StoreError> {
    let snapshot = chain.snapshot()?;
    RunIndex::ALL.into_iter().try_for_each(|index| trimmed(chain, index, &snapshot).map(drop))
}

/// Returns an index's record if it needs no trimming. Otherwise it saves the trimmed one.
fn trimmed(
    chain: &Chain,
    index: RunIndex,
    snapshot: &ChainSnapshot,
) -> Result<Option<Runs>, StoreError> {
    let before = load(chain, index, snapshot.store())?;
    let mut record = before.clone();
    record.runs.iter_mut().try_for_each(|run| narrow(run, snapshot))?;
    let empty = Vec::from_iter(record.runs.extract_if(.., |run| run.covered.is_empty()));
    if record == before {
        return Ok(Some(record));
    }
    save(chain, index, record, &empty, Batch::default()).map(|()| None)
}

/// An index may have only one at work at a time. Its methods block the thread.
pub struct Indexer {
    index: RunIndex,
    /// The numbers that it must not index.
    left_out: Ranges,
    /// The numbers whose blocks could not be read or do not exist, and since when they are left out.
    passed: Ranges,
    passed_at: Instant,
    merge_failed_at: Option<Instant>,
}

impl Indexer {
    /// Makes an indexer for all numbers but these.
    pub fn without(index: RunIndex, numbers: &Ranges) -> Self {
        let (left_out, passed) = (numbers.clone(), Ranges::default());
        Self { index, left_out, passed, passed_at: Instant::now(), merge_failed_at: None }
    }

    /// Indexes every block that it may, and leaves no merge undone.
    pub fn finish(&mut self, chain: &Chain) -> Result<(), StoreError> {
        while self.step(chain, 1)? {}
        Ok(())
    }

    /// Does one piece of work, and returns whether there was any. The hashes of the blocks up to the head
    /// are left alone while there are fewer than `min_blocks` of them.
    pub fn step(&mut self, chain: &Chain, min_blocks: u64) -> Result<bool, StoreError> {
        let exists = match self.index {
            RunIndex::Hashes => chain.kind().hash_columns().is_some(),
            RunIndex::Summary => chain.has_index(),
        };
        if !exists {
            return Ok(false);
        }
        let snapshot = chain.snapshot()?;
        let Some(record) = trimmed(chain, self.index, &snapshot)? else { return Ok(true) };
        let end = snapshot.meta.head().map_or(0, |head| head.number() + 1);
        let next = self.next(chain, &snapshot, &record, min_blocks)?;
        drop(snapshot);
        let is_urgent = self.index == RunIndex::Hashes
            && next.as_ref().is_some_and(|it| it.end == end)
            && record.runs.len() < MAX_UNMERGED;
        self.merge_failed_at.take_if(|at| at.elapsed() >= RETRY_PAUSE);
        if !is_urgent
            && self.merge_failed_at.is_none()
            && let Some(places) = merge::due(&record.runs)
        {
            let merged = merge::merge(chain, record, places);
            self.merge_failed_at = merged.is_err().then(Instant::now);
            return merged.map(|()| true);
        }
        if let Some(numbers) = next {
            return self.add(chain, record, numbers).map(|()| true);
        }
        if self.passed_at.elapsed() >= RETRY_PAUSE {
            (self.passed, self.passed_at) = (Ranges::default(), Instant::now());
        }
        Ok(false)
    }

    /// Returns the highest range of numbers that is due.
    fn next(
        &self,
        chain: &Chain,
        snapshot: &ChainSnapshot,
        record: &Runs,
        min_blocks: u64,
    ) -> Result<Option<Range<u64>>, StoreError> {
        let all = match self.index {
            RunIndex::Hashes => stored(snapshot),
            RunIndex::Summary => chain.done_indexing(snapshot.meta.extent.sealed.clone())?,
        };
        let covered = record.covered();
        let mut due = all.without(&self.left_out).without(&covered).without(&self.passed);
        // A replica leaves archive-only blocks to its primary. Once it is promoted, it indexes those
        // that the archive has no runs for.
        let foreign = due.shared_with(&snapshot.meta.archive_only);
        let archive = chain.archive.as_ref().filter(|_| !foreign.is_empty() && !chain.is_replica());
        let listed =
            archive.and_then(|it| publish::listed(it, self.index, snapshot, &foreign).ok());
        due = due.without(&listed.map_or(foreign.clone(), |it| it.covered().shared_with(&foreign)));

        let end = snapshot.meta.head().map_or(0, |head| head.number() + 1);
        let published = &chain.archived().published;
        let step = self.index.step(chain.segment_of(0).end);
        let is_ripe = |it: &Range<u64>| match self.index {
            RunIndex::Hashes => {
                it.end < end || it.end - it.start >= min_blocks || published.contains(it.start)
            }
            RunIndex::Summary => {
                let is_enclosed =
                    covered.contains(it.end) && covered.contains(it.start.wrapping_sub(1));
                it.end - it.start >= summary::MIN_SEGMENTS * step || is_enclosed
            }
        };
        Ok(due.narrowed(step).iter().rfind(is_ripe))
    }

    /// Writes a run for some of these numbers.
    fn add(
        &mut self,
        chain: &Chain,
        mut record: Runs,
        numbers: Range<u64>,
    ) -> Result<(), StoreError> {
        let (gathered, start) = match self.index {
            RunIndex::Hashes => (hashes::gather(chain, numbers.clone()), numbers.end - 1),
            RunIndex::Summary => (summary::gather(chain, numbers.clone()), numbers.start),
        };
        // One lost object must not hold up the rest.
        if let Err(StoreError::Transient(Transient::Archive { .. })) = gathered {
            self.passed.insert(chain.segment_of(start));
        }
        let Gathered { mut entries, span, covered, last, passed } = gathered?;
        self.passed.add(&passed);
        let Some(last) = last else {
            self.passed.add(&covered);
            return Ok(());
        };
        entries.sort_unstable();
        entries.dedup();
        let plan = Plan { index: self.index, covered, last, span, entries: entries.len() as u64 };
        let batch = plan.write(chain, &mut record, [entries.into_iter().map(Ok)])?;
        save(chain, self.index, record, &[], batch)
    }
}
