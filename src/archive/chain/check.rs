//! Verifies objects and pages by reading them from the bucket, bypassing every cache.

use std::ops::Range;

use object_store::path::Path;
use xxhash_rust::xxh3::Xxh3;

use super::{ChainArchive, damaged, missing};
use crate::{
    archive::{
        Catalog, Entry,
        bucket::{Retry, wait},
        upload::PART_BYTES,
    },
    store::StoreError,
};

/// How many generations are searched for an earlier version of a lost page.
const MAX_GENERATIONS_BACK: usize = 10_000;

/// A page that the catalog names, and that is missing or damaged.
pub struct LostPage {
    /// The block numbers that belong in it.
    pub numbers: Range<u64>,
    pub cause: StoreError,
}

impl ChainArchive {
    /// Whether an object is missing or truncated. Its directory is at the end, so nothing in a
    /// truncated object can be found.
    pub fn is_cut_short(&self, entry: &Entry) -> Result<bool, StoreError> {
        let path = self.object_path(entry.numbers.start, entry.id);
        Ok(self.client.bucket.size(Retry::Long, path)? < Some(entry.bytes()))
    }

    /// Reads a whole object and verifies its checksum. A missing object counts as damaged. Damage
    /// is reported only if two reads show it, because one may have been corrupted in transit.
    pub fn check(&self, entry: &Entry) -> Result<(), StoreError> {
        let path = self.object_path(entry.numbers.start, entry.id);
        self.check_object(&path, entry.bytes(), entry.checksum)
    }

    pub(super) fn check_object(
        &self,
        path: &Path,
        len: u64,
        checksum: u64,
    ) -> Result<(), StoreError> {
        match self.check_once(path, len, checksum) {
            Err(StoreError::Corrupt(_)) => self.check_once(path, len, checksum),
            checked => checked,
        }
    }

    fn check_once(&self, path: &Path, len: u64, expected: u64) -> Result<(), StoreError> {
        let bucket = &self.client.bucket;
        if bucket.size(Retry::Long, path.clone())?.ok_or_else(|| missing(path))? != len {
            return Err(damaged(path));
        }
        let mut checksum = Xxh3::new();
        for start in (0..len).step_by(PART_BYTES) {
            let part = start..len.min(start + PART_BYTES as u64);
            checksum.update(&wait(&bucket.range(Retry::Long, path.clone(), part))?);
        }
        if checksum.digest() == expected { Ok(()) } else { Err(damaged(path)) }
    }

    /// Whether the latest catalog in the bucket lists these entries as whole segments, so that a
    /// node which started now would find them. The entries must be in order.
    pub fn are_listed(&self, entries: &[Entry]) -> Result<bool, StoreError> {
        let Some(catalog) = self.latest()? else { return Ok(false) };
        let index_of = |entry: &Entry| catalog.page_of(entry.numbers.start);
        for neighbours in entries.chunk_by(|a, b| index_of(a) == index_of(b)) {
            let index = index_of(&neighbours[0]);
            let Some(id) = catalog.pages.get(&index) else { return Ok(false) };
            let page = self.read_page(index, *id)?;
            let is_listed = |entry: &Entry| {
                catalog.whole.contains(entry.numbers.start) && page.0.contains(entry)
            };
            if !neighbours.iter().all(is_listed) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Reads every page of a catalog, and returns those that are missing or damaged.
    pub fn lost_pages(&self, catalog: &Catalog) -> Result<Vec<LostPage>, StoreError> {
        let mut lost = Vec::new();
        for (index, id) in &catalog.pages {
            match self.read_page(*index, *id) {
                Err(cause @ StoreError::Corrupt(_)) => {
                    lost.push(LostPage { numbers: catalog.page_numbers(*index), cause });
                }
                read => drop(read?),
            }
        }
        Ok(lost)
    }

    /// Returns the entries of the newest sound version of a lost page, from an earlier generation.
    /// The result is empty if no such version is found.
    pub fn earlier_entries(
        &self,
        catalog: &Catalog,
        lost: &LostPage,
    ) -> Result<Vec<Entry>, StoreError> {
        let index = catalog.page_of(lost.numbers.start);
        let mut tried = catalog.pages.get(&index).copied();
        for generation in (1..catalog.generation).rev().take(MAX_GENERATIONS_BACK) {
            let earlier = match self.read_catalog(generation) {
                Ok(Some(earlier)) => earlier,
                Ok(None) | Err(StoreError::Corrupt(_)) => continue,
                Err(error) => return Err(error),
            };
            let Some(id) = earlier.pages.get(&index).copied() else { break };
            if tried.replace(id) != Some(id) {
                match self.read_page(index, id) {
                    Err(StoreError::Corrupt(_)) => {}
                    page => return Ok(page?.0),
                }
            }
        }
        Ok(Vec::new())
    }
}
