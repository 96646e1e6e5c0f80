//! `indexes`: the runs of a chain's hash index, which finds a block by a hash that it holds.

use std::ops::Range;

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

/// One sorted run. Its entries never change, but it may come to cover fewer blocks.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct HashRun {
    pub id: u64,
    /// The numbers of the blocks whose hashes are all in it.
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
pub struct HashRuns {
    pub next_id: u64,
    /// They are sorted by the start of their spans, and no two cover the same number.
    pub runs: Vec<HashRun>,
}

impl HashRuns {
    pub fn covered(&self) -> Ranges {
        self.runs.iter().flat_map(|run| run.covered.iter()).collect()
    }
}

impl Record for HashRuns {}

/// (chain) → its runs.
pub struct HashRunsKey(pub ChainKey);

impl Key for HashRunsKey {
    const FAMILY: ColumnFamily = ColumnFamily::Indexes;
    type Value = HashRuns;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'h').u32(self.0.0).finish()
    }
}

/// (chain, run's id, shard) → the shard's entries. An empty shard is stored too.
pub struct HashShardKey(pub ChainKey, pub u64, pub u32);

impl HashShardKey {
    pub fn of_runs(chain: ChainKey, ids: Range<u64>) -> Range<Self> {
        Self(chain, ids.start, 0)..Self(chain, ids.end, 0)
    }
}

impl Key for HashShardKey {
    const FAMILY: ColumnFamily = ColumnFamily::Indexes;
    type Value = Bytes;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b't').u32(self.0.0).u64(self.1).u32(self.2).finish()
    }
}
