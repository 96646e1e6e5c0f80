//! The records in the archive's objects, and their framing as checksummed cells. A released format
//! changes only with a new [`VERSION`].

use std::{array::from_fn, ops::Range};

use bincode::{
    Decode, Encode,
    de::{Decoder, read::Reader},
    enc::Encoder,
    error::{DecodeError, EncodeError},
};
use bytes::Bytes;
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::{
    block::Header,
    store::{
        Record, StoreError, Value,
        kv::{SegmentIndex, StoredBlock},
    },
};

/// Version 2 only adds forms of cell, so version 1 is read as it is.
pub const VERSION: u8 = 2;
pub const CHECKSUM_BYTES: usize = 8;
/// Every table encodes this many columns, counting the payload. Any further ones are appended to
/// it.
pub const FIXED_COLUMNS: usize = 5;
/// The most blocks in one table. To read one block, a reader fetches the whole of its table.
pub const TABLE_BLOCKS: usize = if cfg!(test) { 3 } else { 128 };
const MAX_RECORD_BYTES: u64 = 256 << 20;

/// One of the values that are stored for each block. The cells of a column are adjacent in a
/// segment object, so a scan of one column fetches nothing of the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Payload,
    Rows(u8),
}

impl Column {
    /// Lists the payload column and then these row columns.
    pub fn all(rows: Range<u8>) -> impl Iterator<Item = Self> {
        std::iter::once(Self::Payload).chain(rows.map(Self::Rows))
    }

    pub(super) const fn index(self) -> usize {
        match self {
            Self::Payload => 0,
            Self::Rows(column) => 1 + column as usize,
        }
    }
}

/// The byte range of a cell in its object, including the checksum. It is empty if there is no such
/// cell.
pub type Span = Range<u64>;

/// The catalog's entry for one segment object, which holds a whole or a partial segment.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Entry {
    pub numbers: Range<u64>,
    /// The random part of the object's name, which ensures that a name is never reused for other
    /// bytes.
    pub id: u64,
    /// Where the directory is. It is the last cell of the object.
    pub directory: Span,
    /// The checksum of the whole object.
    pub checksum: u64,
    /// The [`digest`] of the object's blocks.
    pub digest: u128,
}

impl Entry {
    /// Returns the size of the object.
    pub fn bytes(&self) -> u64 {
        self.directory.end
    }
}

/// A page of the catalog, which lists the entries of consecutive segments in order.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Page(pub Vec<Entry>);

/// The table of contents at the end of a segment object.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Directory {
    /// Where each table is, with the number of its first block.
    pub tables: Vec<(u64, Span)>,
    pub orphans: Span,
    pub dictionaries: Vec<(u32, Span)>,
    pub index: Option<SegmentIndex>,
    /// Where each shard of the index is, sorted by field and shard.
    pub shards: Vec<((u8, u32), Span)>,
}

/// The headers of consecutive blocks, and the locations of their cells.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Table {
    pub blocks: Vec<StoredBlock>,
    /// The columns in the order of [`Column::index`]. There are at least [`FIXED_COLUMNS`].
    pub columns: Vec<Cells>,
}

/// The locations of one column's cells for the blocks of a table. The cells lie back to back from
/// `start` on.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Cells {
    pub start: u64,
    /// The length of each block's cell, or zero if the block has none.
    pub lens: Vec<u32>,
}

/// The first five columns are encoded block by block, whether the chain has them or not. Any
/// further ones follow as a list. That list is left out if it is empty, so the decoder looks for
/// remaining bytes.
impl Encode for Table {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let (fixed, further) = self.columns.split_at(FIXED_COLUMNS);
        let starts: [u64; FIXED_COLUMNS] = from_fn(|column| fixed[column].start);
        let lens = |row: usize| from_fn(|column| fixed[column].lens[row]);
        let blocks: Vec<(_, [u32; FIXED_COLUMNS])> =
            self.blocks.iter().enumerate().map(|(row, block)| (block, lens(row))).collect();
        (starts, blocks).encode(encoder)?;
        if further.is_empty() { Ok(()) } else { further.encode(encoder) }
    }
}

impl<C> Decode<C> for Table {
    fn decode<D: Decoder<Context = C>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let starts = <[u64; FIXED_COLUMNS]>::decode(decoder)?;
        let rows = Vec::<(StoredBlock, [u32; FIXED_COLUMNS])>::decode(decoder)?;
        let fixed = |(index, start): (usize, u64)| Cells {
            start,
            lens: rows.iter().map(|(_, lens)| lens[index]).collect(),
        };
        let mut columns: Vec<_> = starts.into_iter().enumerate().map(fixed).collect();
        if decoder.reader().peek_read(1).is_some() {
            columns.extend(Vec::<Cells>::decode(decoder)?);
        }
        if columns.iter().any(|cells| cells.lens.len() != rows.len()) {
            return Err(DecodeError::Other("a column does not have a cell for each block"));
        }
        Ok(Self { blocks: rows.into_iter().map(|(block, _)| block).collect(), columns })
    }
}

/// The headers of orphaned blocks, which are kept because cursors may still name them.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Orphans(pub Vec<Header>);

impl Record for Page {}
impl Record for Directory {}
impl Record for Table {}
impl Record for Orphans {}

/// Hashes the blocks' ids and payload checksums. Two nodes get the same digest if they hold the
/// same payloads for the same blocks.
pub fn digest(blocks: &[StoredBlock]) -> u128 {
    let mut digest = Xxh3::new();
    for block in blocks {
        digest.update(&block.header.id.to_bytes());
        digest.update(&block.payload.checksum.to_be_bytes());
    }
    digest.digest128()
}

/// Computes a cell's checksum. The seed depends on the cell's location, so that a valid cell from
/// another location fails the check too.
pub fn checksum(content: &[u8], seed: u64) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(content, seed).to_be_bytes()
}

/// Frames content as a cell, by appending its checksum.
pub fn cell(content: &[u8], seed: u64) -> Bytes {
    [content, &checksum(content, seed)].concat().into()
}

/// Returns a cell's content, or `None` if it does not match its checksum.
pub fn content(cell: &Bytes, seed: u64) -> Option<Bytes> {
    let (content, stored) = cell.split_last_chunk()?;
    (checksum(content, seed) == *stored).then(|| cell.slice(..content.len()))
}

/// Encodes a record as the format version followed by a zstd frame.
pub fn encode(record: &impl Record) -> Vec<u8> {
    let frame = zstd::bulk::compress(&record.to_bytes(), 3);
    [&[VERSION][..], &frame.expect("compressing into memory cannot fail")].concat()
}

pub fn decode<T: Record>(content: &[u8]) -> Result<T, StoreError> {
    let damaged = || StoreError::corrupt("a record in the archive does not decompress");
    let (version, frame) = content.split_first().ok_or_else(damaged)?;
    if !(1..=VERSION).contains(version) {
        return Err(StoreError::unsupported(format!(
            "the archive has format version {version}, and this blocklog reads up to version \
                 {VERSION}. Run the blocklog that wrote it, or a newer one"
        )));
    }
    let len = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten();
    let len = len.filter(|len| *len <= MAX_RECORD_BYTES).ok_or_else(damaged)?;
    T::from_bytes(&zstd::bulk::decompress(frame, len as usize).map_err(|_| damaged())?)
}
