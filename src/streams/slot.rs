//! Slots, which hold the in-memory state of one path each, and the table of all slots.
//!
//! A slot is dropped only when nothing else refers to it and all its changes are committed. So a slot
//! that is loaded afresh finds the store up to date, and finds no change there that was refused.

use std::{
    collections::HashMap,
    ops::ControlFlow,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{OnceCell, watch};

use super::{
    AccessError, ContentType, Offset, ReadError, StreamPath, Streams, policy::Quotas,
    producers::Producers,
};
use crate::store::{
    Direction, Read, Snapshot, StoreError, blocking,
    kv::{StreamKey, StreamRecord, StreamTimelinesKey, Timelines},
};

/// Once the table has grown by this many slots, those that are not in use are dropped at once.
const MAX_IDLE_SLOTS: usize = 65_536;

/// A stream at one moment.
#[derive(Debug, Clone)]
pub struct StreamState {
    pub record: Arc<StreamRecord>,
    /// The position of the end: how many bytes the stream has ever held, inherited ones included.
    pub tail: u64,
    pub(super) timelines: Option<Arc<Timelines>>,
}

impl StreamState {
    pub(super) fn load(snapshot: &Snapshot, record: StreamRecord) -> Result<Self, StoreError> {
        let mut tail = record.own_start();
        snapshot.fragments(record.id, tail, Direction::Down, |last| {
            tail = last.end;
            ControlFlow::Break(())
        })?;
        let timelines = snapshot.get(&StreamTimelinesKey(record.id))?.map(Arc::new);
        Ok(Self { record: Arc::new(record), tail, timelines })
    }

    /// Returns the state if clients can use the stream, and fails if it is absent or deleted.
    pub(super) fn usable(state: Option<&Self>) -> Result<&Self, AccessError> {
        match state {
            None => Err(AccessError::NotFound),
            Some(state) if state.record.deleted => Err(AccessError::Deleted),
            Some(state) => Ok(state),
        }
    }

    /// Returns the bytes that count towards a quota: those that can be read from the stream or, once it is
    /// deleted, those that it keeps for its forks.
    pub(super) fn size(&self) -> u64 {
        let end = if self.record.deleted { self.record.pinned } else { self.tail };
        end.saturating_sub(self.record.trim_point)
    }

    pub fn content_type(&self) -> ContentType<'_> {
        ContentType(&self.record.content_type)
    }

    /// Returns the offset of a position. An offset carries the id of the stream that supplied the
    /// byte before it, so a fork shares its source's offsets exactly as far as it shares its data.
    /// If a later process wrote that byte, its timeline's id is higher and is used instead.
    pub fn offset(&self, position: u64) -> Offset {
        let mut ancestors = self.record.ancestors().iter();
        let supplier =
            ancestors.find(|it| position <= it.end).map_or(self.record.id, |it| it.stream);
        let timeline = self.timelines.as_ref().and_then(|it| it.id_before(position));
        Offset::in_stream(supplier.0.max(timeline.unwrap_or_default()), position)
    }

    pub fn tail_offset(&self) -> Offset {
        self.offset(self.tail)
    }

    /// Returns the position of an offset. It fails if the offset is past the tail, from another
    /// stream, or below the trim point.
    pub fn position(&self, offset: Offset) -> Result<u64, ReadError> {
        match offset.position() {
            position if position > self.tail => Err(ReadError::PastTail(self.tail_offset())),
            position if offset.high != self.offset(position).high => Err(ReadError::Foreign),
            position if position < self.record.trim_point => {
                Err(ReadError::Dropped(self.offset(self.record.trim_point)))
            }
            position => Ok(position),
        }
    }
}

/// The stream as it will be once every queued change is durable.
#[derive(Default)]
pub(super) struct Staged {
    pub state: Option<StreamState>,
    pub producers: Producers,
    /// How many changes have been staged since the slot was loaded.
    pub changes: u64,
    /// The exact deadline, in Unix milliseconds. The record's `alive_until` may be a little later.
    pub expires_at: u64,
}

impl Staged {
    /// Returns how many of the staged changes are durable.
    pub fn durable_changes(&self, slot: &Slot) -> u64 {
        self.changes - slot.unsynced.load(Ordering::Acquire) as u64
    }
}

/// The in-memory state of one path, whether or not a stream exists there.
pub(super) struct Slot {
    pub path: StreamPath,
    /// How many bytes of the stream retention keeps, if it is limited by size.
    pub keep_bytes: Option<u64>,
    pub quotas: Quotas,
    pub staged: Mutex<Staged>,
    /// The durable state, which readers see and can wait on.
    pub committed: watch::Sender<Option<StreamState>>,
    /// How many changes are staged but not committed. After a failed write it never returns to
    /// zero.
    pub unsynced: AtomicUsize,
    /// How many readers are waiting for data. While any is, a sliding TTL does not run out.
    pub waiting_readers: AtomicUsize,
    loaded: OnceCell<()>,
    recently_used: AtomicBool,
}

#[derive(Default)]
pub(super) struct Slots(RwLock<Table>);

#[derive(Default)]
struct Table {
    slots: HashMap<StreamPath, Arc<Slot>>,
    /// How many slots were in use at the last eviction. They do not count towards the next one,
    /// which could not drop them either.
    in_use: usize,
}

fn is_in_use(slot: &Arc<Slot>) -> bool {
    Arc::strong_count(slot) > 1 || slot.unsynced.load(Ordering::Acquire) > 0
}

impl Slots {
    fn get(&self, path: &StreamPath, streams: &Streams) -> Arc<Slot> {
        if let Some(slot) = self.0.read().slots.get(path) {
            slot.recently_used.store(true, Ordering::Relaxed);
            return slot.clone();
        }
        let keep_bytes = streams.options.retention.keep_bytes.get(path.as_str());
        let quotas = streams.quotas.covering(path.as_str());
        let mut table = self.0.write();
        if table.slots.len() >= table.in_use + MAX_IDLE_SLOTS {
            table.slots.retain(|_, slot| is_in_use(slot));
            table.in_use = table.slots.len();
        }
        let slot = || Slot {
            path: path.clone(),
            keep_bytes,
            quotas,
            staged: Mutex::default(),
            committed: watch::Sender::new(None),
            unsynced: AtomicUsize::new(0),
            waiting_readers: AtomicUsize::new(0),
            loaded: OnceCell::new(),
            recently_used: AtomicBool::new(true),
        };
        table.slots.entry(path.clone()).or_insert_with(|| Arc::new(slot())).clone()
    }

    /// Drops the slots that nobody has used since the last call.
    pub fn evict_idle(&self) {
        let mut table = self.0.write();
        let keep =
            |slot: &Arc<Slot>| slot.recently_used.swap(false, Ordering::Relaxed) || is_in_use(slot);
        table.slots.retain(|_, slot| keep(slot));
        table.in_use = table.in_use.min(table.slots.len());
    }
}

impl Streams {
    /// Returns the path's slot, and loads it if need be. Unlike `open`, it does not check expiry.
    pub(super) async fn slot(&self, path: &StreamPath) -> Result<Arc<Slot>, StoreError> {
        let slot = self.slots.get(path, self);
        let load = async || {
            let store = self.store.clone();
            let path = path.clone();
            let max_producers = self.options.max_producers;
            let staged = blocking(move || load(&store.snapshot(), &path, max_producers)).await?;
            slot.committed.send_replace(staged.state.clone());
            *slot.staged.lock() = staged;
            Ok::<_, StoreError>(())
        };
        if !slot.loaded.initialized() {
            slot.loaded.get_or_try_init(load).await?;
        }
        Ok(slot)
    }
}

fn load(
    snapshot: &Snapshot,
    path: &StreamPath,
    max_producers: Option<usize>,
) -> Result<Staged, StoreError> {
    let Some(record) = snapshot.get(&StreamKey::new(path.as_str()))? else {
        return Ok(Staged::default());
    };
    Ok(Staged {
        producers: Producers::load(snapshot, record.id, max_producers)?,
        changes: 0,
        expires_at: record.alive_until,
        state: Some(StreamState::load(snapshot, record)?),
    })
}
