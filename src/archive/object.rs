//! Reads one segment object with range requests. Each cell is verified against its checksum before
//! it is used.

use std::{any::Any, ops::Range, sync::Arc};

use bytes::Bytes;
use object_store::path::Path;

use super::{
    ArchiveClient, Column, Entry,
    chain::FailedReads,
    format::{self, Cells, Directory, Orphans, Span, Table},
};
use crate::{
    block::{BlockRef, Header},
    cache::Weigh,
    ranges::overlap,
    store::{
        Direction, Record, StoreError,
        kv::{SegmentIndex, StoredBlock},
    },
};

/// Cells that are at most this far apart are fetched together, because the unwanted bytes between
/// them cost less than another request.
pub(super) const MAX_GAP_BYTES: u64 = 4 << 10;
/// Neighbouring cells are merged into one request only up to this size.
pub(super) const MAX_RUN_BYTES: u64 = 4 << 20;

/// A cached value that was decoded from the archive, and its size in memory.
#[derive(Clone)]
pub(super) struct Decoded(Arc<dyn Any + Send + Sync>, usize);

impl Weigh for Decoded {
    fn bytes(&self) -> usize {
        self.1
    }
}

impl ArchiveClient {
    /// Returns a value from the cache of decoded records. On a miss, `load` gives the value and its
    /// size.
    pub(super) fn decoded<T: Any + Send + Sync>(
        &self,
        key: (u64, u64),
        load: impl FnOnce() -> Result<(T, usize), StoreError>,
    ) -> Result<Arc<T>, StoreError> {
        let load = || load().map(|(value, bytes)| Decoded(Arc::new(value), bytes));
        let found = self.decoded.get_or_insert_with(&key, load)?.0.downcast();
        found.map_err(|_| StoreError::corrupt("two objects in the archive have the same id"))
    }
}

/// A block, and where its cell is in each column.
pub(super) type Located = (StoredBlock, Vec<Span>);

/// An open segment object. Its directory is in memory, and everything else is fetched on demand.
pub struct SegmentObject {
    client: Arc<ArchiveClient>,
    failed_reads: Arc<FailedReads>,
    path: Path,
    pub entry: Entry,
    directory: Directory,
}

impl SegmentObject {
    pub(super) fn open(
        client: &Arc<ArchiveClient>,
        failed_reads: &Arc<FailedReads>,
        entry: &Entry,
        path: impl FnOnce() -> Path,
    ) -> Result<Arc<Self>, StoreError> {
        client.decoded((entry.id, entry.directory.start), || {
            let mut object = Self {
                client: client.clone(),
                failed_reads: failed_reads.clone(),
                path: path(),
                entry: entry.clone(),
                directory: Directory::default(),
            };
            object.directory = object.record(&object.entry.directory)?;
            let bytes = 24 * (object.directory.shards.len() + object.directory.tables.len());
            Ok((object, bytes))
        })
    }

    /// Returns a cell's content, and notes a failure for the audit.
    fn read(&self, span: &Span) -> Result<Bytes, StoreError> {
        self.fetch(span).inspect_err(|_| self.failed_reads.note_cell(&self.entry, span))
    }

    fn fetch(&self, span: &Span) -> Result<Bytes, StoreError> {
        let spans = &self.client.spans;
        let id = self.entry.id;
        format::content(&spans.get(id, &self.path, span)?, id ^ span.start).ok_or_else(|| {
            spans.forget(id, span.start);
            StoreError::corrupt(format!(
                "bytes {}..{} of the archive's object {} do not match their checksum",
                span.start, span.end, self.path
            ))
        })
    }

    fn record<T: Record>(&self, span: &Span) -> Result<T, StoreError> {
        format::decode(&self.read(span)?)
    }

    /// Starts to fetch these cells, which must be in order. Nearby cells share a request.
    pub(super) fn expect(&self, spans: impl IntoIterator<Item = Span>) {
        let mut runs: Vec<Span> = Vec::new();
        for span in spans {
            let joins = |run: &&mut Span| {
                span.start <= run.end + MAX_GAP_BYTES && span.end - run.start <= MAX_RUN_BYTES
            };
            match runs.last_mut().filter(joins) {
                Some(run) => run.end = span.end,
                None => runs.push(span),
            }
        }
        runs.into_iter().for_each(|run| self.client.spans.expect(self.entry.id, &self.path, run));
    }

    fn table(&self, span: &Span) -> Result<Arc<Vec<Located>>, StoreError> {
        self.client.decoded((self.entry.id, span.start), || {
            let Table { blocks, mut columns } = self.record(span)?;
            let mut bytes = 0;
            let locate = |(row, block): (usize, StoredBlock)| {
                bytes += size_of::<Located>() + columns.len() * size_of::<Span>();
                bytes += 2 * (block.header.id.hash.as_str().len() + 16);
                let take_span = |cells: &mut Cells| {
                    let end = cells.start + u64::from(cells.lens[row]);
                    std::mem::replace(&mut cells.start, end)..end
                };
                (block, columns.iter_mut().map(take_span).collect())
            };
            let located = blocks.into_iter().enumerate().map(locate).collect();
            Ok((located, bytes))
        })
    }

    /// Returns the tables whose range of numbers `is_wanted` accepts. Those that are not cached are
    /// requested together.
    pub(super) fn tables(
        &self,
        is_wanted: impl Fn(Range<u64>) -> bool,
    ) -> impl DoubleEndedIterator<Item = Result<Arc<Vec<Located>>, StoreError>> {
        let tables = &self.directory.tables;
        let ends = tables.iter().skip(1).map(|(first, _)| *first).chain([self.entry.numbers.end]);
        let wanted = tables.iter().zip(ends).filter(|((first, _), end)| is_wanted(*first..*end));
        let spans: Vec<_> = wanted.map(|((_, span), _)| span).collect();
        let is_new = |span: &&Span| !self.client.decoded.contains_key(&(self.entry.id, span.start));
        self.expect(spans.iter().copied().filter(is_new).cloned());
        spans.into_iter().map(|span| self.table(span))
    }

    /// Appends blocks to `blocks`, starting from one end of a range, until it holds `limit` of
    /// them.
    pub(super) fn add_blocks(
        &self,
        numbers: &Range<u64>,
        direction: Direction,
        limit: usize,
        blocks: &mut Vec<StoredBlock>,
    ) -> Result<(), StoreError> {
        let mut rest = overlap(numbers, &self.entry.numbers);
        // Where the chain skips no numbers, one round is enough.
        while blocks.len() < limit && !rest.is_empty() {
            let count = ((limit - blocks.len()) as u64).min(rest.end - rest.start);
            let near;
            (near, rest) = match direction {
                Direction::Up => (rest.start..rest.start + count, rest.start + count..rest.end),
                Direction::Down => (rest.end - count..rest.end, rest.start..rest.end - count),
            };
            let had = blocks.len();
            for table in self.tables(|held| held.start < near.end && near.start < held.end) {
                let table = table?;
                let place =
                    |number| table.partition_point(|(block, _)| block.header.number() < number);
                blocks.extend(
                    table[place(near.start)..place(near.end)]
                        .iter()
                        .map(|(block, _)| block.clone()),
                );
            }
            if direction == Direction::Down {
                blocks[had..].reverse();
            }
        }
        Ok(())
    }

    /// Reads a block's value in one column. Returns `None` if the block is not in this object, or
    /// has nothing in that column.
    pub fn cell(&self, id: &BlockRef, column: Column) -> Result<Option<Bytes>, StoreError> {
        let tables = &self.directory.tables;
        let Some((_, span)) =
            tables[..tables.partition_point(|(first, _)| *first <= id.number)].last()
        else {
            return Ok(None);
        };
        let table = self.table(span)?;
        let found = table.binary_search_by(|(block, _)| block.header.id.cmp(id)).ok();
        let span = found.and_then(|index| table[index].1.get(column.index()));
        span.filter(|span| !span.is_empty()).map(|span| self.read(span)).transpose()
    }

    pub fn orphans(&self) -> Result<Vec<Header>, StoreError> {
        let span = &self.directory.orphans;
        if span.is_empty() { Ok(Vec::new()) } else { Ok(self.record::<Orphans>(span)?.0) }
    }

    pub fn dictionary(&self, id: u32) -> Result<Option<Bytes>, StoreError> {
        let found = self.directory.dictionaries.iter().find(|(own, _)| *own == id);
        found.map(|(_, span)| self.read(span)).transpose()
    }

    /// Returns the description of the object's index. Only a whole segment of an indexed chain has
    /// one.
    pub fn index(&self) -> Option<&SegmentIndex> {
        self.directory.index.as_ref()
    }

    fn shard_span(&self, field: u8, shard: u32) -> Option<&Span> {
        let shards = &self.directory.shards;
        Some(&shards[shards.binary_search_by_key(&(field, shard), |(key, _)| *key).ok()?].1)
    }

    /// Starts to fetch these shards of a field's index, which must be in ascending order.
    pub fn expect_shards(&self, field: u8, shards: impl Iterator<Item = u32>) {
        self.expect(shards.filter_map(|shard| self.shard_span(field, shard).cloned()));
    }

    pub fn shard(&self, field: u8, shard: u32) -> Result<Option<Bytes>, StoreError> {
        self.shard_span(field, shard).map(|span| self.read(span)).transpose()
    }
}
