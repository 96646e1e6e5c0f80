//! Reads one chain's part of the archive, and tracks which of its blocks this node relies on.

mod audit;
mod check;
mod publish;
mod runs;

use std::{
    ops::Range,
    sync::{Arc, atomic::AtomicBool},
};

use bytes::Bytes;
use object_store::path::Path;
use parking_lot::{Mutex, RwLock};

pub(super) use self::audit::FailedReads;
pub use self::{check::LostPage, publish::Draft};
use super::{
    ArchiveClient, Catalog, Entry, SegmentObject,
    bucket::wait,
    format::{self, Page},
    upload::{PART_BYTES, Upload},
};
use crate::{
    block::BlockRef,
    store::{
        Direction, StoreError,
        kv::{Archived, RunIndex, StoredBlock},
    },
};

/// The copy of the views' state is held in memory while it is read.
const MAX_VIEWS_BYTES: u64 = 256 << 20;

/// Why the node cannot keep up with its archive, or cannot read from it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ArchiveFailure {
    pub cause: String,
    /// Whether the failure lasts until an operator acts.
    pub is_permanent: bool,
}

/// One chain's handle on the archive, which covers the objects under `chains/NAME/`.
pub struct ChainArchive {
    pub client: Arc<ArchiveClient>,
    folder: Path,
    /// The catalog that readers use. It is the last one that this node published, or that it read
    /// and found to contain the trusted block.
    catalog: RwLock<Option<Arc<Catalog>>>,
    record: RwLock<Arc<Archived>>,
    /// The highest archive-only block, as the store records it. Its hash commits to all blocks
    /// below it, so a catalog that contains it has the history that this node relies on.
    pub trusted_block: RwLock<Option<BlockRef>>,
    /// The failure that keeps the archiver from uploading, following the catalog or evicting.
    pub archiver_failure: Mutex<Option<ArchiveFailure>>,
    audit_failure: Mutex<Option<ArchiveFailure>>,
    failed_reads: Arc<FailedReads>,
    is_audited: AtomicBool,
    /// The list of the hash index's runs, and when it was read.
    runs: [runs::Listed; RunIndex::ALL.len()],
}

impl ChainArchive {
    pub fn new(client: Arc<ArchiveClient>, chain: &str, record: Archived) -> Self {
        Self {
            client,
            folder: Path::from_iter(["chains", chain]),
            catalog: RwLock::default(),
            record: RwLock::new(Arc::new(record)),
            trusted_block: RwLock::default(),
            archiver_failure: Mutex::default(),
            audit_failure: Mutex::default(),
            failed_reads: Arc::default(),
            is_audited: AtomicBool::new(false),
            runs: Default::default(),
        }
    }

    /// Returns the most serious current failure. A permanent one comes before a transient one.
    pub fn failure(&self) -> Option<ArchiveFailure> {
        let retrying = self.client.bucket.retrying();
        let retrying =
            retrying.map(|it| ArchiveFailure { cause: it.to_string(), is_permanent: false });
        let archiver = self.archiver_failure.lock().clone();
        let audit = self.audit_failure.lock().clone();
        [archiver, audit, retrying]
            .into_iter()
            .flatten()
            .min_by_key(|failure| !failure.is_permanent)
    }

    /// Returns the in-memory copy of the record of which blocks are published and evicted.
    pub fn record(&self) -> Arc<Archived> {
        self.record.read().clone()
    }

    /// Replaces the in-memory record. Readers look in the store first, so it is safe to mark
    /// numbers as evicted before their data is deleted.
    pub fn set_record(&self, record: Archived) {
        *self.record.write() = Arc::new(record);
    }

    pub fn is_evicted(&self, number: u64) -> bool {
        self.record.read().evicted.contains(number)
    }

    fn path(&self, subfolder: &str, name: String) -> Path {
        self.folder.clone().join(subfolder).join(name)
    }

    pub(super) fn object_path(&self, start: u64, id: u64) -> Path {
        self.path("segments", format!("{start:016}-{id:016x}"))
    }

    /// Replaces the copy of the views' state, which no catalog names.
    pub fn put_views(&self, content: &[u8]) -> Result<(), StoreError> {
        let mut upload =
            Upload::new(self.client.bucket.clone(), self.path("views", "latest".to_owned()));
        upload.write(&format::cell(content, 0))?;
        upload.finish()
    }

    /// Empties the copy of the views' state, if there is one.
    pub fn forget_views(&self) -> Result<(), StoreError> {
        let (bucket, path) = (&self.client.bucket, self.path("views", "latest".to_owned()));
        bucket.size(bucket.read_retry(), path)?.map_or(Ok(()), |_| self.put_views(&[]))
    }

    /// Returns the copy of the views' state, unless it is missing, empty, damaged or too large.
    pub fn views(&self) -> Result<Option<Bytes>, StoreError> {
        let (bucket, path) = (&self.client.bucket, self.path("views", "latest".to_owned()));
        let size =
            bucket.size(bucket.read_retry(), path.clone())?.filter(|it| *it <= MAX_VIEWS_BYTES);
        let mut cell = Vec::new();
        for start in (0..size.unwrap_or(0)).step_by(PART_BYTES) {
            let part = start..size.unwrap_or(0).min(start + PART_BYTES as u64);
            cell.extend_from_slice(&wait(&bucket.range(bucket.read_retry(), path.clone(), part))?);
        }
        Ok(format::content(&cell.into(), 0).filter(|content| !content.is_empty()))
    }

    fn page_path(&self, index: u64, id: u64) -> Path {
        self.path("pages", format!("{index:016}-{id:016x}"))
    }

    /// Returns a catalog that holds this evicted number. If the cached one does not, the latest is
    /// loaded.
    fn covering(&self, number: u64) -> Result<Arc<Catalog>, StoreError> {
        let covers = |catalog: &Arc<Catalog>| catalog.holds(number);
        if let Some(catalog) = self.catalog.read().clone().filter(covers) {
            return Ok(catalog);
        }
        let lacks = || self.client.bucket.unavailable(format!("it does not hold block {number}"));
        let found =
            self.load().and_then(|_| self.catalog.read().clone().filter(covers).ok_or_else(lacks));
        found.inspect_err(|_| self.failed_reads.note_catalog())
    }

    /// Whether a catalog contains the trusted block, and so the history of the archive-only blocks.
    /// It is true if there is no trusted block.
    pub fn has_trusted_block(&self, catalog: &Catalog) -> Result<bool, StoreError> {
        let Some(trusted_block) = self.trusted_block.read().clone() else { return Ok(true) };
        if catalog.contiguous_ranges.iter().any(|range| range.last.header.id == trusted_block) {
            return Ok(true);
        }
        let found = self.blocks_in(
            catalog,
            trusted_block.number..trusted_block.number + 1,
            Direction::Up,
            1,
        )?;
        Ok(found.iter().any(|block| block.header.id == trusted_block))
    }

    /// Reads a page through the cache. Like a missing segment object, a missing page is reported as
    /// an outage, because it may be restored.
    fn page(&self, index: u64, id: u64) -> Result<Arc<Page>, StoreError> {
        self.client.decoded((id, u64::MAX), || {
            let gone = || {
                let path = self.page_path(index, id);
                self.client.bucket.unavailable(format!("its object {path} is missing"))
            };
            let page = self.fetch_page(index, id)?.ok_or_else(gone)?;
            let bytes = size_of_val(&page.0[..]);
            Ok((page, bytes))
        })
    }

    /// Reads a page, bypassing the cache. A missing page counts as damaged.
    fn read_page(&self, index: u64, id: u64) -> Result<Page, StoreError> {
        self.fetch_page(index, id)?.ok_or_else(|| missing(&self.page_path(index, id)))
    }

    fn fetch_page(&self, index: u64, id: u64) -> Result<Option<Page>, StoreError> {
        let path = self.page_path(index, id);
        let decode =
            |cell| format::decode(&format::content(&cell, id).ok_or_else(|| damaged(&path))?);
        let page = self.client.bucket.get(path.clone()).and_then(|it| it.map(decode).transpose());
        if !matches!(page, Ok(Some(_))) {
            self.failed_reads.note_page(index);
        }
        page
    }

    /// Returns the first entry that overlaps a range, searching in the given direction.
    pub fn entry(
        &self,
        catalog: &Catalog,
        numbers: &Range<u64>,
        direction: Direction,
    ) -> Result<Option<Entry>, StoreError> {
        if numbers.is_empty() {
            return Ok(None);
        }
        let mut pages =
            catalog.pages.range(catalog.page_of(numbers.start)..=catalog.page_of(numbers.end - 1));
        let is_up = direction == Direction::Up;
        while let Some((index, id)) = if is_up { pages.next() } else { pages.next_back() } {
            let all = &self.page(*index, *id)?.0;
            let all = &all[all.partition_point(|entry| entry.numbers.end <= numbers.start)..];
            let within = &all[..all.partition_point(|entry| entry.numbers.start < numbers.end)];
            if let Some(entry) = if is_up { within.first() } else { within.last() } {
                return Ok(Some(entry.clone()));
            }
        }
        Ok(None)
    }

    /// Iterates over the entries that overlap a range, in ascending order.
    pub fn entries(
        &self,
        catalog: &Catalog,
        mut numbers: Range<u64>,
    ) -> impl Iterator<Item = Result<Entry, StoreError>> {
        std::iter::from_fn(move || {
            let found = self.entry(catalog, &numbers, Direction::Up).transpose()?;
            numbers.start = found.as_ref().map_or(numbers.end, |entry| entry.numbers.end);
            Some(found)
        })
    }

    /// Returns the lowest entry that overlaps a range, which must start with an evicted number.
    pub(super) fn first_entry(&self, numbers: &Range<u64>) -> Result<Option<Entry>, StoreError> {
        self.entry(&*self.covering(numbers.start)?, numbers, Direction::Up)
    }

    pub fn open(&self, entry: &Entry) -> Result<Arc<SegmentObject>, StoreError> {
        let path = || self.object_path(entry.numbers.start, entry.id);
        SegmentObject::open(&self.client, &self.failed_reads, entry, path)
    }

    /// Opens the segment object that holds an evicted number. If the chain skips that number and no
    /// object covers it, it opens the next one.
    pub fn object(&self, number: u64) -> Result<Option<Arc<SegmentObject>>, StoreError> {
        self.first_entry(&(number..u64::MAX))?.map(|entry| self.open(&entry)).transpose()
    }

    /// Returns up to `limit` blocks, starting from one end of a range. No block of the range may be
    /// missing from the archive.
    pub fn blocks(
        &self,
        numbers: Range<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<StoredBlock>, StoreError> {
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        self.covering(numbers.start)?;
        self.blocks_in(&*self.covering(numbers.end - 1)?, numbers, direction, limit)
    }

    /// Like [`Self::blocks`], but reads the blocks that the given catalog lists.
    pub fn blocks_in(
        &self,
        catalog: &Catalog,
        mut numbers: Range<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<StoredBlock>, StoreError> {
        let mut blocks = Vec::new();
        while blocks.len() < limit
            && let Some(entry) = self.entry(catalog, &numbers, direction)?
        {
            self.open(&entry)?.add_blocks(&numbers, direction, limit, &mut blocks)?;
            match direction {
                Direction::Up => numbers.start = entry.numbers.end,
                Direction::Down => numbers.end = entry.numbers.start,
            }
        }
        for StoredBlock { header, .. } in &mut blocks {
            header.parent.number =
                *catalog.parents.get(&header.number()).unwrap_or(&header.parent.number);
        }
        Ok(blocks)
    }
}

fn missing(path: &Path) -> StoreError {
    StoreError::corrupt(format!("the archive's object {path} is missing"))
}

fn damaged(path: &Path) -> StoreError {
    StoreError::corrupt(format!("the archive's object {path} does not match its checksum"))
}
