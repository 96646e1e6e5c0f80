//! Drops whole appends from the start of streams, by age or by size.
//!
//! Each stream has its own floor. What a fork inherits stays on disk for as long as the fork does,
//! even once it is below its source's floor.

use std::{ops::ControlFlow, sync::Arc};

use futures_util::future::try_join_all;

use super::{AccessError, Head, ReadError, StreamPath, Streams, change::Change, read, slot::Slot};
use crate::store::{Direction, Read, Receipt, Snapshot, StoreError, blocking, kv::StreamKey};

const STREAMS_PER_PASS: usize = 64;
/// Finding a new floor reads what it drops, and one read should not hold a snapshot for long.
const BYTES_PER_PASS: u64 = 256 << 20;

impl Streams {
    /// Waits for an eighth too much, so that a busy stream is not trimmed after every append.
    pub(super) fn note_growth(&self, slot: &Slot, head: &Head) {
        if self
            .options
            .keep_bytes
            .is_some_and(|keep| head.tail - head.record.floor > keep + keep / 8)
        {
            self.oversized.lock().insert(slot.path.clone());
        }
    }

    pub(super) async fn trim_oversized(&self) -> Result<(), StoreError> {
        let paths: Vec<_> = self.oversized.lock().drain().collect();
        for paths in paths.chunks(STREAMS_PER_PASS) {
            try_join_all(paths.iter().map(|path| self.trim(path.clone()))).await?;
        }
        Ok(())
    }

    pub(super) async fn trim_all(&self) -> Result<(), StoreError> {
        let mut after: Option<Arc<str>> = None;
        loop {
            let (store, range) = (self.store.clone(), StreamKey::under("", after.as_deref()));
            let page =
                blocking(move || store.snapshot().scan(range, Direction::Up, STREAMS_PER_PASS));
            let page = page.await?;
            try_join_all(page.iter().map(|record| self.trim(StreamPath::stored(&record.path))))
                .await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.path.clone());
        }
    }

    async fn trim(&self, path: StreamPath) -> Result<(), StoreError> {
        let slot = self.slot(&path).await?;
        loop {
            let Ok(seen) = Head::usable(slot.shown.borrow().as_ref()).cloned() else {
                return Ok(());
            };
            let (store, head, keep_bytes) =
                (self.store.clone(), seen.clone(), self.options.keep_bytes);
            let age = self.options.keep_for.map(|age| age.as_millis() as u64);
            let cutoff = age.and_then(|age| self.clock.now().checked_sub(age));
            let found =
                blocking(move || new_floor(&store.snapshot(), &head, keep_bytes, cutoff)).await;
            let floor = match self.explain(&slot, &seen, seen.record.floor, found).await {
                Ok(floor) if floor > seen.record.floor => floor,
                Err(error @ ReadError::Access(AccessError::Store(_))) => {
                    tracing::error!("cannot apply retention to stream {path}: {error}");
                    return Ok(());
                }
                _ => return Ok(()),
            };
            self.raise_floor(&slot, &seen, floor).durable().await?;
            if floor - seen.record.floor < BYTES_PER_PASS {
                return Ok(());
            }
        }
    }

    fn raise_floor(&self, slot: &Arc<Slot>, seen: &Head, floor: u64) -> Receipt {
        let (mut staged, mut change) = (slot.staged.lock(), Change::default());
        let is_unchanged =
            |head: &Head| head.record.id == seen.record.id && head.record.floor < floor;
        if let Some(mut head) = staged.head.clone().filter(is_unchanged) {
            let record = Arc::make_mut(&mut head.record);
            let start = record.own_start().max(record.needed_by_forks());
            change.discard(record.id, start..floor, floor.saturating_sub(start));
            record.floor = floor;
            change.set(slot, &mut staged, Some(head));
        }
        change.submit(self)
    }
}

/// The end of the last append that is old enough, or followed by enough bytes, to be dropped.
fn new_floor(
    snapshot: &Snapshot,
    head: &Head,
    keep_bytes: Option<u64>,
    cutoff: Option<u64>,
) -> Result<u64, ReadError> {
    let mut floor = head.record.floor;
    read::walk(snapshot, head, floor, |piece| {
        let is_surplus = keep_bytes.is_some_and(|keep| head.tail - piece.end >= keep);
        if !(is_surplus || Some(piece.time) <= cutoff)
            || floor - head.record.floor >= BYTES_PER_PASS
        {
            return ControlFlow::Break(());
        }
        if piece.ends_append {
            floor = piece.end;
        }
        ControlFlow::Continue(())
    })?;
    Ok(floor)
}
