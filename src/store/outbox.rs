//! The outbox: a log of the replicated keys that each write changed, which is part of that write.
//!
//! A store has one from the moment its streams are first archived, and every process that writes keeps
//! it up, offline commands too. So after any crash it says what the archive lacks. Entries are deleted once
//! the archive has them, except the last of those. That one shows that this store continues the archive's
//! history, and not another.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{
    Batch, RawChange, Read, Snapshot, Store, StoreError,
    kv::{OutboxEntry, OutboxKey, Revision},
    writer::{Done, Job},
};

/// More entries than this are deleted as a range.
const MAX_POINT_DELETES: u64 = 4096;

/// Takes the replicated changes from the store's writer, and decides when they count as durable.
pub trait Replicator: Send + Sync {
    /// Returns why no change is taken any more, if none is.
    fn failure(&self) -> Option<StoreError>;

    /// Fails if new data should be refused.
    fn check_room(&self) -> Result<(), StoreError>;

    /// Returns the sequence of the last revision that the archive is known to have.
    fn confirmed(&self) -> u64;

    /// Takes changes that are on the local disk, with the revision that they lead to. The callbacks must
    /// be called in order, and after those of earlier calls. They may come with no changes.
    fn take(&self, revision: Revision, changes: Vec<RawChange>, callbacks: Vec<Done>);
}

/// The stored entries.
#[derive(Clone, Copy)]
struct Extent {
    first: u64,
    last: Revision,
}

pub(super) struct Outbox {
    writer: u64,
    /// This is `None` if the store has no outbox.
    extent: Mutex<Option<Extent>>,
    replicator: OnceLock<Arc<dyn Replicator>>,
}

impl Default for Outbox {
    fn default() -> Self {
        Self { writer: fastrand::u64(..), extent: Mutex::default(), replicator: OnceLock::new() }
    }
}

impl Outbox {
    pub fn load(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        let ends = snapshot.first(OutboxKey::ALL)?.zip(snapshot.last(OutboxKey::ALL)?);
        *self.extent.lock() = ends
            .map(|(first, last)| Extent { first: first.revision.sequence, last: last.revision });
        Ok(())
    }

    /// Adds the outbox's own changes to a group that is about to be written, and returns the group's
    /// replicated ones. If those are refused, their jobs are answered and taken out.
    pub fn record(&self, group: &mut Vec<Job>) -> Vec<RawChange> {
        let mut extent = self.extent.lock();
        let Some(extent) = &mut *extent else { return Vec::new() };
        let replicator = self.replicator.get();
        if let Some(failure) = replicator.and_then(|it| it.failure()) {
            let refused = group.extract_if(.., |job| job.batch.is_replicated());
            refused.for_each(|job| (job.done)(Err(failure.clone())));
        }
        let batches = group.iter().map(|job| &job.batch).filter(|batch| batch.is_replicated());
        let changes = Vec::from_iter(batches.flat_map(Batch::changes).filter_map(|it| it.to_raw()));
        if changes.is_empty() {
            return changes;
        }

        extent.last = Revision { sequence: extent.last.sequence + 1, writer: self.writer };
        let mut entry = OutboxEntry::of(extent.last, Vec::with_capacity(changes.len()));
        for change in &changes {
            match change {
                RawChange::Put(key, _) | RawChange::Delete(key) => entry.keys.push(key.clone()),
                RawChange::DeleteRange(keys) => entry.deleted_ranges.push(keys.clone()),
            }
        }
        let mut batch = Batch::default();
        batch.put(&OutboxKey(extent.last.sequence), &entry);
        let shipped = extent.first..replicator.map_or(0, |it| it.confirmed()).max(extent.first);
        extent.first = shipped.end;
        if shipped.end - shipped.start > MAX_POINT_DELETES {
            batch.delete_range(&(OutboxKey(shipped.start)..OutboxKey(shipped.end)));
        } else {
            shipped.for_each(|sequence| batch.delete(&OutboxKey(sequence)));
        }
        group.push(Job { batch, done: Box::new(drop) });
        changes
    }

    /// Takes the replicated jobs out of a group that has been written, and leaves their answers to the
    /// replicator, if there is one.
    pub fn forward(&self, group: &mut Vec<Job>, changes: Vec<RawChange>) {
        let Some(replicator) = self.replicator.get() else { return };
        let Some(extent) = *self.extent.lock() else { return };
        let jobs = group.extract_if(.., |job| job.batch.is_replicated());
        let callbacks = Vec::from_iter(jobs.map(|job| job.done));
        if !callbacks.is_empty() {
            replicator.take(extent.last, changes, callbacks);
        }
    }
}

impl Store {
    /// Returns the revision of the replicated keys, if the store has an outbox.
    pub fn revision(&self) -> Option<Revision> {
        self.outbox.extent.lock().map(|extent| extent.last)
    }

    /// Commits a batch that is not recorded in the outbox, and that may change the outbox itself. Nothing
    /// else may write replicated keys meanwhile.
    pub fn commit_unrecorded(&self, batch: Batch) -> Result<(), StoreError> {
        self.outbox.extent.lock().take();
        self.commit(batch)?;
        self.outbox.load(&self.snapshot())
    }

    /// Adds an entry of this process to the outbox, or begins an outbox with it.
    pub fn claim_revision(&self) -> Result<Revision, StoreError> {
        let sequence = self.revision().map_or(0, |last| last.sequence + 1);
        let revision = Revision { sequence, writer: self.outbox.writer };
        let mut batch = Batch::default();
        batch.put(&OutboxKey(sequence), &OutboxEntry::of(revision, Vec::new()));
        self.commit_unrecorded(batch).map(|()| revision)
    }

    /// From now on a replicated batch is durable only when the replicator says so.
    pub fn replicate_to(&self, replicator: Arc<dyn Replicator>) {
        self.outbox.replicator.get_or_init(|| replicator);
    }

    /// Fails if the replicator takes no more requests, for now or for good.
    pub fn check_replicator(&self) -> Result<(), StoreError> {
        self.outbox.replicator.get().map_or(Ok(()), |replicator| replicator.check_room())
    }
}
