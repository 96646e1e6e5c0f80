//! The reader through which a chain is followed, block by block and across reorgs.
//!
//! A reader's state is little more than a position. Each refill takes a fresh snapshot, walks an
//! orphaned position back to the canonical chain, and reads forward from there. History and live
//! data therefore take the same code path, with no hand-over between them.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use tokio::sync::watch;

use super::{Chain, ChainState, Pending, PositionError, snapshot::ChainSnapshot};
use crate::{
    archive::Prefetcher,
    block::BlockRef,
    store::{
        Direction, ReadPool, StoreError,
        kv::{SideBlock, StoredBlock},
    },
};

/// The most block headers that a reader buffers in one refill.
const REFILL: usize = 64;
/// A reader that is more than this many blocks behind runs on the history pool.
const LIVE_LAG: u64 = 16;

/// Which blocks a reader receives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The reader receives only final blocks.
    Finalized,
    /// The reader receives canonical blocks up to the head, and undo steps after a reorg.
    Accepted,
    /// Like `Accepted`, but the reader also receives pending blocks while it is at the head.
    Pending,
}

/// One event that a [`Reader`] delivers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    /// The position moves up to this block, which is its child.
    New { block: StoredBlock, finalized: bool, is_head: bool },
    /// The position moves up to this final block, past blocks that the [`SkipIndex`] ruled out.
    Skip(BlockRef),
    /// The block at the position was orphaned, and the position moves to its parent.
    Undo(StoredBlock),
    /// This block, at or below the position, has become final, as have all below it.
    Final(BlockRef),
    /// This pending block replaces any earlier one. The position does not move.
    Pending(Arc<Pending>),
}

/// Lets a reader skip final blocks that cannot match its filter.
pub trait SkipIndex: Send {
    /// Returns the next range of numbers, at or above `from`, whose blocks may match. Only final
    /// blocks may be skipped to reach it. The range may be empty, to report progress, but then it
    /// must start above `from`.
    fn wanted(&mut self, snapshot: &ChainSnapshot, from: u64) -> Result<Range<u64>, StoreError>;

    /// Announces that this block is about to be read. Prefetching is driven from here, because the
    /// skip index knows which blocks will be read next.
    fn reach(&mut self, number: u64);
}

/// A prefetcher on its own has no index to consult, so it skips no blocks.
impl SkipIndex for Prefetcher {
    fn wanted(&mut self, _: &ChainSnapshot, from: u64) -> Result<Range<u64>, StoreError> {
        Ok(from..u64::MAX)
    }

    fn reach(&mut self, number: u64) {
        Prefetcher::reach(self, number);
    }
}

/// Follows one chain from a position, and yields a [`Step`] at a time.
pub struct Reader {
    chain: Arc<Chain>,
    changes: watch::Receiver<Arc<ChainState>>,
    mode: Mode,
    skip_index: Box<dyn SkipIndex>,
    steps: VecDeque<Step>,
    /// The position after the last of `steps`. `None` means before the first block.
    position: Option<BlockRef>,
    /// The number of the highest block that was reported as final.
    known_final: Option<u64>,
    /// The pending block that was last delivered at this position.
    last_pending: Option<Arc<Pending>>,
    /// Whether the last refill reached the head. If so, another is useless until the chain changes.
    reached_head: bool,
}

impl Reader {
    /// Creates a reader that starts after a position which a [`ChainSnapshot`] has located, or at
    /// the first block if there is none.
    pub fn new(chain: Arc<Chain>, after: Option<BlockRef>, mode: Mode) -> Self {
        Self {
            changes: chain.subscribe(),
            chain,
            mode,
            skip_index: Box::new(Prefetcher::default()),
            steps: VecDeque::new(),
            position: after,
            known_final: None,
            last_pending: None,
            reached_head: false,
        }
    }

    /// Prefetches evicted blocks from the archive, for a reader that wants every block.
    pub fn with_prefetcher(self, prefetcher: Prefetcher) -> Self {
        self.with_skip_index(Box::new(prefetcher))
    }

    /// Skips the blocks that the index rules out, for a reader that has a filter.
    pub fn with_skip_index(self, skip_index: Box<dyn SkipIndex>) -> Self {
        Self { skip_index, ..self }
    }

    pub fn chain(&self) -> &Arc<Chain> {
        &self.chain
    }

    /// Chooses the pool for the next steps, by how far the reader is behind and whether it may need
    /// the archive.
    pub fn read_pool(&self) -> ReadPool {
        let state = self.changes.borrow();
        let last = match self.mode {
            Mode::Finalized => state.meta.finalized(),
            Mode::Accepted | Mode::Pending => state.meta.head().map(|head| &head.id),
        };
        let position = self.position.as_ref().or(state.meta.first().map(|first| &first.id));
        let behind = last.zip(position).map_or(0, |(a, b)| a.number.saturating_sub(b.number));
        let usual = if behind + self.steps.len() as u64 > LIVE_LAG {
            ReadPool::History
        } else {
            ReadPool::Live
        };
        let next = self.steps.iter().find_map(|step| match step {
            Step::New { block, .. } => Some(block.header.number()),
            _ => None,
        });
        let next = next.or(self.position.as_ref().map(|position| position.number + 1));
        self.chain.read_pool(next.unwrap_or(0)..u64::MAX, usual)
    }

    /// Returns the next step, or `None` if the reader has caught up. It blocks the thread.
    pub fn next(&mut self) -> Result<Option<Step>, StoreError> {
        self.next_if(|_| true)
    }

    /// Returns the next step if `wanted` accepts it, and otherwise leaves it for the next call. It
    /// blocks the thread.
    pub fn next_if(
        &mut self,
        wanted: impl FnOnce(&Step) -> bool,
    ) -> Result<Option<Step>, StoreError> {
        let is_current = self.reached_head && matches!(self.changes.has_changed(), Ok(false));
        if self.steps.is_empty() && !is_current {
            self.refill()?;
        }
        let step = self.steps.pop_front_if(|step| wanted(step));
        if let Some(Step::New { block, .. }) = &step {
            self.skip_index.reach(block.header.number());
        }
        Ok(step)
    }

    /// Waits for the chain to change, after `next` has returned `None`. It is cancel-safe.
    pub async fn changed(&mut self) {
        // The sender lives in `self.chain`, so the channel cannot be closed.
        let _ = self.changes.changed().await;
        self.reached_head = false;
    }

    fn refill(&mut self) -> Result<(), StoreError> {
        // The state is marked as seen before the snapshot is taken, so that no wake-up is lost.
        let pending = self.changes.borrow_and_update().pending.clone();
        self.reached_head = false;
        let chain = self.chain.clone();
        let snapshot = chain.snapshot()?;

        if self.walk_back(&snapshot)? {
            self.report_finality(&snapshot);
            self.walk_forward(&snapshot)?;
            self.reached_head = (pending.is_none() || self.mode != Mode::Pending)
                && snapshot.meta.extent.holes.is_empty()
                && self.position.as_ref() == snapshot.meta.head().map(|head| &head.id);
        }
        if !self.steps.is_empty() {
            return Ok(());
        }
        if let Some(pending) = pending.filter(|_| self.mode == Mode::Pending)
            && self.position.as_ref() == Some(&pending.header.parent)
            && !self.last_pending.as_ref().is_some_and(|last| Arc::ptr_eq(last, &pending))
        {
            self.last_pending = Some(pending.clone());
            self.steps.push_back(Step::Pending(pending));
        }
        Ok(())
    }

    /// Queues an undo step for each orphan at or below the position. Returns whether the position
    /// has reached the canonical chain.
    fn walk_back(&mut self, snapshot: &ChainSnapshot) -> Result<bool, StoreError> {
        while let Some(position) = &self.position
            && !snapshot.tree().is_on_chain(position)?
        {
            if self.steps.len() >= REFILL {
                return Ok(false);
            }
            // Retention may have dropped the position since the reader was there.
            snapshot.check_start(position.number + 1).or_else(|error| self.stop_at(error))?;
            let Some(SideBlock { block, .. }) = snapshot.side_block(position)? else {
                if snapshot.meta.missing_from(position.number + 1).is_some() {
                    return Ok(false);
                }
                return Err(StoreError::corrupt(format!(
                    "the header of block {position} is missing"
                )));
            };
            self.move_to(block.header.parent.clone(), Step::Undo(block));
        }
        Ok(true)
    }

    /// Queues a `Final` step if finality has advanced among the blocks up to the position.
    fn report_finality(&mut self, snapshot: &ChainSnapshot) {
        let (Some(position), Some(finalized)) = (&self.position, snapshot.meta.finalized()) else {
            return;
        };
        let reached = finalized.min(position);
        if Some(reached.number) > self.known_final
            && snapshot.meta.base_parents().all(|base| base != reached)
        {
            self.known_final = Some(reached.number);
            self.steps.push_back(Step::Final(reached.clone()));
        }
    }

    /// Queues the canonical blocks that follow the position, except those that the index rules out.
    fn walk_forward(&mut self, snapshot: &ChainSnapshot) -> Result<(), StoreError> {
        let finalized = snapshot.meta.finalized().map(|block| block.number);
        let last = match self.mode {
            Mode::Finalized => finalized,
            Mode::Accepted | Mode::Pending => snapshot.meta.head().map(|head| head.number()),
        };
        let Some(last) = last else { return Ok(()) };
        let first = snapshot.meta.first().map_or(0, |first| first.number());
        let next = self.position.as_ref().map_or(first, |position| position.number + 1);
        let Some(range) = snapshot.meta.contiguous_range_at(next) else {
            let is_blocked =
                next <= last || self.position.as_ref() == snapshot.meta.head().map(|h| &h.id);
            let missing = self.chain.missing_from(&snapshot.meta, next).filter(|_| is_blocked);
            return missing
                .map_or(Ok(()), |missing| self.stop_at(self.chain.state().missing(missing)));
        };
        let mut numbers = next..range.end.min(last + 1);
        let room = REFILL.saturating_sub(self.steps.len());
        while room > 0 && !numbers.is_empty() {
            let wanted = self.skip_index.wanted(snapshot, numbers.start)?;
            if wanted == (numbers.start..u64::MAX) {
                break;
            }
            let from = numbers.start;
            let below = wanted.start.min(numbers.end);
            let passed = snapshot.tree().canonical_range(from..below, Direction::Down, 1)?.pop();
            if let Some(id) = passed.map(|found| found.block.header.id) {
                self.known_final = Some(id.number);
                self.move_to(id.clone(), Step::Skip(id));
            }
            // The wanted range may hold only numbers that the chain skips. The search then goes on,
            // because an empty refill would mean that the reader has caught up.
            let next = snapshot
                .canonical_from(wanted.start)?
                .map_or(numbers.end, |found| found.block.header.number());
            if next < wanted.end || !self.steps.is_empty() {
                numbers = below..wanted.end.min(numbers.end);
                break;
            }
            numbers.start = next;
        }

        for canonical in snapshot.tree().canonical_range(numbers, Direction::Up, room)? {
            let block = canonical.block;
            let id = block.header.id.clone();
            if let Some(position) = self.position.as_ref().filter(|p| **p != block.header.parent) {
                return Err(StoreError::corrupt(format!(
                    "the blocks between {position} and {id} are missing"
                )));
            }
            let finalized = Some(id.number) <= finalized;
            if finalized {
                self.known_final = Some(id.number);
            }
            let is_head = snapshot.meta.head().is_some_and(|head| head.id == id);
            self.move_to(id, Step::New { block, finalized, is_head });
        }
        Ok(())
    }

    /// Returns the error only if no steps are queued, so that the client gets those first. A later
    /// refill meets the same error again.
    fn stop_at(&self, error: PositionError) -> Result<(), StoreError> {
        if self.steps.is_empty() { Err(error.into()) } else { Ok(()) }
    }

    fn move_to(&mut self, position: BlockRef, step: Step) {
        self.position = Some(position);
        self.last_pending = None;
        self.steps.push_back(step);
    }
}
