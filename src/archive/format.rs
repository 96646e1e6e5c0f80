//! The records and framing of objects. A released one changes only with a new [`VERSION`].

use std::ops::Range;

use bincode::{Decode, Encode};
use bytes::Bytes;
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::{
    block::Header,
    store::{
        Record, StoreError, Value,
        kv::{RowsKey, SegmentIndex, StoredBlock},
    },
};

pub const VERSION: u8 = 1;
pub const CHECKSUM_BYTES: usize = 8;
pub const COLUMNS: usize = 1 + RowsKey::KINDS as usize;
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
    pub fn all() -> impl Iterator<Item = Self> {
        std::iter::once(Self::Payload).chain((0..RowsKey::KINDS).map(Self::Rows))
    }

    pub(super) const fn index(self) -> usize {
        match self {
            Self::Payload => 0,
            Self::Rows(kind) => 1 + kind as usize,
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

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Table {
    /// Where each column's cells for these blocks begin.
    pub starts: [u64; COLUMNS],
    /// Each with the lengths of its cells.
    pub blocks: Vec<(StoredBlock, [u32; COLUMNS])>,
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
        return Err(StoreError::Engine(
            format!(
                "the archive has format version {version}, and this blocklog reads version \
                 {VERSION}. Run the blocklog that wrote it, or a newer one"
            )
            .into(),
        ));
    }
    let len = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten();
    let len = len.filter(|len| *len <= MAX_RECORD_BYTES).ok_or_else(damaged)?;
    T::from_bytes(&zstd::bulk::decompress(frame, len as usize).map_err(|_| damaged())?)
}
