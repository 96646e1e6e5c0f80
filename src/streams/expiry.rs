//! Sliding TTLs and fixed deadlines.
//!
//! A stream expires by being deleted, durably, before anyone is told that it is gone. After a
//! restart a sliding TTL may run out a little late, but never early.

use std::sync::{Arc, atomic::Ordering};

use super::{
    StreamPath, StreamState, Streams,
    change::Change,
    remove::When,
    slot::{Slot, Staged},
};
use crate::store::{
    Direction, Read, StoreError, blocking,
    kv::{Expiry, ExpiryCheck, ExpiryCheckKey, StreamId},
};

/// The stored deadline is later than the real one by a tenth of the TTL, and by at most this much.
const MAX_SLACK_MS: u64 = 60_000;
const EXPIRY_CHECKS_PER_PASS: usize = 256;

/// Returns when a stream that is used at `now` will expire, in Unix milliseconds.
pub(super) fn deadline(expiry: Expiry, now: u64) -> u64 {
    match expiry {
        Expiry::Never => u64::MAX,
        Expiry::Idle(seconds) => now.saturating_add(seconds.saturating_mul(1000)),
        Expiry::At(millis) => millis,
    }
}

impl Staged {
    pub fn has_expired(&self, slot: &Slot, now: impl FnOnce() -> u64) -> bool {
        let Some(state) = self.state.as_ref().filter(|state| !state.record.deleted) else {
            return false;
        };
        match state.record.expiry {
            Expiry::Never => false,
            Expiry::Idle(_) if slot.waiting_readers.load(Ordering::Acquire) > 0 => false,
            Expiry::Idle(_) | Expiry::At(_) => self.expires_at <= now(),
        }
    }

    /// Restarts a sliding TTL. Returns whether the record in `state` changed and must be stored.
    pub fn renew(&mut self, state: &mut StreamState, now: impl FnOnce() -> u64) -> bool {
        let Expiry::Idle(seconds) = state.record.expiry else { return false };
        self.expires_at = self.expires_at.max(deadline(state.record.expiry, now()));
        let is_behind = state.record.alive_until < self.expires_at;
        if is_behind {
            let slack = seconds.saturating_mul(100).min(MAX_SLACK_MS);
            Arc::make_mut(&mut state.record).alive_until = self.expires_at.saturating_add(slack);
        }
        is_behind
    }
}

impl Change {
    /// Moves the stream's entry in the expiry index to the time `at`, or removes it for `None`.
    pub(super) fn move_expiry_check(&mut self, state: &mut StreamState, at: Option<u64>) {
        let record = Arc::make_mut(&mut state.record);
        if let Some(old) = std::mem::replace(&mut record.expiry_check_at, at) {
            self.batch.delete(&ExpiryCheckKey(old, record.id));
        }
        if let Some(at) = at {
            self.batch.put(
                &ExpiryCheckKey(at, record.id),
                &ExpiryCheck { path: record.path.clone(), at },
            );
        }
    }
}

impl Streams {
    /// Returns the path's slot, after removing its stream if that has expired.
    pub(super) async fn open(&self, path: &StreamPath) -> Result<Arc<Slot>, StoreError> {
        let slot = self.slot(path).await?;
        if slot.staged.lock().has_expired(&slot, || self.clock.now()) {
            Box::pin(self.remove(&slot, When::Expired)).await?.ok();
        }
        Ok(slot)
    }

    /// Restarts a sliding TTL because of a read. The read does not wait for the change to be
    /// synced.
    pub(super) fn touch(&self, slot: &Arc<Slot>) {
        let mut staged = slot.staged.lock();
        let Ok(mut state) = StreamState::usable(staged.state.as_ref()).cloned() else { return };
        if staged.renew(&mut state, || self.clock.now()) {
            let mut change = Change::default();
            change.set(slot, &mut staged, Some(state));
            change.submit(self);
        }
    }

    /// Goes through the expiry index from the time `since` up to now, and removes the streams that
    /// have expired. This catches the ones that no request touches.
    pub(super) async fn expire_due(&self, mut since: u64) -> Result<(), StoreError> {
        loop {
            let store = self.store.clone();
            let now = self.clock.now();
            let range = ExpiryCheckKey(since, StreamId(0))..ExpiryCheckKey(now + 1, StreamId(0));
            let due = blocking(move || {
                store.snapshot().scan(range, Direction::Up, EXPIRY_CHECKS_PER_PASS)
            });
            let due = due.await?;
            futures_util::future::try_join_all(
                due.iter().map(|due| self.run_expiry_check(due, now)),
            )
            .await?;
            match due.last() {
                Some(last) if due.len() == EXPIRY_CHECKS_PER_PASS => since = last.at,
                _ => return Ok(()),
            }
        }
    }

    async fn run_expiry_check(&self, due: &ExpiryCheck, now: u64) -> Result<(), StoreError> {
        let slot = self.open(&StreamPath::stored(&due.path)).await?;
        let write = {
            let mut staged = slot.staged.lock();
            let mut change = Change::default();
            change.depends_on(&slot);
            if let Some(mut state) =
                staged.state.clone().filter(|h| h.record.expiry_check_at == Some(due.at))
            {
                // The stream has not expired: it was used meanwhile, or a reader is waiting on it.
                if slot.waiting_readers.load(Ordering::Acquire) > 0 {
                    staged.renew(&mut state, || now);
                }
                change.move_expiry_check(&mut state, Some(staged.expires_at.max(now + 1)));
                change.set(&slot, &mut staged, Some(state));
            }
            change.submit(self)
        };
        write.durable().await
    }
}
