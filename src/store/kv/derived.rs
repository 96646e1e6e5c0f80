//! `rows` and `indexes`: what is derived from payloads, and can be derived again.
//!
//! The store does not look inside rows or shards. A chain's kind gives them their meaning.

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

/// (chain, column, block) → that block's rows in that column. A scan of one column meets no others.
pub struct RowsKey(pub ChainKey, pub u8, pub BlockRef);

impl RowsKey {
    pub fn numbered(chain: ChainKey, column: u8, numbers: &Range<u64>) -> Range<Self> {
        let bound = |number| Self(chain, column, BlockRef::lowest_at(number));
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for RowsKey {
    const FAMILY: ColumnFamily = ColumnFamily::Rows;
    type Value = Bytes;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0.0).bytes(&[self.1]).block(&self.2).finish()
    }
}

/// chain → the block numbers whose segments are indexed.
pub struct IndexedKey(pub ChainKey);

impl Key for IndexedKey {
    const FAMILY: ColumnFamily = ColumnFamily::Indexes;
    type Value = Ranges;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'r').u32(self.0.0).finish()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SegmentIndex {
    /// For each field, how many leading bits of a value's hash choose its shard.
    pub shard_bits: Vec<u8>,
    /// Blocks that could not be indexed, counted from the segment's start. Every scan visits them.
    pub undecodable: Vec<u32>,
}

impl Record for SegmentIndex {}

/// (chain, first number of a segment)
pub struct SegmentIndexKey(pub ChainKey, pub u64);

impl Key for SegmentIndexKey {
    const FAMILY: ColumnFamily = ColumnFamily::Indexes;
    type Value = SegmentIndex;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'm').u32(self.0.0).u64(self.1).finish()
    }
}

/// Part of one field's index for one segment. An empty shard is not stored.
pub struct ShardKey {
    pub chain: ChainKey,
    pub field: u8,
    pub segment: u64,
    pub shard: u32,
}

impl ShardKey {
    /// One field's shards in the segments that start within `numbers`.
    pub fn numbered(chain: ChainKey, field: u8, numbers: &Range<u64>) -> Range<Self> {
        let bound = |segment| Self { chain, field, segment, shard: 0 };
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for ShardKey {
    const FAMILY: ColumnFamily = ColumnFamily::Indexes;
    type Value = Bytes;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b's')
            .u32(self.chain.0)
            .bytes(&[self.field])
            .u64(self.segment)
            .u32(self.shard)
            .finish()
    }
}
