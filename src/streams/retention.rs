//! Drops whole appends from the start of streams, by age or by size.
//!
//! Each stream has its own trim point, the lowest position that can still be read. What a fork
//! inherits stays on disk for as long as the fork does, even if it is below its source's trim
//! point.

use std::{ops::ControlFlow, sync::Arc};

use futures_util::future::try_join_all;

use super::{
    AccessError, ReadError, StreamPath, StreamState, Streams, change::Change, read, slot::Slot,
};
use crate::store::{Direction, Read, Snapshot, StoreError, WriteHandle, blocking, kv::StreamKey};

const STREAMS_PER_PASS: usize = 64;
/// The most that one pass trims. Finding a new trim point reads the data that will be dropped, and
/// one read should not hold a snapshot for long.
const BYTES_PER_PASS: u64 = 256 << 20;

impl Streams {
    /// Queues a stream for trimming once it is an eighth over `keep_bytes`. The margin keeps a busy
    /// stream from being trimmed after every append.
    pub(super) fn mark_if_oversized(&self, slot: &Slot, state: &StreamState) {
        if slot.keep_bytes.is_some_and(|keep| state.size() > keep + keep / 8) {
            self.oversized.lock().insert(slot.path.clone());
        }
    }

    pub(super) async fn trim_oversized(&self) -> Result<(), StoreError> {
        let paths: Vec<_> = self.oversized.lock().drain().collect();
        for paths in paths.chunks(STREAMS_PER_PASS) {
            try_join_all(paths.iter().map(|path| self.trim_marked(path.clone()))).await?;
        }
        Ok(())
    }

    /// The append that marked the stream may not be committed yet, and nothing would mark it again.
    async fn trim_marked(&self, path: StreamPath) -> Result<(), StoreError> {
        let slot = self.slot(&path).await?;
        self.wait_until_committed(&slot).await?;
        self.trim(path).await
    }

    pub(super) async fn trim_all(&self) -> Result<(), StoreError> {
        let mut after: Option<Arc<str>> = None;
        loop {
            let store = self.store.clone();
            let range = StreamKey::under("", after.as_deref());
            let page =
                blocking(move || store.snapshot().scan(range, Direction::Up, STREAMS_PER_PASS));
            let page = page.await?;
            let limited = page.iter().filter(|it| self.options.retention.applies_to(&it.path));
            try_join_all(limited.map(|record| self.trim(StreamPath::stored(&record.path)))).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.path.clone());
        }
    }

    async fn trim(&self, path: StreamPath) -> Result<(), StoreError> {
        let slot = self.slot(&path).await?;
        loop {
            let Ok(seen) = StreamState::usable(slot.committed.borrow().as_ref()).cloned() else {
                return Ok(());
            };
            let store = self.store.clone();
            let state = seen.clone();
            let keep_bytes = slot.keep_bytes;
            let age = self
                .options
                .retention
                .keep_for
                .get(path.as_str())
                .map(|age| age.as_millis() as u64);
            let cutoff = age.and_then(|age| self.clock.now().checked_sub(age));
            let found =
                blocking(move || new_trim_point(&store.snapshot(), &state, keep_bytes, cutoff))
                    .await;
            let trim_point = match self
                .explain_missing_data(&slot, &seen, seen.record.trim_point, found)
                .await
            {
                Ok(trim_point) if trim_point > seen.record.trim_point => trim_point,
                Err(error @ ReadError::Access(AccessError::Store(_))) => {
                    tracing::error!("cannot apply retention to stream {path}: {error}");
                    return Ok(());
                }
                _ => return Ok(()),
            };
            self.raise_trim_point(&slot, &seen, trim_point).durable().await?;
            if trim_point - seen.record.trim_point < BYTES_PER_PASS {
                return Ok(());
            }
        }
    }

    fn raise_trim_point(
        &self,
        slot: &Arc<Slot>,
        seen: &StreamState,
        trim_point: u64,
    ) -> WriteHandle {
        let mut staged = slot.staged.lock();
        let mut change = Change::default();
        let is_unchanged = |state: &StreamState| {
            state.record.id == seen.record.id && state.record.trim_point < trim_point
        };
        if let Some(mut state) = staged.state.clone().filter(is_unchanged) {
            let record = Arc::make_mut(&mut state.record);
            let start = record.own_start().max(record.needed_by_forks());
            change.discard(record.id, start..trim_point, trim_point.saturating_sub(start));
            record.trim_point = trim_point;
            change.set(slot, &mut staged, Some(state));
        }
        change.submit(self)
    }
}

/// The end of the last append that is old enough, or followed by enough bytes, to be dropped.
fn new_trim_point(
    snapshot: &Snapshot,
    state: &StreamState,
    keep_bytes: Option<u64>,
    cutoff: Option<u64>,
) -> Result<u64, ReadError> {
    let mut trim_point = state.record.trim_point;
    read::walk(snapshot, state, trim_point, |fragment| {
        let is_surplus = keep_bytes.is_some_and(|keep| state.tail - fragment.end >= keep);
        if !(is_surplus || Some(fragment.time) <= cutoff)
            || trim_point - state.record.trim_point >= BYTES_PER_PASS
        {
            return ControlFlow::Break(());
        }
        if fragment.ends_append {
            trim_point = fragment.end;
        }
        ControlFlow::Continue(())
    })?;
    Ok(trim_point)
}
