//! Turns a request's cursor or start into a position, and refuses one that would skip blocks.

use tonic::Status;

use super::{pb::Request, request::StreamRequest};
use crate::{
    block::{BlockRef, Header},
    chain::{Chain, ChainSnapshot, PositionError},
    store::StoreError,
    wire::cursor::{Cursor, CursorStep},
};

/// How far a branch of orphans is followed to find its last final ancestor. Beyond that, cursors name
/// the start of the chain instead.
const MAX_BRANCH_WALK: usize = 1024;

pub struct Start {
    /// The reader starts after this block, or at the chain's first block if there is none.
    pub position: Option<BlockRef>,
    /// Steps of blocks below this number are not sent. It is 0 for a request with a cursor.
    pub number: u64,
    pub stop: u64,
    /// For a stream with no position, this is the check to repeat when its first block is read.
    unconfirmed: Option<Below>,
}

/// What a start below the first stored block means.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Below {
    /// The client named a block, and must get it.
    Refused,
    /// The client wants the chain from its beginning, wherever that is.
    RaisedUnlessPruned,
    /// The client wants whatever is stored.
    Raised,
}

impl Start {
    pub fn find(snapshot: &ChainSnapshot, asked: &StreamRequest) -> Result<Self, Status> {
        let request = &asked.request;
        let stop = Some(request.stop_block_num).filter(|stop| *stop > 0).unwrap_or(u64::MAX);
        if let Some(cursor) = &asked.cursor {
            let position = Some(resume(snapshot, cursor)?);
            return Ok(Self { position, number: 0, stop, unconfirmed: None });
        }
        let head = snapshot.meta.head().map(|head| &head.id);
        let number = first_number(request, head.map_or(0, |head| head.number));
        if number > stop {
            return Err(Status::invalid_argument(format!(
                "start_block_num: block {number} is above the stop, {stop}"
            )));
        }
        let below = match request.start_block_num {
            // Another blocklog starts below what it needs, and reports any gap itself.
            _ if asked.tells_finality => Below::Raised,
            1.. => Below::Refused,
            0 => Below::RaisedUnlessPruned,
            _ => Below::Raised,
        };
        let mut start = Self { position: None, number, stop, unconfirmed: None };
        start.check(snapshot, below)?;
        // A final stream must not stand on a block that may yet be orphaned.
        let highest = if request.final_blocks_only { snapshot.meta.finalized() } else { head };
        match (snapshot.meta.first(), highest) {
            (Some(first), Some(highest)) if number > first.number() => {
                start.position = snapshot.locate_height(highest.number.min(number - 1))?;
            }
            _ => start.unconfirmed = Some(below),
        }
        Ok(start)
    }

    /// Checks the start again. A reader with no position starts at whatever block is first when it
    /// reads, and by then an empty chain may have begun above the start, or retention may have
    /// moved on. It blocks the thread.
    pub fn confirm(&mut self, chain: &Chain) -> Result<(), Status> {
        self.unconfirmed.take().map_or(Ok(()), |below| self.check(&chain.snapshot()?, below))
    }

    fn check(&self, snapshot: &ChainSnapshot, below: Below) -> Result<(), Status> {
        let Some(first) = snapshot.meta.first() else { return Ok(()) };
        let is_outside = self.stop < first.number();
        let cause = match snapshot.check_start(self.number) {
            Err(missing)
                if is_outside || below == Below::Refused || self.number > first.number() =>
            {
                missing.to_string()
            }
            Err(missing) if below == Below::RaisedUnlessPruned && is_pruned(snapshot, first)? => {
                missing.to_string()
            }
            Ok(()) if is_outside => format!("the chain's first block is {}", first.number()),
            _ => return Ok(()),
        };
        let stop = if self.stop < u64::MAX { self.stop.to_string() } else { String::new() };
        Err(Status::invalid_argument(format!(
            "start_block_num: the range {}..{stop} cannot be served: {cause}",
            self.number
        )))
    }

    /// Returns the highest ancestor of the position that no reorg can undo.
    pub fn lib(&self, snapshot: &ChainSnapshot) -> Result<Option<BlockRef>, StoreError> {
        let Some(mut ancestor) = self.position.clone() else { return Ok(None) };
        if let Some(finalized) = snapshot.meta.finalized() {
            for _ in 0..MAX_BRANCH_WALK {
                if snapshot.is_on_chain(&ancestor)? {
                    return Ok(Some(ancestor.min(finalized.clone())));
                }
                let Some(side_block) = snapshot.side_block(&ancestor)? else { break };
                ancestor = side_block.block.header.parent;
            }
        }
        Ok(snapshot.meta.first().map(|first| reorg_limit(first).clone()))
    }
}

/// Returns the number that a request starts at. A negative start counts back from the head.
pub fn first_number(request: &Request, head: u64) -> u64 {
    let start = request.start_block_num;
    u64::try_from(start).unwrap_or_else(|_| head.saturating_add_signed(start))
}

/// Returns the lowest block that a reorg can go back to, on a chain with this first block.
pub fn reorg_limit(first: &Header) -> &BlockRef {
    if first.is_genesis() { &first.id } else { &first.parent }
}

/// Returns whether retention has dropped the blocks below the first. The store has no record of
/// that, but retention is the only thing that makes the journal start at the first block's own
/// entry. An archived chain has no retention.
fn is_pruned(snapshot: &ChainSnapshot, first: &Header) -> Result<bool, StoreError> {
    let journal_start = snapshot.meta.coverage.journal_start;
    if journal_start.0 == 0 || !snapshot.meta.archive_only.is_empty() {
        return Ok(false);
    }
    let announced = snapshot.canonical_from(first.number())?.and_then(|found| found.announced);
    Ok(announced == Some(journal_start))
}

/// Returns the last block that a client with this cursor holds.
fn resume(snapshot: &ChainSnapshot, cursor: &Cursor) -> Result<BlockRef, Status> {
    let locate = |block: &BlockRef| snapshot.locate(block.number, |hash| *hash == block.hash);
    let is_parent = |lib: &&BlockRef| lib.number + 1 == cursor.block.number;
    let found = match (cursor.step, cursor.parent.as_ref().or(cursor.lib.iter().find(is_parent))) {
        (CursorStep::Undo, Some(parent)) => locate(parent),
        // The cursor names the block that was undone, and only that block's header names its parent.
        (CursorStep::Undo, None) => {
            locate(&cursor.block).and_then(|id| match snapshot.block(&id)? {
                Some(block) => locate(&block.header.parent),
                None => snapshot.check_start(id.number).map(|()| id),
            })
        }
        _ => locate(&cursor.block),
    };
    found.map_err(|error| match (&error, &cursor.lib) {
        // Behind a load balancer, another node may have been further along.
        (PositionError::AboveHead { .. }, _) => {
            Status::unavailable(format!("cannot start at that cursor yet: {error}"))
        }
        (PositionError::UnknownHash { .. }, Some(lib)) if snapshot.is_on_chain(lib) == Ok(true) => {
            Status::invalid_argument(format!(
                "cannot start at that cursor: {error}. It is on a fork that this node never saw. Go \
                 back to the cursor's final block, {} with hash {}, and start from block {}",
                lib.number,
                lib.hash,
                lib.number + 1
            ))
        }
        _ => error.into(),
    })
}
