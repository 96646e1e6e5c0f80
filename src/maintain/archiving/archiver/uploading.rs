//! When a primary uploads what, and what it does when that fails.

use std::time::Duration;

use super::{ChainArchiver, Damage, Since};
use crate::{
    archive::{Attempts, Catalog},
    maintain::{
        MaintainError,
        archiving::{
            agree::{agree, unproven},
            upload::{self, Due, Job, Ready},
        },
    },
    ranges::Ranges,
    store::StoreError,
};

/// A partial segment moves while a backfill is under way, and is uploaded once it has rested this long.
const PARTIAL_SEGMENT_DELAY: Duration = Duration::from_secs(1);
/// Each try uploads the parts before the damage, so a damaged segment is not tried often.
const DAMAGE_PAUSE: Duration = Duration::from_secs(600);

impl ChainArchiver {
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

    /// Returns whether there was anything to do.
    pub(super) fn upload(&mut self) -> Result<bool, MaintainError> {
        if let Some(known) = self.catalog.clone().filter(|_| self.ready.is_empty())
            && self.jobs(&known)?.is_empty()
        {
            return Ok(false);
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
            self.accept(catalog)?;
            return Ok(false);
        }
        self.publish(&catalog).map(|()| true)
    }

    /// Makes `ready` hold these jobs' objects, apart from any that are damaged.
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

    fn publish(&mut self, base: &Catalog) -> Result<(), MaintainError> {
        self.catalog = None;
        let Some(catalog) = upload::publish(&self.chain, &self.archive, base, &self.ready)? else {
            return Ok(());
        };
        self.ready
            .drain(..)
            .for_each(|Ready { packed, .. }| self.unsound.remove(packed.entry.numbers));
        Ok(self.accept(catalog)?)
    }
}
