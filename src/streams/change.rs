//! One atomic change to one or more streams. It is staged at once, and becomes the committed state,
//! which readers see, when it is durable.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    StreamPath, StreamState, Streams,
    content::Fragments,
    janitor::Garbage,
    slot::{Slot, Staged},
};
use crate::store::{
    Batch, WriteHandle,
    kv::{Fragment, FragmentKey, StreamId, StreamKey},
};

#[derive(Default)]
pub(super) struct Change {
    pub batch: Batch,
    pub garbage: Option<Garbage>,
    states: Vec<NewState>,
    depends_on_unsynced: bool,
}

/// The state that a slot's readers will see once the change is durable.
struct NewState {
    slot: Arc<Slot>,
    state: Option<StreamState>,
}

impl Change {
    /// Records that the answer was decided from this slot's staged state. If that state is not
    /// durable yet, the answer must wait for it, even if this change writes nothing.
    pub fn depends_on(&mut self, slot: &Slot) {
        self.depends_on_unsynced |= slot.unsynced.load(Ordering::Acquire) > 0;
    }

    /// Puts the fragments at the stream's end.
    pub fn extend(&mut self, state: &mut StreamState, fragments: &Fragments) {
        for fragment in fragments {
            state.tail += Fragment::len_of(fragment);
            self.batch.put(&FragmentKey(state.record.id, state.tail), fragment);
        }
    }

    /// Stages a stream's new state, or its removal if that is `None`. The record is written only if
    /// it is another allocation than the staged one, so a plain append does not write it.
    pub fn set(&mut self, slot: &Arc<Slot>, staged: &mut Staged, state: Option<StreamState>) {
        let key = || StreamKey::new(slot.path.as_str());
        match (&staged.state, &state) {
            (Some(old), Some(new)) if Arc::ptr_eq(&old.record, &new.record) => {}
            (_, Some(new)) => self.batch.put(&key(), &new.record),
            (_, None) => self.batch.delete(&key()),
        }
        // Growth has been counted towards the quotas already, because it can be refused.
        let size = |state: &Option<StreamState>| state.as_ref().map_or(0, StreamState::size);
        slot.quotas.give_back(size(&staged.state).saturating_sub(size(&state)));
        staged.state.clone_from(&state);
        staged.changes += 1;
        slot.unsynced.fetch_add(1, Ordering::AcqRel);
        self.states.push(NewState { slot: slot.clone(), state });
    }

    /// Queues the change for the writer. Call this before unlocking the slots, so that changes are
    /// queued in the order in which they were staged.
    pub fn submit(self, streams: &Streams) -> WriteHandle {
        let Self { mut batch, garbage, states, depends_on_unsynced } = self;
        if batch.is_empty() && states.is_empty() && !depends_on_unsynced {
            return WriteHandle::default();
        }
        let changes = streams.changes.clone();
        let garbage = garbage.map(|garbage| (garbage, streams.garbage.clone()));
        batch.follow_streams();
        streams.store.enqueue(batch, move || {
            for NewState { slot, state } in states {
                changes.publish(&slot, state);
                slot.unsynced.fetch_sub(1, Ordering::AcqRel);
            }
            if let Some((garbage, total)) = garbage {
                garbage.add_to(&mut total.lock());
            }
        })
    }
}

/// The latest durable state of a path.
#[derive(Debug, Clone)]
pub(super) enum Update {
    Live(StreamState),
    Gone(StreamId),
}

/// Collects the updates that subscriptions need. An update is here before the request that caused
/// it is answered.
#[derive(Default)]
pub(super) struct Changes {
    /// Whether there are any subscriptions. If not, no updates are collected.
    pub wanted: AtomicBool,
    pub arrived: Notify,
    updates: Mutex<HashMap<StreamPath, Update>>,
}

impl Changes {
    /// Makes a durable state the slot's committed state, and tells the subscriptions.
    fn publish(&self, slot: &Slot, state: Option<StreamState>) {
        let wanted = self.wanted.load(Ordering::SeqCst);
        let live = state.as_ref().filter(|state| wanted && !state.record.deleted).cloned();
        let before = slot.committed.send_replace(state);
        let gone = before.filter(|_| wanted).map(|before| Update::Gone(before.record.id));
        if let Some(update) = live.map(Update::Live).or(gone) {
            self.updates.lock().insert(slot.path.clone(), update);
            self.arrived.notify_one();
        }
    }

    pub fn take(&self) -> HashMap<StreamPath, Update> {
        std::mem::take(&mut self.updates.lock())
    }
}
