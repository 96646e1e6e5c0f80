//! `indexes`: the runs of a chain's hash index and of its summary.

use std::{fmt, ops::Range};

use bincode::{Decode, Encode};
use bytes::Bytes;

use super::ChainKey;
use crate::{
    block::BlockRef,
    ranges::Ranges,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

/// An index that is made of runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum RunIndex {
    /// From the hash of a block or a transaction to the block.
    Hashes,
    /// From a value in a segment's index to the segment.
    Summary,
}

impl RunIndex {
    pub const ALL: [Self; 2] = [Self::Hashes, Self::Summary];

    /// Returns how many numbers one of its entries stands for.
    pub fn step(self, segment_size: u64) -> u64 {
        if self == Self::Summary { segment_size } else { 1 }
    }
}

impl fmt::Display for RunIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Hashes { "hash index" } else { "index summary" })
    }
}

/// One sorted run. Its entries never change, but it may come to cover fewer blocks.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Run {
    pub index: RunIndex,
    pub id: u64,
    /// How many numbers an entry stands for.
    pub step: u64,
    /// The numbers of the blocks whose keys are all in it.
    pub covered: Ranges,
    /// The highest of those blocks. If that is canonical, so are the others.
    pub last: BlockRef,
    /// The numbers that its entries may name. They count from the start of this range.
    pub span: Range<u64>,
    /// How many numbers it covered when it was written.
    pub written_numbers: u64,
    pub entries: u64,
    /// How many leading bits of an entry choose its shard.
    pub shard_bits: u8,
    /// The XXH3-64 of its entries, seeded with `shard_bits`.
    pub checksum: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Runs {
    pub next_id: u64,
    /// They are sorted by the start of their spans, and no two cover the same number.
    pub runs: Vec<Run>,
}

impl Runs {
    pub fn covered(&self) -> Ranges {
        self.runs.iter().flat_map(|run| run.covered.iter()).collect()
    }
}

impl Record for Runs {}

/// (chain, index) → its runs.
pub struct RunsKey(pub ChainKey, pub RunIndex);

impl Key for RunsKey {
    const FAMILY: ColumnFamily = ColumnFamily::Indexes;
    type Value = Runs;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b"hg"[self.1 as usize]).u32(self.0.0).finish()
    }
}

/// (chain, index, run's id, shard) → the shard's entries. An empty shard is stored too.
pub struct RunShardKey(pub ChainKey, pub RunIndex, pub u64, pub u32);

impl RunShardKey {
    pub fn of_runs(chain: ChainKey, index: RunIndex, ids: Range<u64>) -> Range<Self> {
        Self(chain, index, ids.start, 0)..Self(chain, index, ids.end, 0)
    }
}

impl Key for RunShardKey {
    const FAMILY: ColumnFamily = ColumnFamily::Indexes;
    type Value = Bytes;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b"tu"[self.1 as usize]).u32(self.0.0).u64(self.2).u32(self.3).finish()
    }
}
