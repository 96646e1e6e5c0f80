//! The events of all chains, in one stored sequence. The latest are also kept in memory.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::store::{
    Batch, Direction, Read, Store, StoreError, WriteHandle, blocking,
    kv::{Event, EventKey},
};

const IN_MEMORY: usize = 8192;
/// Each replica counts from a random place in this range, and a primary from 0. So a sequence of one
/// node is far from all of another's, and is still exact in JavaScript.
const REPLICA_STARTS: Range<u64> = 1 << 40..1 << 52;
/// A sequence that is further than this below the stored ones is taken to be another node's.
const MAX_AGE: u64 = 1 << 32;

#[derive(Default)]
struct Recent {
    /// The highest durable sequence.
    last: u64,
    events: VecDeque<Arc<Event>>,
}

pub struct EventLog {
    store: Arc<Store>,
    /// At least this many events are stored, and at most twice as many.
    pub keep: u64,
    /// The sequences that are stored or queued for writing. Its end is the next one to be given
    /// out.
    queued: Mutex<Range<u64>>,
    recent: watch::Sender<Recent>,
}

impl EventLog {
    pub(super) fn load(store: Arc<Store>, keep: u64, is_replica: bool) -> Result<Self, StoreError> {
        let start = if is_replica { fastrand::u64(REPLICA_STARTS) } else { 0 };
        let all = || EventKey(0)..EventKey(u64::MAX);
        let first = store.snapshot().first(all())?.map_or(start + 1, |event| event.sequence);
        let last = store.snapshot().last(all())?.map_or(start, |event| event.sequence);
        let recent = watch::Sender::new(Recent { last, events: VecDeque::new() });
        Ok(Self { store, keep, queued: Mutex::new(first..last + 1), recent })
    }

    /// Gives the events their sequences, and writes them with the batch.
    pub(super) fn append(&self, mut batch: Batch, mut events: Vec<Event>) -> WriteHandle {
        let mut queued = self.queued.lock();
        let Range { start: first, end: next } = &mut *queued;
        if *next - *first > 2 * self.keep {
            batch.delete_range(&(EventKey(*first)..EventKey(*next - self.keep)));
            *first = *next - self.keep;
        }
        for event in &mut events {
            event.sequence = std::mem::replace(next, *next + 1);
            batch.put(&EventKey(event.sequence), event);
        }
        let recent = self.recent.clone();
        let last = *next - 1;
        let events: Vec<_> = events.into_iter().map(Arc::new).collect();
        self.store.enqueue(batch, move || {
            recent.send_modify(|recent| {
                recent.last = last;
                recent.events.extend(events);
                recent.events.drain(..recent.events.len().saturating_sub(IN_MEMORY));
            });
        })
    }

    pub fn last(&self) -> u64 {
        self.recent.borrow().last
    }

    /// Returns what a client's sequence means on this node, or `None` if it is from another node. 0
    /// means the start on every node.
    pub fn own(&self, sequence: u64) -> Option<u64> {
        let first = self.queued.lock().start;
        match sequence {
            0 if first >= REPLICA_STARTS.start => Some(first - 1),
            0 => Some(0),
            _ => Some(sequence).filter(|it| *it <= self.last() && it + MAX_AGE > first),
        }
    }

    /// Waits until there is an event after this sequence. It is cancel-safe.
    pub async fn passed(&self, sequence: u64) {
        let _ = self.recent.subscribe().wait_for(|recent| recent.last > sequence).await;
    }

    /// Returns the events after a sequence. They start later if retention has dropped some. It is
    /// cancel-safe.
    pub async fn after(&self, sequence: u64, limit: usize) -> Result<Vec<Arc<Event>>, StoreError> {
        let last = {
            let Recent { last, events } = &*self.recent.borrow();
            if let Some(skip) = events.len().checked_sub(last.saturating_sub(sequence) as usize) {
                return Ok(events.range(skip..).take(limit).cloned().collect());
            }
            *last
        };
        let store = self.store.clone();
        let keys = EventKey(sequence + 1)..EventKey(last + 1);
        let events = blocking(move || store.snapshot().scan(keys, Direction::Up, limit)).await?;
        Ok(events.into_iter().map(Arc::new).collect())
    }
}
