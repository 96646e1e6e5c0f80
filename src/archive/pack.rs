//! Builds one segment object cell by cell, and streams it into its upload.

use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::Xxh3;

use super::{
    ChainArchive, Column, ContiguousRange, Entry,
    format::{
        self, CHECKSUM_BYTES, Cells, Directory, FIXED_COLUMNS, Orphans, Span, TABLE_BLOCKS, Table,
    },
    upload::Upload,
};
use crate::{
    block::Header,
    store::{
        StoreError,
        kv::{SegmentIndex, StoredBlock},
    },
};

/// A segment object that no catalog names yet. It is published only after it has been read back in
/// full.
#[derive(Debug, Clone)]
pub struct Packed {
    pub entry: Entry,
    pub(super) contiguous_range: ContiguousRange,
}

/// A segment object whose cells are all written. It does not appear in the bucket until its upload
/// is finished.
pub struct Unfinished {
    pub(super) packed: Packed,
    pub(super) upload: Upload,
}

/// Writes a segment object. Add the dictionaries and the index first, and then call `finish`.
pub struct Packer {
    numbers: Range<u64>,
    id: u64,
    upload: Upload,
    len: u64,
    checksum: Xxh3,
    directory: Directory,
}

impl Packer {
    /// Starts an object for these numbers. They must lie within one segment, and none of their
    /// blocks may be missing.
    pub(super) fn new(archive: &ChainArchive, numbers: Range<u64>, id: u64) -> Self {
        let upload =
            Upload::new(archive.client.bucket.clone(), archive.object_path(numbers.start, id));
        Self { numbers, id, upload, len: 0, checksum: Xxh3::new(), directory: Directory::default() }
    }

    fn put(&mut self, content: &[u8]) -> Result<Span, StoreError> {
        let start = self.len;
        for bytes in [content, &format::checksum(content, self.id ^ start)] {
            self.checksum.update(bytes);
            self.upload.write(bytes)?;
        }
        self.len += (content.len() + CHECKSUM_BYTES) as u64;
        Ok(start..self.len)
    }

    pub fn dictionary(&mut self, id: u32, frame: &[u8]) -> Result<(), StoreError> {
        let span = self.put(frame)?;
        self.directory.dictionaries.push((id, span));
        Ok(())
    }

    /// Adds the segment's index. `read` returns one shard of a field, or `None` if that is empty.
    pub fn index(
        &mut self,
        index: SegmentIndex,
        read: impl Fn(u8, u32) -> Result<Option<Bytes>, StoreError>,
    ) -> Result<(), StoreError> {
        for (field, bits) in (0..).zip(&index.shard_bits) {
            for shard in 0..1 << bits {
                if let Some(bytes) = read(field, shard)? {
                    let span = self.put(&bytes)?;
                    self.directory.shards.push(((field, shard), span));
                }
            }
        }
        self.directory.index = Some(index);
        Ok(())
    }

    /// Adds the blocks' cells column by column, and then the tables, the orphans and the directory.
    /// There must be at least one block.
    pub fn finish(
        mut self,
        blocks: &[StoredBlock],
        row_columns: Range<u8>,
        orphans: Vec<Header>,
        read: impl Fn(&StoredBlock, Column) -> Result<Option<Bytes>, StoreError>,
    ) -> Result<Unfinished, StoreError> {
        let (first, last) = blocks.first().zip(blocks.last()).expect("an object has a block");
        let table = |blocks: &[StoredBlock]| Table { blocks: blocks.to_vec(), columns: Vec::new() };
        let mut tables: Vec<_> = blocks.chunks(TABLE_BLOCKS).map(table).collect();
        for column in Column::all(row_columns.start..row_columns.end.max(FIXED_COLUMNS as u8 - 1)) {
            for table in &mut tables {
                let mut cells = Cells { start: self.len, lens: Vec::new() };
                for block in &table.blocks {
                    let is_stored = column.index() <= row_columns.end.into();
                    let content = if is_stored { read(block, column)? } else { None };
                    let span = content.map(|it| self.put(&it)).transpose()?.unwrap_or_default();
                    cells.lens.push(u32::try_from(span.end - span.start).map_err(|_| {
                        StoreError::unsupported(format!(
                            "block {} is too large to archive",
                            block.header.id
                        ))
                    })?);
                }
                table.columns.push(cells);
            }
        }
        for table in tables {
            let span = self.put(&format::encode(&table))?;
            self.directory.tables.push((table.blocks[0].header.number(), span));
        }
        if !orphans.is_empty() {
            self.directory.orphans = self.put(&format::encode(&Orphans(orphans)))?;
        }
        let directory = self.put(&format::encode(&self.directory))?;

        let checksum = self.checksum.digest();
        let digest = format::digest(blocks);
        let entry = Entry { numbers: self.numbers, id: self.id, directory, checksum, digest };
        let contiguous_range = ContiguousRange { first: first.header.clone(), last: last.clone() };
        Ok(Unfinished { packed: Packed { entry, contiguous_range }, upload: self.upload })
    }
}
