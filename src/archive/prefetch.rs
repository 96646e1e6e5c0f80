//! Fetches evicted blocks from the archive before a reader asks for them.
//!
//! A background thread makes a plan for each segment object ahead of the reader. The plan lists the
//! blocks that may match, and the byte ranges of the columns that the reader needs. Those ranges
//! are then requested in order, up to a window ahead of the reader.

use std::{
    collections::VecDeque,
    ops::{BitOr, Range},
    sync::{Arc, LazyLock, atomic::Ordering::Relaxed},
};

use roaring::RoaringBitmap;
use tokio::runtime::{Builder, Runtime};

use super::{
    ChainArchive, Column, Entry, SegmentObject,
    bucket::{Answer, wait},
    format::Span,
    object::{MAX_GAP_BYTES, MAX_RUN_BYTES},
};
use crate::store::StoreError;

/// The smallest and the largest prefetch window, if the cache has space for it. The window grows as
/// the reader advances, so a short read wastes little.
const WINDOW_BYTES: Range<u64> = 8 << 20..32 << 20;
/// The most runs that are requested ahead of one reader.
const MAX_RUNS: usize = 48;
/// The most objects that are planned ahead of one reader.
const MAX_PLANS: usize = 32;

/// The threads that make plans. Only the runtime's blocking threads are used.
static PLANNERS: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(MAX_PLANS).thread_name("prefetch");
    builder.build().expect("a runtime without drivers needs nothing from the system")
});

/// The set of columns that a reader will ask for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Projection(u32);

impl Projection {
    pub const PAYLOAD: Self = Self::of(Column::Payload);
    pub const ALL: Self = Self(u32::MAX);

    pub const fn of(column: Column) -> Self {
        Self(1 << column.index())
    }

    fn has(self, column_index: usize) -> bool {
        self.0.unbounded_shr(column_index as u32) & 1 == 1
    }

    /// Returns these columns if they are needed, and otherwise none.
    pub fn when(self, is_needed: bool) -> Self {
        if is_needed { self } else { Self::default() }
    }
}

impl BitOr for Projection {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Uses a segment object's index to choose the blocks that are worth fetching.
pub trait Predicate: Send + Sync {
    /// Returns the blocks that may match, as offsets from the object's first number. `None` means
    /// that any of them may.
    fn evaluate(&self, object: &SegmentObject) -> Result<Option<RoaringBitmap>, StoreError>;

    /// Whether the predicate reads so much of each index that only a few objects should be planned
    /// at once.
    fn is_heavy(&self) -> bool;

    /// Returns the first number from `from` on whose object may hold a match, or `None` if that cannot be
    /// told until the reader has moved on.
    fn worth_planning(&self, reader: u64, from: u64) -> Option<u64>;
}

/// Neighbouring cells of one column, which are fetched with one request.
struct Run {
    numbers: Range<u64>,
    span: Span,
}

/// What to fetch from one segment object.
struct Plan {
    object: Arc<SegmentObject>,
    candidates: Option<RoaringBitmap>,
    /// The runs of all needed columns, sorted by their first block.
    runs: Vec<Run>,
    bytes: u64,
}

#[derive(Clone, Default)]
struct PrefetchSpec {
    projection: Projection,
    predicate: Option<Arc<dyn Predicate>>,
    end: u64,
}

/// Prefetches for one reader. It does nothing until the reader reaches an evicted block.
#[derive(Default)]
pub struct Prefetcher {
    archive: Option<Arc<ChainArchive>>,
    spec: PrefetchSpec,
    pass: Option<Box<Pass>>,
}

/// The state of one upward scan through evicted blocks. It is discarded if the reader moves back.
struct Pass {
    archive: Arc<ChainArchive>,
    /// The number that the reader has reached.
    at: u64,
    /// The number at which the next plan starts.
    next: u64,
    plans: VecDeque<Planned>,
    /// The runs that were requested, and that the reader has not passed yet.
    requested: Vec<Requested>,
    /// How many objects are planned ahead. It doubles with each one that the reader passes.
    depth: usize,
    passed_bytes: u64,
}

/// The plan for one object, which a planner thread may still be making.
struct Planned {
    numbers: Range<u64>,
    plan: Answer<Arc<Plan>>,
    /// How many of the plan's runs have been requested or passed.
    runs_done: usize,
}

struct Requested {
    /// The number after the run's last block.
    end: u64,
    bytes: u64,
}

impl Prefetcher {
    /// Creates a prefetcher for these columns of the blocks below `end`.
    pub fn new(archive: Option<Arc<ChainArchive>>, projection: Projection, end: u64) -> Self {
        Self { archive, spec: PrefetchSpec { projection, predicate: None, end }, pass: None }
    }

    /// Returns a new prefetcher like this one, which fetches only the blocks that the predicate
    /// chooses.
    pub fn with_predicate(&self, predicate: Arc<dyn Predicate>) -> Self {
        let spec = PrefetchSpec { predicate: Some(predicate), ..self.spec.clone() };
        Self { archive: self.archive.clone(), spec, pass: None }
    }

    /// Announces that the reader is about to read this block. It blocks the thread until the
    /// block's object is planned. Errors are ignored, because the read itself will report them.
    pub fn reach(&mut self, number: u64) {
        let _ = self.plan_at(number);
    }

    /// Returns the blocks that the predicate chose in the object with this number. Returns `None`
    /// if there is no predicate, the object has no index, or the number is not evicted. It blocks
    /// the thread.
    pub fn candidates(&mut self, number: u64) -> Result<Option<RoaringBitmap>, StoreError> {
        Ok(self.plan_at(number)?.and_then(|plan| plan.candidates.clone()))
    }

    fn plan_at(&mut self, number: u64) -> Result<Option<Arc<Plan>>, StoreError> {
        let pass = self.pass.take().filter(|pass| pass.at <= number);
        let Some(archive) = &self.archive else { return Ok(None) };
        let Some(evicted) = archive.record().evicted.from(number).filter(|it| it.contains(&number))
        else {
            return Ok(None);
        };
        let mut pass = pass.unwrap_or_else(|| Box::new(Pass::new(archive.clone())));
        let end = evicted.end.min(self.spec.end.max(number + 1));
        let plan = pass.advance(number..end, &self.spec)?;
        self.pass = Some(pass);
        Ok(plan)
    }
}

impl Pass {
    fn new(archive: Arc<ChainArchive>) -> Self {
        archive.client.spans.readers.fetch_add(1, Relaxed);
        Self {
            archive,
            at: 0,
            next: 0,
            plans: Default::default(),
            requested: Default::default(),
            depth: 2,
            passed_bytes: 0,
        }
    }

    /// Returns the largest window that this reader may use. The windows of all readers together
    /// take at most a third of the cache.
    fn share(&self) -> u64 {
        let spans = &self.archive.client.spans;
        WINDOW_BYTES.end.min(spans.capacity / 3 / spans.readers.load(Relaxed) as u64)
    }

    /// Moves the reader to the start of `numbers`, and plans and requests further ahead. Returns
    /// the plan of the object that the reader is in.
    fn advance(
        &mut self,
        numbers: Range<u64>,
        spec: &PrefetchSpec,
    ) -> Result<Option<Arc<Plan>>, StoreError> {
        let at = numbers.start;
        self.at = at;
        self.next = self.next.max(at);
        let max_depth = if spec.predicate.as_ref().is_some_and(|predicate| predicate.is_heavy()) {
            4
        } else {
            MAX_PLANS
        };
        while self.plans.pop_front_if(|it| it.numbers.end <= at).is_some() {
            self.depth = max_depth.min(2 * self.depth);
        }
        let passed = self.requested.extract_if(.., |run| run.end <= at);
        self.passed_bytes += passed.map(|run| run.bytes).sum::<u64>();

        let share = self.share();
        let planned = self.plans.iter().skip(1).filter_map(|it| it.plan.get()?.as_ref().ok());
        let is_enough = planned.map(|plan| plan.bytes).sum::<u64>() > 2 * share;
        while self.plans.len() < self.depth && !is_enough && self.next < numbers.end {
            let next = spec
                .predicate
                .as_ref()
                .map_or(Some(self.next), |it| it.worth_planning(at, self.next));
            let Some(next) = next.filter(|next| *next < numbers.end) else { break };
            self.next = next;
            let entry = self.archive.first_entry(&(self.next..numbers.end))?;
            let from = self.next;
            self.next = entry.as_ref().map_or(numbers.end, |entry| entry.numbers.end);
            let Some(entry) = entry else { break };
            let archive = self.archive.clone();
            let spec = spec.clone();
            let answer = Answer::default();
            self.plans.push_back(Planned {
                numbers: entry.numbers.clone(),
                plan: answer.clone(),
                runs_done: 0,
            });
            let run_bytes = MAX_RUN_BYTES.min(share / 4);
            PLANNERS.spawn_blocking(move || {
                let make =
                    std::panic::AssertUnwindSafe(|| plan(&archive, &entry, from, &spec, run_bytes));
                let cut_short = |_| Err(StoreError::aborted("a read"));
                let _ = answer.set(std::panic::catch_unwind(make).unwrap_or_else(cut_short));
            });
        }
        let current = self.plans.front().filter(|it| it.numbers.contains(&at));
        let current = current.map(|it| wait(&it.plan)).transpose()?;
        self.request(share.min(WINDOW_BYTES.start + self.passed_bytes));
        Ok(current)
    }

    /// Requests planned runs in order until the window is full. A run that the reader has reached
    /// is requested even then.
    fn request(&mut self, window: u64) {
        let mut bytes: u64 = self.requested.iter().map(|run| run.bytes).sum();
        for Planned { plan, runs_done, .. } in &mut self.plans {
            let Some(Ok(plan)) = plan.get() else { return };
            for Run { numbers, span } in &plan.runs[*runs_done..] {
                if numbers.start > self.at && (bytes >= window || self.requested.len() >= MAX_RUNS)
                {
                    return;
                }
                *runs_done += 1;
                if numbers.end > self.at {
                    plan.object.expect([span.clone()]);
                    self.requested
                        .push(Requested { end: numbers.end, bytes: span.end - span.start });
                    bytes += span.end - span.start;
                }
            }
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.archive.client.spans.readers.fetch_sub(1, Relaxed);
    }
}

/// Works out which byte ranges of an object the reader needs, from block `from` on.
fn plan(
    archive: &ChainArchive,
    entry: &Entry,
    from: u64,
    spec: &PrefetchSpec,
    run_bytes: u64,
) -> Result<Arc<Plan>, StoreError> {
    let object = archive.open(entry)?;
    let candidates =
        spec.predicate.as_ref().map(|predicate| predicate.evaluate(&object)).transpose()?.flatten();
    let is_wanted = |numbers: Range<u64>| {
        let start = numbers.start.max(from);
        let end = numbers.end.min(spec.end);
        let place = |number| (number - entry.numbers.start) as u32;
        start < end
            && candidates
                .as_ref()
                .is_none_or(|it| it.range_cardinality(place(start)..place(end)) > 0)
    };
    let tables: Vec<_> = object.tables(is_wanted).collect::<Result<_, _>>()?;

    let mut runs = Vec::new();
    let columns = tables.iter().find_map(|table| table.first()).map_or(0, |(_, spans)| spans.len());
    for column in (0..columns).filter(|column| spec.projection.has(*column)) {
        let mut column_runs: Vec<Run> = Vec::new();
        for (block, spans) in tables.iter().flat_map(|table| table.iter()) {
            let number = block.header.number();
            let span = &spans[column];
            if span.is_empty() || !is_wanted(number..number + 1) {
                continue;
            }
            let joins = |run: &&mut Run| {
                span.start <= run.span.end + MAX_GAP_BYTES && span.end - run.span.start <= run_bytes
            };
            match column_runs.last_mut().filter(joins) {
                Some(run) => {
                    run.numbers.end = number + 1;
                    run.span.end = span.end;
                }
                None => column_runs.push(Run { numbers: number..number + 1, span: span.clone() }),
            }
        }
        runs.append(&mut column_runs);
    }
    runs.sort_by_key(|run| run.numbers.start);
    let bytes = runs.iter().map(|run| run.span.end - run.span.start).sum();
    Ok(Arc::new(Plan { object, candidates, runs, bytes }))
}
