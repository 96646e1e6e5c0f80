//! Reading, in bounded chunks, across the streams that a fork inherits from.

use std::{
    ops::ControlFlow,
    sync::{Arc, atomic::Ordering},
};

use tokio::sync::watch;

use super::{
    AccessError, ReadError, StreamPath, StreamState, Streams, change::Change, json, slot::Slot,
};
use crate::store::{
    Direction, ReadPool, Snapshot, StoreError,
    kv::{Ancestor, Expiry, Fragment},
};

/// Chunks end on multiples of this, or at the end of the JSON message there, so readers who start
/// at different offsets soon ask for the same ones.
const CHUNK_BYTES: u64 = if cfg!(test) { 300_000 } else { 1 << 20 };
/// The shortest chunk, unless the stream ends first. It is long enough for any UTF-8 character.
const MIN_CHUNK_BYTES: u64 = 4;

/// Follows one incarnation of a stream.
pub struct Reader {
    streams: Arc<Streams>,
    slot: Arc<Slot>,
    committed: watch::Receiver<Option<StreamState>>,
    state: StreamState,
}

impl Streams {
    /// Returns a stream's committed state, without renewing its TTL.
    pub async fn head(&self, path: &StreamPath) -> Result<StreamState, AccessError> {
        StreamState::usable(self.open(path).await?.committed.borrow().as_ref()).cloned()
    }

    /// Opens a reader on a stream, which renews its TTL.
    pub async fn reader(self: &Arc<Self>, path: &StreamPath) -> Result<Reader, AccessError> {
        let slot = self.open(path).await?;
        let mut committed = slot.committed.subscribe();
        let state = StreamState::usable(committed.borrow_and_update().as_ref())?.clone();
        self.touch(&slot);
        Ok(Reader { streams: self.clone(), slot, committed, state })
    }

    /// Waits until everything that is staged for the slot now has been committed.
    pub(super) async fn wait_until_committed(&self, slot: &Slot) -> Result<(), StoreError> {
        let write = {
            let _staged = slot.staged.lock();
            let mut change = Change::default();
            change.depends_on(slot);
            change.submit(self)
        };
        write.durable().await
    }

    /// Passes on the outcome of a read. Missing data looks like corruption, so if the stream was
    /// deleted or trimmed during the read, the error for that is returned instead.
    pub(super) async fn explain_missing_data<T>(
        &self,
        slot: &Slot,
        state: &StreamState,
        position: u64,
        outcome: Result<T, ReadError>,
    ) -> Result<T, ReadError> {
        if matches!(outcome, Err(ReadError::Access(AccessError::Store(StoreError::Corrupt(_))))) {
            self.wait_until_committed(slot).await?;
            same_stream(slot.committed.borrow().as_ref(), state)?
                .position(state.offset(position))?;
        }
        outcome
    }
}

impl Reader {
    /// The state that the last `refresh` found. Reads stop at its tail.
    pub fn head(&self) -> &StreamState {
        &self.state
    }

    /// Takes the latest committed state. It fails if this incarnation of the stream is gone.
    pub fn refresh(&mut self) -> Result<&StreamState, AccessError> {
        self.state = same_stream(self.committed.borrow_and_update().as_ref(), &self.state)?.clone();
        Ok(&self.state)
    }

    /// Waits until `refresh` may find something new. Meanwhile a sliding TTL does not run out.
    pub async fn changed(&mut self) {
        struct Waiting<'a> {
            streams: &'a Streams,
            slot: &'a Arc<Slot>,
        }
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.streams.touch(self.slot);
                self.slot.waiting_readers.fetch_sub(1, Ordering::AcqRel);
            }
        }
        let _waiting = matches!(self.state.record.expiry, Expiry::Idle(_)).then(|| {
            self.slot.waiting_readers.fetch_add(1, Ordering::AcqRel);
            Waiting { streams: &self.streams, slot: &self.slot }
        });
        // The sender lives in the slot, so the channel cannot be closed.
        let _ = self.committed.changed().await;
    }

    /// Reads the chunk that starts at a position below the tail. Returns it as a response's body,
    /// with the position at which it ends.
    pub async fn read(&self, start: u64, read_pool: ReadPool) -> Result<(Vec<u8>, u64), ReadError> {
        let store = self.streams.store.clone();
        let state = self.state.clone();
        let chunk = read_pool.run(move || chunk(&store.snapshot(), &state, start)).await;
        self.streams.explain_missing_data(&self.slot, &self.state, start, chunk).await
    }

    /// Returns the lowest position within the last `bytes` that is not inside a JSON message or a
    /// character of text. It reads no more than those bytes.
    pub async fn start_of_last(&self, bytes: u64) -> Result<u64, ReadError> {
        let position = self.state.tail.saturating_sub(bytes).max(self.state.record.trim_point);
        if position == self.state.record.trim_point || !self.state.content_type().is_text() {
            return Ok(position);
        }
        let store = self.streams.store.clone();
        let state = self.state.clone();
        let found =
            ReadPool::History.run(move || next_boundary(&store.snapshot(), &state, position)).await;
        self.streams.explain_missing_data(&self.slot, &self.state, position - 1, found).await
    }
}

fn same_stream<'a>(
    now: Option<&'a StreamState>,
    before: &StreamState,
) -> Result<&'a StreamState, AccessError> {
    StreamState::usable(now.filter(|now| now.record.id == before.record.id))
}

fn chunk(
    snapshot: &Snapshot,
    state: &StreamState,
    start: u64,
) -> Result<(Vec<u8>, u64), ReadError> {
    check_boundary(snapshot, state, start)?;
    let is_json = state.content_type().is_json();
    let target = state.tail.min((start + MIN_CHUNK_BYTES).next_multiple_of(CHUNK_BYTES));
    let mut body = Vec::with_capacity((target - start) as usize + 2);
    // Leave room for the array's opening bracket.
    body.extend(is_json.then_some(0));
    let mut end = start;
    walk(snapshot, state, start, |fragment| {
        let wanted = target.saturating_sub(end).max(1) as usize;
        let last = match fragment.bytes.get(wanted - 1..) {
            Some(rest) if is_json => memchr::memchr(json::SEPARATOR, rest).map(|at| wanted + at),
            Some([_, ..]) => Some(wanted),
            _ => None,
        };
        let taken = &fragment.bytes[..last.unwrap_or(fragment.bytes.len())];
        body.extend_from_slice(taken);
        end += taken.len() as u64;
        if last.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    if is_json {
        json::make_array(&mut body);
    }
    Ok((body, end))
}

/// Returns the first position from this one on at which a JSON message or a UTF-8 character starts,
/// or else the tail. The position must be above the trim point.
fn next_boundary(
    snapshot: &Snapshot,
    state: &StreamState,
    position: u64,
) -> Result<u64, ReadError> {
    let is_json = state.content_type().is_json();
    let mut boundary = state.tail;
    // A message starts after a separator, so the search includes the byte before the position.
    walk(snapshot, state, position - u64::from(is_json), |fragment| {
        let found = match is_json {
            true => memchr::memchr(json::SEPARATOR, fragment.bytes).map(|at| at + 1),
            false => fragment.bytes.iter().position(|byte| !matches!(byte, 0x80..=0xbf)),
        };
        let Some(at) = found else { return ControlFlow::Continue(()) };
        boundary = fragment.start() + at as u64;
        ControlFlow::Break(())
    })?;
    Ok(boundary)
}

/// Fails if the stream is JSON and the position is inside a message.
pub(super) fn check_boundary(
    snapshot: &Snapshot,
    state: &StreamState,
    position: u64,
) -> Result<(), ReadError> {
    if !state.content_type().is_json() || [state.record.trim_point, state.tail].contains(&position)
    {
        return Ok(());
    }
    let mut before = None;
    walk(snapshot, state, position - 1, |fragment| {
        before = fragment.bytes.first().copied();
        ControlFlow::Break(())
    })?;
    if before == Some(json::SEPARATOR) { Ok(()) } else { Err(ReadError::InsideMessage) }
}

/// Calls `visit` with the stream's bytes from `position` to the tail, a fragment at a time, until
/// it breaks. Missing bytes are an error. The point where a fork leaves its source counts as the
/// end of an append.
pub(super) fn walk(
    snapshot: &Snapshot,
    state: &StreamState,
    mut position: u64,
    mut visit: impl FnMut(Fragment) -> ControlFlow<()>,
) -> Result<(), StoreError> {
    let ancestors = state.record.ancestors().iter().copied();
    let own = Ancestor { stream: state.record.id, end: state.tail };
    for Ancestor { stream, end: limit } in ancestors.chain([own]) {
        if position >= limit {
            continue;
        }
        let mut flow = ControlFlow::Continue(());
        snapshot.fragments(stream, position, Direction::Up, |fragment| {
            let Some(skip) = position.checked_sub(fragment.start()) else {
                return ControlFlow::Break(());
            };
            let end = fragment.end.min(limit);
            let bytes = &fragment.bytes[skip as usize..(end - fragment.start()) as usize];
            flow = visit(Fragment {
                end,
                bytes,
                ends_append: fragment.ends_append || end == limit,
                ..fragment
            });
            position = end;
            if end == limit { ControlFlow::Break(()) } else { flow }
        })?;
        if flow.is_break() {
            break;
        }
        if position < limit {
            let path = &state.record.path;
            return Err(StoreError::corrupt(format!(
                "stream {path} has no data at byte {position}"
            )));
        }
    }
    Ok(())
}
