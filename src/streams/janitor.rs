//! Background work on streams: expiry, retention, freeing disk space, and dropping idle slots.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::sleep;

use super::{Streams, change::Change};
use crate::store::{
    Direction, Read, StoreError, Thoroughness, blocking,
    kv::{ExpiryCheck, ExpiryCheckKey, FragmentKey, StreamId, StreamKey},
};

const TICK: Duration = Duration::from_millis(500);
const EVICTION_PERIOD: Duration = Duration::from_secs(60);
const MAX_SWEEP_PERIOD: Duration = Duration::from_secs(600);
/// Less deleted data than this is left to ordinary compaction.
const MIN_GARBAGE_BYTES: u64 = 1 << 20;

/// Deleted data that still takes space, and a range of keys that covers it.
#[derive(Debug, Clone)]
pub(super) struct Garbage {
    keys: Range<FragmentKey>,
    bytes: u64,
}

impl Garbage {
    /// Merges this garbage into `total`, whose range of keys grows to cover both.
    pub fn add_to(self, total: &mut Option<Self>) {
        let Some(total) = total else { return *total = Some(self) };
        total.keys = total.keys.start.min(self.keys.start)..total.keys.end.max(self.keys.end);
        total.bytes += self.bytes;
    }
}

impl Change {
    /// Deletes a stream's fragments that end within `positions`, which hold about `bytes`.
    pub(super) fn discard(&mut self, stream: StreamId, positions: Range<u64>, bytes: u64) {
        if !positions.is_empty() {
            let keys = FragmentKey::ending_in(stream, positions);
            self.batch.delete_range(&keys);
            Garbage { keys, bytes }.add_to(&mut self.garbage);
        }
    }
}

impl Streams {
    /// Runs one round of expiry and retention, for a store that no node is serving.
    pub async fn tidy_once(&self) -> Result<(), StoreError> {
        self.expire_due(0).await?;
        if self.options.retention.is_set() {
            self.trim_all().await?;
        }
        Ok(())
    }

    /// Counts the streams that [`Streams::tidy_once`] would find expired. It blocks the thread.
    pub fn count_expired(&self) -> Result<usize, StoreError> {
        let snapshot = self.store.snapshot();
        let now = self.clock.now();
        let due = ExpiryCheckKey(0, StreamId(0))..ExpiryCheckKey(now + 1, StreamId(0));
        let has_expired = |check: ExpiryCheck| {
            let record = snapshot.get(&StreamKey::new(&check.path))?;
            Ok(usize::from(record.is_some_and(|it| !it.deleted && it.alive_until <= now)))
        };
        snapshot.scan(due, Direction::Up, usize::MAX)?.into_iter().map(has_expired).sum()
    }

    /// Does the background work until the future is dropped.
    pub async fn keep_tidy(self: Arc<Self>) {
        let expiry = async {
            let mut checked_until = 0;
            let mut last_full = Instant::now();
            loop {
                // Starting after the entries that were checked already skips their tombstones. But
                // the clock may have been set back, or an entry synced late, so every so often the
                // whole index is read.
                if last_full.elapsed() > EVICTION_PERIOD {
                    checked_until = 0;
                    last_full = Instant::now();
                    self.slots.evict_idle();
                }
                let since =
                    std::mem::replace(&mut checked_until, self.clock.now().saturating_sub(5000));
                report(self.expire_due(since).await);
                sleep(TICK).await;
            }
        };
        let sweep = async {
            let retention = &self.options.retention;
            match (retention.keep_for.values().min(), retention.is_set()) {
                (Some(age), _) => {
                    repeat((age / 10).clamp(TICK, MAX_SWEEP_PERIOD), || self.trim_all()).await;
                }
                // Size only changes with appends, but the limit may have changed since the last run.
                (None, true) => report(self.trim_all().await),
                (None, false) => {}
            }
        };
        tokio::join!(
            expiry,
            sweep,
            repeat(TICK, || self.trim_oversized()),
            repeat(TICK, || self.reclaim())
        );
    }

    /// Compacts once a tenth of the range that would be rewritten is garbage, which bounds both the
    /// space that is wasted and the work of getting it back.
    async fn reclaim(&self) -> Result<(), StoreError> {
        let store = self.store.clone();
        let total = self.garbage.clone();
        blocking(move || {
            let enough = total.lock().take_if(|garbage| garbage.bytes >= MIN_GARBAGE_BYTES);
            match enough {
                Some(garbage) if garbage.bytes >= store.table_bytes(&garbage.keys) / 10 => {
                    store.compact(&garbage.keys)?
                }
                Some(garbage) => garbage.add_to(&mut total.lock()),
                None => {}
            }
            store.collect_blobs::<FragmentKey>(Thoroughness::Routine)
        })
        .await
    }
}

/// Runs a job for ever. It sleeps for at least `period` between runs, and for long enough that the
/// job takes at most a tenth of the time.
async fn repeat<F: Future<Output = Result<(), StoreError>>>(period: Duration, job: impl Fn() -> F) {
    loop {
        let started = Instant::now();
        report(job().await);
        sleep(period.max(started.elapsed() * 9)).await;
    }
}

fn report(outcome: Result<(), StoreError>) {
    match outcome {
        // The writer has reported a failed write already.
        Ok(()) | Err(StoreError::ReadOnly(_)) => {}
        Err(error) => tracing::error!("tidying streams failed: {error}"),
    }
}
