//! When a primary uploads what, and what it does when that fails.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use super::{Kept, VERIFIED_FOR};
use crate::{
    archive::Catalog,
    maintain::{
        MaintainError,
        archiving::{
            agree::{agree, unproven},
            upload::{self, Due, Job},
        },
    },
    ranges::Ranges,
    store::StoreError,
};

/// An edge moves while a backfill is under way, and is uploaded once it has rested this long.
const EDGE_REST: Duration = Duration::from_secs(1);
/// Each try may leave an object behind, so a damaged segment is not tried often.
const DAMAGE_PAUSE: Duration = Duration::from_secs(600);

impl Kept {
    fn jobs(&mut self, catalog: &Catalog) -> Result<Vec<Job>, StoreError> {
        let mut due = Due::of(&self.chain, catalog)?;
        self.damaged.take_if(|(.., since)| since.elapsed() > DAMAGE_PAUSE);
        if let Some((damaged, ..)) = &self.damaged {
            (due.whole, due.edges) = (due.whole.without(damaged), due.edges.without(damaged));
        }
        if due.edges != self.edges.0 {
            self.edges = (due.edges.clone(), Instant::now());
        }
        if self.edges.1.elapsed() < EDGE_REST && !catalog.stretches.is_empty() {
            due.edges = Ranges::default();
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
        let catalog = self.shelf.load()?;
        let is_shown = agree(&self.chain, &self.shelf, &catalog)?;
        let jobs = self.jobs(&catalog)?;
        if !is_shown && !jobs.is_empty() {
            return Err(unproven(&self.chain, &catalog));
        }
        self.pack(jobs)?;
        // A replica needs the chain's settings even before there is a piece.
        let is_unset =
            catalog.stretches.is_empty() && catalog.segment_size != self.chain.segment_of(0).end;
        if self.ready.is_empty() && !is_unset {
            self.accept(catalog)?;
            return Ok(false);
        }
        self.publish(&catalog).map(|()| true)
    }

    /// Makes `ready` hold these jobs' pieces, apart from any that are damaged.
    pub(super) fn pack(&mut self, mut jobs: Vec<Job>) -> Result<(), StoreError> {
        self.ready.retain(|(packed, _)| jobs.iter().any(|job| job.numbers == packed.entry.numbers));
        jobs.retain(|job| self.ready.iter().all(|(packed, _)| packed.entry.numbers != job.numbers));
        let mut failure = Ok(());
        for (job, outcome) in jobs.iter().zip(upload::pack_all(&self.chain, &self.shelf, &jobs)) {
            match outcome {
                Ok(ready) => self.ready.push(ready),
                Err(error @ StoreError::Corrupt(_)) => {
                    let (numbers, ..) =
                        self.damaged.get_or_insert((Ranges::default(), error, Instant::now()));
                    numbers.insert(job.numbers.clone());
                }
                Err(error) => failure = Err(error),
            }
        }
        failure
    }

    pub(super) fn publish(&mut self, base: &Catalog) -> Result<(), MaintainError> {
        self.catalog = None;
        let Some(catalog) = upload::publish(&self.chain, &self.shelf, base, &self.ready)? else {
            return Ok(());
        };
        if self.verified.1.elapsed() > VERIFIED_FOR {
            self.verified = (HashSet::new(), Instant::now());
        }
        self.verified.0.extend(self.ready.drain(..).map(|(packed, _)| packed.entry.id));
        Ok(self.accept(catalog)?)
    }
}
