//! Finds the latest generation of the catalog, and publishes the next.
//!
//! A generation is an object that is created only if it does not exist, which every supported
//! object store can do. So if two writers start from the same generation, one fails and must load
//! the catalog again.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use object_store::path::Path;
use xxhash_rust::xxh3::xxh3_64;

use super::{ChainArchive, LostPage, damaged};
use crate::{
    archive::{
        Catalog, Entry, Packed,
        bucket::Retry,
        format::{self, Page},
    },
    store::{Direction, StoreError},
};

/// Changes to a catalog, which nobody sees until they are published.
pub struct Draft<'a> {
    archive: &'a ChainArchive,
    pub catalog: Catalog,
    pages: BTreeMap<u64, Page>,
}

impl ChainArchive {
    fn catalog_path(&self, generation: u64) -> Path {
        self.path("catalog", format!("{generation:016}"))
    }

    /// Returns the path of the hint, which names a recent generation. It only shortens the search.
    fn hint_path(&self) -> Path {
        self.path("catalog", "latest".to_owned())
    }

    fn exists(&self, generation: u64) -> Result<bool, StoreError> {
        let bucket = &self.client.bucket;
        Ok(bucket.size(bucket.read_retry(), self.catalog_path(generation))?.is_some())
    }

    /// Finds the last generation by exponential search, starting from one that exists or from zero.
    fn search(&self, mut found: u64) -> Result<u64, StoreError> {
        let mut step = 1;
        while self.exists(found + step)? {
            found += step;
            step *= 2;
        }
        while step > 1 {
            step /= 2;
            found += if self.exists(found + step)? { step } else { 0 };
        }
        Ok(found)
    }

    pub(super) fn read_catalog(&self, generation: u64) -> Result<Option<Catalog>, StoreError> {
        let path = self.catalog_path(generation);
        let Some(cell) = self.client.bucket.get(path.clone())? else { return Ok(None) };
        let Some(content) = format::content(&cell, generation) else {
            self.failed_reads.note_catalog();
            return Err(damaged(&path));
        };
        format::decode(&content).map(Some)
    }

    /// Makes a catalog the one that readers use, if it contains the trusted block. The catalog is
    /// returned either way.
    pub fn adopt(&self, catalog: Catalog) -> Result<Arc<Catalog>, StoreError> {
        Ok(if self.has_trusted_block(&catalog)? {
            self.remember(catalog)
        } else {
            Arc::new(catalog)
        })
    }

    fn remember(&self, catalog: Catalog) -> Arc<Catalog> {
        self.catalog.write().insert(Arc::new(catalog)).clone()
    }

    /// Reads the latest catalog from the bucket, without relying on the cached one.
    pub(super) fn latest(&self) -> Result<Option<Catalog>, StoreError> {
        let hint = self.client.bucket.get(self.hint_path())?;
        let hint = hint.and_then(|text| str::from_utf8(&text).ok()?.parse::<u32>().ok());
        if let Some(hint) = hint
            && let Some(catalog) = self.read_catalog(self.search(hint.into())?)?
        {
            return Ok(Some(catalog));
        }
        self.read_catalog(self.search(0)?)
    }

    /// Finds the latest catalog and adopts it. Returns an empty catalog if none was ever published.
    pub fn load(&self) -> Result<Arc<Catalog>, StoreError> {
        self.latest()?.map_or_else(|| Ok(Arc::default()), |catalog| self.adopt(catalog))
    }

    /// Like [`Self::load`], but searches from the cached catalog, so that it takes only one request
    /// if nothing has changed.
    pub fn poll(&self) -> Result<Arc<Catalog>, StoreError> {
        let Some(known) = self.catalog.read().clone() else { return self.load() };
        match self.search(known.generation)? {
            same if same == known.generation => Ok(known),
            newer => self.read_catalog(newer)?.map_or(Ok(known), |catalog| self.adopt(catalog)),
        }
    }

    /// Writes a page, reads it back and returns its id. The id is a hash of the page, so that
    /// publishing it again after a failure adds no object.
    fn write_page(&self, index: u64, page: &Page) -> Result<u64, StoreError> {
        let content = format::encode(page);
        let create =
            |id| self.client.bucket.create(self.page_path(index, id), format::cell(&content, id));
        let hash = xxh3_64(&content);
        if create(hash)? {
            return Ok(hash);
        }
        // A damaged copy already has that name, so the page gets a random one.
        let id = fastrand::u64(..);
        if create(id)? { Ok(id) } else { Err(damaged(&self.page_path(index, id))) }
    }

    /// Starts a draft of the generation that follows `base`.
    pub fn draft(&self, base: &Catalog) -> Draft<'_> {
        Draft { archive: self, catalog: base.clone(), pages: BTreeMap::new() }
    }
}

impl Draft<'_> {
    fn page(&mut self, index: u64) -> Result<&mut Page, StoreError> {
        if let Some(id) = self.catalog.pages.remove(&index) {
            self.pages.insert(index, Arc::unwrap_or_clone(self.archive.page(index, id)?));
        }
        Ok(self.pages.entry(index).or_default())
    }

    /// Replaces a lost page with one that has these entries.
    pub fn replace_page(&mut self, lost: &LostPage, entries: Vec<Entry>) {
        let index = self.catalog.page_of(lost.numbers.start);
        self.catalog.pages.remove(&index);
        self.pages.insert(index, Page(entries));
    }

    /// Adds a segment object, which replaces any that start within its numbers.
    pub fn add(&mut self, Packed { entry, contiguous_range }: Packed) -> Result<(), StoreError> {
        self.catalog.join(contiguous_range).map_err(|block| {
            StoreError::corrupt(format!("block {block} does not link to the archived one below it"))
        })?;
        let Range { start, end } = entry.numbers;
        let entries = &mut self.page(self.catalog.page_of(start))?.0;
        let lower = entries.partition_point(|old| old.numbers.start < start);
        let upper = entries.partition_point(|old| old.numbers.start < end);
        entries.splice(lower..upper, [entry]);
        Ok(())
    }

    /// Removes every block from `start` on, which must be the start of a segment. Their objects
    /// stay in the bucket, but the catalog no longer names them.
    pub fn truncate(&mut self, start: u64) -> Result<(), StoreError> {
        let catalog = &mut self.catalog;
        catalog.contiguous_ranges.retain(|range| range.first.number() < start);
        if let Some(top) =
            catalog.contiguous_ranges.last_mut().filter(|top| top.numbers().end > start)
            && let Some(last) =
                self.archive.blocks(top.numbers().start..start, Direction::Down, 1)?.pop()
        {
            top.last = last;
        }
        let end = catalog.contiguous_ranges.last().map_or(0, |top| top.numbers().end);
        catalog.whole.remove(end.next_multiple_of(catalog.segment_size.max(1))..u64::MAX);
        catalog.parents.retain(|number, _| *number < start);
        let index = catalog.page_of(start);
        catalog.pages.retain(|own, _| *own <= index);
        self.page(index)?.0.retain(|entry| entry.numbers.start < start);
        Ok(())
    }

    /// Writes the changed pages and then the next generation. Returns `None` if another writer
    /// published that generation first. After an error, the generation may exist all the same.
    pub fn publish(mut self) -> Result<Option<Arc<Catalog>>, StoreError> {
        let archive = self.archive;
        let bucket = &self.archive.client.bucket;
        for (index, page) in self.pages.iter().filter(|(_, page)| !page.0.is_empty()) {
            self.catalog.pages.insert(*index, archive.write_page(*index, page)?);
        }
        self.catalog.generation += 1;
        let generation = self.catalog.generation;
        let cell = format::cell(&format::encode(&self.catalog), generation);
        if !bucket.create(archive.catalog_path(generation), cell)? {
            return Ok(None);
        }
        let _ = bucket.put(Retry::Short, archive.hint_path(), generation.to_string().into());
        Ok(Some(archive.remember(self.catalog)))
    }
}
