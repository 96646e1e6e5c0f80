//! The changes that are on the disk and not yet in the bucket, and the answers that wait for them.
//!
//! An answer goes out early, before the bucket has its change, only while the node holds its lease and the
//! backlog is within its limits. With `sync` the lease has no length, so that never happens. Nor does it
//! while the bucket lacks a change to credentials, because a revoked key must not come back with a takeover.

use std::{
    collections::VecDeque,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use crate::store::{
    Done, RawChange, Replicator, StoreError, kv::Revision, replicated::CREDENTIALS,
};

/// No answer goes out early while the backlog is larger than this.
const MAX_EARLY_BYTES: usize = 64 << 20;
/// New data is refused while it is larger than this, or this much older than the lease allows.
const MAX_BYTES: usize = 128 << 20;
const MAX_OVERDUE: Duration = Duration::from_secs(30);

/// One write of the store that the bucket has not confirmed.
struct Unconfirmed {
    sequence: u64,
    bytes: usize,
    since: Instant,
}

struct Queue {
    revision: Revision,
    /// The changes that have not been handed out to be written.
    changes: Vec<RawChange>,
    unconfirmed: VecDeque<Unconfirmed>,
    bytes: usize,
    /// The callbacks, each group with the sequence that it depends on.
    waiting: VecDeque<(u64, Vec<Done>)>,
    /// No other node answers a write before this.
    lease_end: Instant,
    /// The sequence of the last change to credentials.
    credentials_at: u64,
    is_closing: bool,
}

impl Queue {
    fn age(&self) -> Duration {
        self.unconfirmed.front().map_or(Duration::ZERO, |oldest| oldest.since.elapsed())
    }
}

pub struct Backlog {
    lease: Duration,
    /// Callbacks run under this lock, which keeps them in order. So appends check the other fields.
    queue: Mutex<Queue>,
    confirmed: AtomicU64,
    is_stalled: AtomicBool,
    stalled: StoreError,
    failure: OnceLock<StoreError>,
    arrived: Notify,
}

impl Backlog {
    /// `revision` is what the bucket has. `stalled` is the error for new data while the backlog is full.
    pub fn new(revision: Revision, lease: Duration, stalled: StoreError) -> Self {
        let (changes, unconfirmed, bytes, waiting, is_closing) = Default::default();
        let lease_end = Instant::now();
        Self {
            lease,
            queue: Mutex::new(Queue {
                revision,
                changes,
                unconfirmed,
                bytes,
                waiting,
                lease_end,
                credentials_at: 0,
                is_closing,
            }),
            confirmed: revision.sequence.into(),
            is_stalled: false.into(),
            stalled,
            failure: OnceLock::new(),
            arrived: Notify::new(),
        }
    }

    pub fn lag(&self) -> (Duration, usize) {
        let queue = self.queue.lock();
        (queue.age(), queue.bytes)
    }

    /// Waits for changes, and returns all that there are with the revision that they lead to, and
    /// whether they are the last. It is cancel-safe.
    pub async fn next(&self) -> (Revision, Vec<RawChange>, bool) {
        loop {
            {
                let mut queue = self.queue.lock();
                if queue.is_closing || !queue.changes.is_empty() {
                    return (queue.revision, std::mem::take(&mut queue.changes), queue.is_closing);
                }
            }
            self.arrived.notified().await;
        }
    }

    /// Notes that the bucket has the changes up to a sequence, and that this node was its only writer at
    /// some moment after `asked_at`.
    pub fn confirm(&self, sequence: u64, asked_at: Instant) {
        let mut queue = self.queue.lock();
        self.confirmed.fetch_max(sequence, Relaxed);
        queue.lease_end = queue.lease_end.max(asked_at + self.lease);
        while let Some(write) = queue.unconfirmed.pop_front_if(|it| it.sequence <= sequence) {
            queue.bytes -= write.bytes;
        }
        self.answer(&mut queue);
    }

    /// Works out again whether new data is refused, since that depends on the time too.
    pub fn update_stall(&self) -> bool {
        self.answer(&mut self.queue.lock());
        self.is_stalled.load(Relaxed)
    }

    pub fn close(&self) {
        self.queue.lock().is_closing = true;
        self.arrived.notify_one();
    }

    /// Refuses what waits, and all that comes later.
    pub fn fail(&self, failure: StoreError) {
        self.failure.get_or_init(|| failure);
        self.answer(&mut self.queue.lock());
    }

    fn answer(&self, queue: &mut Queue) {
        let age = queue.age();
        self.is_stalled.store(queue.bytes > MAX_BYTES || age > self.lease + MAX_OVERDUE, Relaxed);
        let failure = self.failure.get();
        let is_within_limits = age < self.lease && queue.bytes <= MAX_EARLY_BYTES;
        let confirmed = self.confirmed.load(Relaxed);
        let is_early = is_within_limits
            && Instant::now() < queue.lease_end
            && queue.credentials_at <= confirmed
            && !queue.is_closing;
        while let Some((sequence, callbacks)) = queue
            .waiting
            .pop_front_if(|(sequence, _)| *sequence <= confirmed || is_early || failure.is_some())
        {
            let outcome = failure.filter(|_| sequence > confirmed).cloned().map_or(Ok(()), Err);
            callbacks.into_iter().for_each(|done| done(outcome.clone()));
        }
    }
}

impl Replicator for Backlog {
    fn failure(&self) -> Option<StoreError> {
        self.failure.get().cloned()
    }

    fn check_room(&self) -> Result<(), StoreError> {
        let stalled = || self.is_stalled.load(Relaxed).then(|| self.stalled.clone());
        self.failure().or_else(stalled).map_or(Ok(()), Err)
    }

    fn confirmed(&self) -> u64 {
        self.confirmed.load(Relaxed)
    }

    fn take(&self, revision: Revision, changes: Vec<RawChange>, callbacks: Vec<Done>) {
        let mut queue = self.queue.lock();
        if !changes.is_empty() {
            let bytes = changes.iter().map(RawChange::size).sum();
            queue.unconfirmed.push_back(Unconfirmed {
                sequence: revision.sequence,
                bytes,
                since: Instant::now(),
            });
            queue.bytes += bytes;
            queue.revision = revision;
            if changes.iter().any(|change| change.key().first() == Some(&CREDENTIALS)) {
                queue.credentials_at = revision.sequence;
            }
            queue.changes.extend(changes);
            self.arrived.notify_one();
        }
        queue.waiting.push_back((revision.sequence, callbacks));
        self.answer(&mut queue);
    }
}

#[cfg(test)]
mod tests {
    use crossbeam_channel::Receiver;
    use tokio::time::advance;

    use super::*;

    const LEASE: Duration = Duration::from_secs(3);

    fn backlog(lease: Duration) -> Backlog {
        let backlog =
            Backlog::new(Revision { sequence: 0, writer: 0 }, lease, StoreError::aborted("it"));
        backlog.confirm(0, Instant::now());
        backlog
    }

    fn write(backlog: &Backlog, sequence: u64, bytes: usize) -> Receiver<Result<(), StoreError>> {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let changes = Vec::from_iter((bytes > 0).then(|| RawChange::Delete(vec![0; bytes])));
        let done = Box::new(move |outcome| drop(sender.send(outcome)));
        backlog.take(Revision { sequence, writer: 0 }, changes, vec![done]);
        receiver
    }

    #[tokio::test(start_paused = true)]
    async fn with_no_lease_nothing_is_answered_before_the_bucket_has_it() {
        let backlog = backlog(Duration::ZERO);
        let [first, duplicate, second] =
            [(1, 1), (1, 0), (2, 1)].map(|it| write(&backlog, it.0, it.1));
        assert!(first.is_empty() && duplicate.is_empty());
        backlog.confirm(1, Instant::now());
        assert_eq!([first.try_recv(), duplicate.try_recv()], [Ok(Ok(())), Ok(Ok(()))]);
        assert!(second.is_empty());

        advance(MAX_OVERDUE * 2).await;
        assert!(backlog.update_stall() && backlog.check_room().is_err());
        backlog.fail(StoreError::CLOSED);
        assert_eq!(second.try_recv(), Ok(Err(StoreError::CLOSED)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_revocation_is_never_answered_early() {
        let backlog = backlog(LEASE);
        let (sender, revoked) = crossbeam_channel::unbounded();
        let changes = vec![RawChange::Delete(vec![CREDENTIALS, b'a'])];
        let done = Box::new(move |outcome| drop(sender.send(outcome)));
        backlog.take(Revision { sequence: 1, writer: 0 }, changes, vec![done]);
        let append = write(&backlog, 2, 1);
        assert!(revoked.is_empty() && append.is_empty());
        backlog.confirm(1, Instant::now());
        assert_eq!([revoked.try_recv(), append.try_recv()], [Ok(Ok(())), Ok(Ok(()))]);
    }

    #[tokio::test(start_paused = true)]
    async fn answers_are_early_only_within_the_lease_the_lag_and_the_size() {
        let idle = backlog(LEASE);
        advance(LEASE).await;
        let after_lease = write(&idle, 1, 1);
        assert!(after_lease.is_empty());
        idle.confirm(0, Instant::now());
        assert_eq!(after_lease.try_recv(), Ok(Ok(())));

        advance(LEASE).await;
        idle.confirm(0, Instant::now());
        let too_late = write(&idle, 2, 1);
        assert!(too_late.is_empty());
        idle.confirm(1, Instant::now());
        assert_eq!(too_late.try_recv(), Ok(Ok(())));

        assert!(write(&idle, 3, MAX_EARLY_BYTES).is_empty() && idle.check_room().is_ok());
        assert!(write(&idle, 4, MAX_EARLY_BYTES).is_empty() && idle.check_room().is_err());
        idle.confirm(4, Instant::now());
        assert_eq!((idle.check_room(), idle.lag()), (Ok(()), (Duration::ZERO, 0)));
    }
}
