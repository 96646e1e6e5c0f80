//! The records and framing of objects. A released one changes only with a new [`VERSION`].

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

pub const VERSION: u8 = 1;
pub const CHECKSUM_BYTES: usize = 8;
/// Every table has room for this many columns. Any further ones follow it.
pub const FIXED_COLUMNS: usize = 5;
/// A reader who wants one block fetches the headers of this many.
pub const TABLE_BLOCKS: usize = if cfg!(test) { 3 } else { 128 };
const MAX_RECORD_BYTES: u64 = 256 << 20;

/// What is stored of each block. A column's cells lie together, so a scan of one meets no others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Payload,
    Rows(u8),
}

impl Column {
    /// The payload, and then these columns of rows.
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

/// Where a cell is in its object, checksum included. It is empty if there is no such cell.
pub type Span = Range<u64>;

/// An object as the catalog lists it: one object, with the blocks of a segment or of part of one.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Entry {
    pub numbers: Range<u64>,
    /// Random, so that no name is ever given other bytes.
    pub id: u64,
    /// The last cell of the object.
    pub directory: Span,
    /// Of the whole object.
    pub checksum: u64,
    /// What [`digest`] gives for its blocks.
    pub digest: u128,
}

impl Entry {
    pub fn bytes(&self) -> u64 {
        self.directory.end
    }
}

/// The entries of some neighbouring segments, in order.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Page(pub Vec<Entry>);

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Directory {
    /// Each with the number of its first block.
    pub tables: Vec<(u64, Span)>,
    pub orphans: Span,
    pub dictionaries: Vec<(u32, Span)>,
    pub index: Option<SegmentIndex>,
    /// Sorted by field and shard.
    pub shards: Vec<((u8, u32), Span)>,
}

/// The headers of some neighbouring blocks, and where their cells are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Table {
    pub blocks: Vec<StoredBlock>,
    /// By [`Column::index`]. There are at least [`FIXED_COLUMNS`].
    pub columns: Vec<Cells>,
}

/// One column's cells for the blocks of a table. They lie back to back.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Cells {
    pub start: u64,
    /// One for each block, which is zero if the block has no such cell.
    pub lens: Vec<u32>,
}

/// The first five columns are encoded block by block, whether the chain has them or not. Any further
/// ones follow as a list.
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

/// The headers of blocks that lost, which cursors may still name.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Orphans(pub Vec<Header>);

impl Record for Page {}
impl Record for Directory {}
impl Record for Table {}
impl Record for Orphans {}

/// Equal on two nodes if they hold the same payloads for the same blocks.
pub fn digest(blocks: &[StoredBlock]) -> u128 {
    let mut digest = Xxh3::new();
    for block in blocks {
        digest.update(&block.header.id.to_bytes());
        digest.update(&block.payload.checksum.to_be_bytes());
    }
    digest.digest128()
}

/// The seed ties a cell to its place, so that good bytes from another place fail too.
pub fn checksum(content: &[u8], seed: u64) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(content, seed).to_be_bytes()
}

pub fn cell(content: &[u8], seed: u64) -> Bytes {
    [content, &checksum(content, seed)].concat().into()
}

/// A cell's content, unless it is damaged.
pub fn content(cell: &Bytes, seed: u64) -> Option<Bytes> {
    let (content, stored) = cell.split_last_chunk()?;
    (checksum(content, seed) == *stored).then(|| cell.slice(..content.len()))
}

pub fn encode(record: &impl Record) -> Vec<u8> {
    let frame = zstd::bulk::compress(&record.to_bytes(), 3);
    [&[VERSION][..], &frame.expect("compressing into memory cannot fail")].concat()
}

pub fn decode<T: Record>(content: &[u8]) -> Result<T, StoreError> {
    let damaged = || StoreError::corrupt("a record in the archive does not decompress");
    let (version, frame) = content.split_first().ok_or_else(damaged)?;
    if *version != VERSION {
        return Err(StoreError::unsupported(format!(
            "the archive has format version {version}, and this blocklog reads version \
                 {VERSION}. Run the blocklog that wrote it, or a newer one"
        )));
    }
    let len = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten();
    let len = len.filter(|len| *len <= MAX_RECORD_BYTES).ok_or_else(damaged)?;
    T::from_bytes(&zstd::bulk::decompress(frame, len as usize).map_err(|_| damaged())?)
}
