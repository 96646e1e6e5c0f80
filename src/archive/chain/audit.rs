//! Checks that the archive still holds what a node relies on.
//!
//! One failed read proves nothing, so a reader only notes what it could not get. A background
//! thread reads that again, bypassing every cache, and reports it for as long as it stays missing,
//! damaged or unreachable.

use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{ArchiveFailure, ChainArchive, damaged, missing};
use crate::{
    archive::{
        Catalog, Entry,
        bucket::{Retry, wait},
        format::{self, Span},
    },
    ranges::Ranges,
    store::{Direction, StoreError},
};

const TICK: Duration = Duration::from_secs(2);
/// How often the catalog is checked while no read fails.
const CATALOG_PERIOD: Duration = Duration::from_secs(60);
/// The most failed cells that are remembered. Any other is noted only if a read of it fails again
/// once there is space.
const MAX_CELLS: usize = 64;

/// The catalog, pages and cells that failed to be read, and that the audit has not yet found sound.
#[derive(Default)]
pub(in crate::archive) struct FailedReads(Mutex<Failed>);

#[derive(Default, Clone, PartialEq, Eq)]
struct Failed {
    catalog: bool,
    /// The pages that are not yet known to be sound, by index.
    pages: Ranges,
    /// One failed cell for each object, by the object's id.
    cells: BTreeMap<u64, (Entry, Span)>,
}

impl FailedReads {
    pub(super) fn note_catalog(&self) {
        self.0.lock().catalog = true;
    }

    pub(super) fn note_page(&self, index: u64) {
        self.0.lock().pages.insert(index..index + 1);
    }

    pub(in crate::archive) fn note_cell(&self, entry: &Entry, span: &Span) {
        let cells = &mut self.0.lock().cells;
        if cells.len() < MAX_CELLS {
            cells.entry(entry.id).or_insert_with(|| (entry.clone(), span.clone()));
        }
    }
}

impl ChainArchive {
    /// Starts the audit thread, unless it is running already. The thread ends when this archive is
    /// dropped. If any blocks are evicted, it begins by reading every page of the catalog. `remedy`
    /// is the advice that is added to the error when something is lost.
    pub fn start_audit(self: &Arc<Self>, chain: &str, remedy: String) -> io::Result<()> {
        if self.is_audited.swap(true, Relaxed) {
            return Ok(());
        }
        if !self.record().evicted.is_empty() {
            self.failed_reads.0.lock().pages.insert(0..u64::MAX);
        }
        let archive = Arc::downgrade(self);
        let chain = chain.to_owned();
        let mut checked = Instant::now();
        let run = move || {
            while let Some(archive) = archive.upgrade() {
                if checked.elapsed() > CATALOG_PERIOD && !archive.record().evicted.is_empty() {
                    archive.failed_reads.note_catalog();
                    checked = Instant::now();
                }
                archive.report_audit(&chain, &remedy, archive.audit());
                drop(archive);
                thread::sleep(TICK);
            }
        };
        thread::Builder::new().name("archive-audit".into()).spawn(run).map(drop)
    }

    fn report_audit(&self, chain: &str, remedy: &str, outcome: Result<(), StoreError>) {
        let mut reported = self.audit_failure.lock();
        let was_lost = reported.as_ref().is_some_and(|failure| failure.is_permanent);
        match outcome {
            Ok(()) => {
                if reported.take().is_some() {
                    tracing::info!(chain, "the archive can be read again");
                }
            }
            Err(StoreError::Corrupt(cause)) => {
                let cause = format!("archived blocks cannot be read: {cause}. {remedy}");
                if !was_lost {
                    tracing::error!(chain, "{cause}");
                }
                *reported = Some(ArchiveFailure { cause, is_permanent: true });
            }
            // A loss stays reported during an outage, which does not show that it was repaired.
            Err(_) if was_lost => {}
            Err(error) => {
                if reported.is_none() {
                    tracing::warn!(chain, "{error}");
                }
                *reported = Some(ArchiveFailure { cause: error.to_string(), is_permanent: false });
            }
        }
    }

    /// Repeats the reads that failed, and forgets those that now succeed. [`StoreError::Corrupt`]
    /// means that the archive answered, and that something in it is missing or damaged.
    fn audit(&self) -> Result<(), StoreError> {
        let failed = self.failed_reads.0.lock().clone();
        if failed == Failed::default() {
            return Ok(());
        }
        // The record is read before the catalog. A newer catalog always holds what was evicted
        // under an older one, but an older catalog may lack what a newer record lists.
        let record = self.record();
        let catalog = self.latest()?.unwrap_or_default();
        if let Some(lacking) = record.evicted.without(&catalog.held()).iter().next() {
            let first = lacking.start;
            let last = lacking.end - 1;
            return Err(StoreError::corrupt(format!("the archive lacks blocks {first}..{last}")));
        }
        self.failed_reads.0.lock().catalog = false;
        for indexes in failed.pages.iter() {
            for (index, id) in catalog.pages.range(indexes.clone()) {
                self.read_page(*index, *id)?;
                self.failed_reads.0.lock().pages.remove(indexes.start..index + 1);
            }
            self.failed_reads.0.lock().pages.remove(indexes);
        }
        // The loop goes on after an outage, so that an unreachable object does not hide a lost one.
        let mut outcome = Ok(());
        for (entry, span) in failed.cells.values() {
            match self.audit_cell(&catalog, entry, span) {
                Ok(()) => drop(self.failed_reads.0.lock().cells.remove(&entry.id)),
                lost @ Err(StoreError::Corrupt(_)) => return lost,
                failure => outcome = failure,
            }
        }
        // Readers may have failed on a catalog that has been repaired since.
        if self.catalog.read().as_ref().is_some_and(|known| known.generation < catalog.generation) {
            self.adopt(catalog)?;
        }
        outcome
    }

    /// Reads a cell again and verifies it, unless the catalog no longer lists its object.
    fn audit_cell(&self, catalog: &Catalog, entry: &Entry, span: &Span) -> Result<(), StoreError> {
        if self.entry(catalog, &entry.numbers, Direction::Up)?.as_ref() != Some(entry) {
            return Ok(());
        }
        let bucket = &self.client.bucket;
        let path = self.object_path(entry.numbers.start, entry.id);
        match bucket.size(Retry::Short, path.clone())? {
            None => return Err(missing(&path)),
            Some(size) if size < span.end => return Err(damaged(&path)),
            Some(_) => {}
        }
        let cell = wait(&bucket.range(Retry::Short, path.clone(), span.clone()))?;
        format::content(&cell, entry.id ^ span.start).map(drop).ok_or_else(|| damaged(&path))
    }
}
