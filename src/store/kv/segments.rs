//! `segments`: (chain, first number of a range) → the manifest of that range, once it is final.

use bincode::{Decode, Encode};

use super::ChainKey;
use crate::{
    block::BlockRef,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

/// The manifest of a sealed segment. It depends only on the chain's content, so it is the same on
/// every node.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Segment {
    pub first: BlockRef,
    pub last: BlockRef,
    pub blocks: u64,
    pub payload_bytes: u64,
    /// XXH3-128 over the blocks' headers and payload checksums.
    pub checksum: u128,
}

impl Record for Segment {}

/// (chain, first block number of the segment's range) → the segment's manifest.
pub struct SegmentKey(pub ChainKey, pub u64);

impl Key for SegmentKey {
    const FAMILY: ColumnFamily = ColumnFamily::Segments;
    type Value = Segment;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0.0).u64(self.1).finish()
    }
}
