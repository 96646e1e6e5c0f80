//! Drops old blocks. Only final blocks are dropped, and the highest final block always stays.

use std::{ops::Range, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::MaintainError;
use crate::{
    block::BlockRef,
    chain::{Chain, ChainSnapshot, SharedWriter},
    clock::Clock,
    store::{
        ReadOnly, StoreError, Thoroughness, blocking,
        kv::{CanonicalKey, PayloadKey, RowsKey, SideBlock, Standing},
    },
};

const SIDE_BLOCKS_AT_ONCE: usize = 1024;
const TICK: Duration = Duration::from_millis(500);
/// Reclaiming disk space flushes every column family, so a running node does it at most this often.
const RECLAIM_PERIOD: Duration = Duration::from_secs(30);
/// A running node prunes in batches. It waits until the blocks to drop are 1/`SLACK` of the blocks
/// that it keeps, or a whole segment if that is fewer.
const SLACK: u64 = 16;

/// The rules for which blocks to keep. A block is dropped if either rule excludes it.
#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Retention {
    /// How many numbers to keep, counted back from the head.
    pub blocks: Option<u64>,
    /// How old a block may be, counted back from the head's time or the clock's, whichever is
    /// earlier. A wrong clock, or a node that was down, therefore never drops more than intended.
    pub age: Option<Duration>,
}

impl Retention {
    pub fn is_set(&self) -> bool {
        self.blocks.is_some() || self.age.is_some()
    }

    /// Returns the horizon, which is the number of the lowest block to keep.
    pub(super) fn horizon(&self, snapshot: &ChainSnapshot) -> Result<u64, StoreError> {
        let kept = snapshot.canonical_from(self.lowest_number(snapshot)?)?;
        Ok(kept.map_or(0, |kept| kept.block.header.number()))
    }

    /// Returns the lowest number that both rules keep. The chain may skip that number.
    fn lowest_number(&self, snapshot: &ChainSnapshot) -> Result<u64, StoreError> {
        let (Some(first), Some(head), Some(finalized)) =
            (snapshot.meta.first(), snapshot.meta.head(), snapshot.meta.finalized())
        else {
            return Ok(0);
        };
        let by_count = self.blocks.map_or(0, |count| (head.number() + 1).saturating_sub(count));
        let mut open = first.number().max(by_count.min(finalized.number))..finalized.number;
        let Some(age) = self.age else { return Ok(open.start) };
        let cutoff = head.timestamp_millis().min(Clock::system().now());
        let cutoff = cutoff.saturating_sub(age.as_millis() as u64);
        while !open.is_empty() {
            let middle = open.start.midpoint(open.end);
            match snapshot.canonical_from(middle)?.map(|found| found.block.header) {
                Some(header) if header.timestamp_millis() < cutoff => open.start = middle + 1,
                _ => open.end = middle,
            }
        }
        Ok(open.start)
    }

    /// Applies the rules to a running node's chain, until the future is dropped or the store fails.
    pub async fn keep_up(self, writer: SharedWriter) {
        let chain = writer.lock().chain().clone();
        let mut changes = chain.subscribe();
        let mut reclaimed = (0, Instant::now());
        loop {
            changes.borrow_and_update();
            let chain = Arc::clone(&chain);
            let writer = writer.clone();
            let name = chain.name().to_owned();
            let work = move || {
                let horizon = self.trim(&chain, &writer)?;
                if horizon > reclaimed.0 && reclaimed.1.elapsed() > RECLAIM_PERIOD {
                    reclaim(&chain, &(0..horizon), Thoroughness::Routine)?;
                    return Ok((horizon, Instant::now()));
                }
                Ok(reclaimed)
            };
            match blocking(work).await {
                Ok(now) => reclaimed = now,
                Err(MaintainError::Store(StoreError::ReadOnly(ReadOnly::Closed))) => return,
                Err(error) => return tracing::error!(chain = name, "retention stopped: {error}"),
            }
            sleep(TICK).await;
            let _ = tokio::time::timeout(RECLAIM_PERIOD, changes.changed()).await;
        }
    }

    /// Prunes the chain if enough blocks are due, and returns the number of its first block.
    fn trim(&self, chain: &Chain, writer: &SharedWriter) -> Result<u64, MaintainError> {
        let snapshot = chain.snapshot()?;
        let Some((first, head)) = snapshot.meta.first().zip(snapshot.meta.head()) else {
            return Ok(0);
        };
        let first = first.number();
        let head = head.number();
        let horizon = self.horizon(&snapshot)?;
        drop(snapshot);
        let segment = chain.segment_of(0).end;
        if horizon < first + ((head - horizon) / SLACK).clamp(1, segment) {
            return Ok(first);
        }
        prune(chain, writer, horizon).map(|()| horizon)
    }
}

/// Drops every block below the horizon. Only the headers of orphans stay, so that cursors on them
/// still resolve.
pub(super) fn prune(
    chain: &Chain,
    writer: &SharedWriter,
    horizon: u64,
) -> Result<(), MaintainError> {
    let meta = &chain.state().meta;
    let first = meta.first().map_or(0, |first| first.number());
    if horizon <= first {
        return Ok(());
    }
    drop_orphans(chain, writer, first..horizon)?;
    if meta.extent.waiting > 0 {
        let is_waiting = |side_block: &SideBlock| !side_block.is_linked();
        for_side_blocks(chain, 0..horizon, is_waiting, |page| Ok(writer.lock().forget(page)?))?;
    }
    let _maintenance = chain.maintenance_lock();
    Ok(writer.lock().prune(horizon)?)
}

/// Drops the payloads of the orphans with these numbers.
pub(super) fn drop_orphans(
    chain: &Chain,
    writer: &SharedWriter,
    numbers: Range<u64>,
) -> Result<(), MaintainError> {
    for_side_blocks(chain, numbers, is_whole_orphan, |page| Ok(writer.lock().drop_orphans(page)?))
}

/// Whether a side block is an orphan that still has its payload.
pub(super) fn is_whole_orphan(side_block: &SideBlock) -> bool {
    side_block.standing == Standing::Linked
}

/// Calls `act` with the side blocks in a range that `is_chosen` accepts, a page at a time.
pub(super) fn for_side_blocks(
    chain: &Chain,
    numbers: Range<u64>,
    is_chosen: impl Fn(&SideBlock) -> bool,
    mut act: impl FnMut(&[BlockRef]) -> Result<(), MaintainError>,
) -> Result<(), MaintainError> {
    let snapshot = chain.snapshot()?;
    let mut page = Vec::new();
    for side_block in snapshot.side_blocks(numbers) {
        page.extend(
            Some(side_block?).filter(&is_chosen).map(|side_block| side_block.block.header.id),
        );
        if page.len() == SIDE_BLOCKS_AT_ONCE {
            act(&std::mem::take(&mut page))?;
        }
    }
    if page.is_empty() { Ok(()) } else { act(&page) }
}

/// Frees the disk space of the headers, payloads and rows that were deleted or replaced among these
/// numbers.
pub(super) fn reclaim(
    chain: &Chain,
    numbers: &Range<u64>,
    how: Thoroughness,
) -> Result<(), StoreError> {
    reclaim_data(chain, numbers, how)?;
    let key = |number| CanonicalKey(chain.key, number);
    chain.store.compact_tables(&(key(numbers.start)..key(numbers.end)));
    Ok(())
}

/// Does what [`reclaim`] does, but for payloads and rows only.
pub(super) fn reclaim_data(
    chain: &Chain,
    numbers: &Range<u64>,
    how: Thoroughness,
) -> Result<(), StoreError> {
    let store = &chain.store;
    store.compact(&PayloadKey::numbered(chain.key, numbers))?;
    for column in chain.row_columns() {
        store.compact_tables(&RowsKey::numbered(chain.key, column, numbers));
    }
    store.collect_blobs::<PayloadKey>(how)?;
    store.collect_blobs::<RowsKey>(how)
}
