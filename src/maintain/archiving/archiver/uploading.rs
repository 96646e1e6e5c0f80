//! Decides what a primary uploads and when, and keeps track of the uploads that fail.

use std::time::Duration;

use super::{ChainArchiver, Damage, Since};
use crate::{
    archive::{Attempts, Catalog},
    index::runs,
    maintain::{
        MaintainError,
        archiving::{
            agree::{agree, unproven},
            evict,
            upload::{self, Due, Job, Ready},
        },
    },
    ranges::Ranges,
    store::{Batch, Read, StoreError, kv::ForeignKey},
};

/// The partial segments keep changing during a backfill, so they are uploaded only once they have
/// stayed the same for this long.
const PARTIAL_SEGMENT_DELAY: Duration = Duration::from_secs(1);
/// How long to wait before packing a damaged segment again. The wait is long because each attempt
/// uploads everything that comes before the damage.
const DAMAGE_PAUSE: Duration = Duration::from_secs(600);
const COMPARED_AT_ONCE: u64 = 64;

impl ChainArchiver {
    /// Returns the next objects to upload, leaving out damaged segments and partial segments that
    /// are still changing.
    fn jobs(&mut self, catalog: &Catalog) -> Result<Vec<Job>, StoreError> {
        let mut due = Due::of(&self.chain, catalog)?;
        due.whole.add(&self.unsound);
        self.damaged.take_if(|damage| damage.since.elapsed() > DAMAGE_PAUSE);
        if let Some(damage) = &self.damaged {
            damage.value.numbers.iter().for_each(|numbers| due.remove(numbers));
        }
        if due.partial_segments != self.partial_segments.value {
            self.partial_segments = Since::now(due.partial_segments.clone());
        }
        if self.partial_segments.since.elapsed() < PARTIAL_SEGMENT_DELAY
            && !catalog.contiguous_ranges.is_empty()
        {
            due.partial_segments = Ranges::default();
        }
        Job::next(&self.chain, &due)
    }

    /// Uploads and publishes the next few objects, and returns whether there was anything to do.
    pub(super) fn upload(&mut self) -> Result<bool, MaintainError> {
        if let Some(known) = self.catalog.clone().filter(|_| self.ready.is_empty())
            && self.jobs(&known)?.is_empty()
        {
            return Ok(self.compare_foreign(&known)? || runs::publish(&self.chain, &self.archive)?);
        }
        let catalog = self.archive.load()?;
        let is_proven = agree(&self.chain, &self.archive, &catalog)?;
        let jobs = self.jobs(&catalog)?;
        if !is_proven && !jobs.is_empty() {
            return Err(unproven(&self.chain, &catalog));
        }
        self.pack(jobs)?;
        // A replica needs the chain's settings even before there is an object.
        let is_unset = catalog.contiguous_ranges.is_empty()
            && catalog.segment_size != self.chain.segment_of(0).end;
        if self.ready.is_empty() && !is_unset {
            self.accept(catalog, &Ranges::default())?;
            return Ok(false);
        }
        self.publish(&catalog).map(|()| true)
    }

    /// Compares the digests of a few objects that another node may have uploaded with this node's blocks,
    /// so that its summary can vouch for them. Returns whether any were due.
    fn compare_foreign(&mut self, catalog: &Catalog) -> Result<bool, StoreError> {
        let (chain, key) = (&self.chain, ForeignKey(self.chain.key));
        let mut foreign = chain.store.snapshot().get(&key)?.unwrap_or_default();
        let due = foreign.without(&self.compared).without(&chain.archived().evicted);
        let Some(mut numbers) = due.iter().next() else { return Ok(false) };
        numbers.end =
            numbers.end.min(numbers.start + COMPARED_AT_ONCE * catalog.segment_size.max(1));
        let mut start = numbers.start;
        for entry in self.archive.entries(catalog, numbers.clone()) {
            let entry = entry?;
            if evict::matching(chain, &entry)?.is_some() {
                foreign.remove(start..entry.numbers.end);
            }
            start = entry.numbers.end;
        }
        self.compared.insert(numbers);
        let mut batch = Batch::default();
        batch.put(&key, &foreign);
        chain.store.commit(batch).map(|()| true)
    }

    /// Uploads the objects of these jobs and leaves them in `ready`. An object that is there
    /// already is not uploaded again, and a segment that turns out to be damaged goes to `damaged`.
    fn pack(&mut self, mut jobs: Vec<Job>) -> Result<(), StoreError> {
        self.ready.retain(|Ready { packed, .. }| {
            jobs.iter().any(|job| job.numbers == packed.entry.numbers)
        });
        jobs.retain(|job| {
            self.ready.iter().all(|Ready { packed, .. }| packed.entry.numbers != job.numbers)
        });
        let mut failed = std::mem::take(&mut self.failed);
        let resume = |job: Job| {
            let earlier = failed.iter().position(|(earlier, _)| earlier.numbers == job.numbers);
            (job, earlier.map_or_else(Attempts::default, |index| failed.swap_remove(index).1))
        };
        let mut jobs: Vec<_> = jobs.into_iter().map(resume).collect();
        let outcomes = upload::pack_all(&self.chain, &self.archive, &mut jobs);
        let mut failure = Ok(());
        for ((job, attempts), outcome) in jobs.into_iter().zip(outcomes) {
            match outcome {
                Ok(ready) => {
                    self.note_verified(&ready.packed.entry);
                    self.ready.push(ready);
                }
                Err(cause @ StoreError::Corrupt(_)) => {
                    let first = || Since::now(Damage { numbers: Ranges::default(), cause });
                    self.damaged.get_or_insert_with(first).value.numbers.insert(job.numbers);
                }
                Err(error) => {
                    self.failed.push((job, attempts));
                    failure = Err(error);
                }
            }
        }
        failure
    }

    /// Publishes the objects in `ready`. If another writer got in first, they stay for the next
    /// step.
    fn publish(&mut self, base: &Catalog) -> Result<(), MaintainError> {
        self.catalog = None;
        let Some(catalog) = upload::publish(&self.chain, &self.archive, base, &self.ready)? else {
            return Ok(());
        };
        self.ready
            .drain(..)
            .for_each(|Ready { packed, .. }| self.unsound.remove(packed.entry.numbers));
        let uploaded = catalog.covered().without(&base.covered());
        Ok(self.accept(catalog, &uploaded)?)
    }
}
