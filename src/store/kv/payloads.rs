//! `blocks`: (chain, number, hash) → the payload as one zstd frame. A reorg never moves it.

use std::ops::Range;

use bincode::{Decode, Encode};
use bytes::Bytes;

use super::ChainKey;
use crate::{
    block::{BlockRef, Header},
    store::{
        codec::{Key, KeyBuf},
        family::ColumnFamily,
    },
};

/// The length and checksum of a payload before compression, so recompressing does not change them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct PayloadInfo {
    pub len: u64,
    /// The payload's XXH3-64.
    pub checksum: u64,
}

/// A block whose payload is in the store.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct StoredBlock {
    pub header: Header,
    pub payload: PayloadInfo,
}

/// (chain, block) → the block's compressed payload.
pub struct PayloadKey(pub ChainKey, pub BlockRef);

impl PayloadKey {
    /// The keys of all blocks with these numbers, canonical or not.
    pub fn numbered(chain: ChainKey, numbers: &Range<u64>) -> Range<Self> {
        let bound = |number| Self(chain, BlockRef::lowest_at(number));
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for PayloadKey {
    const FAMILY: ColumnFamily = ColumnFamily::Blocks;
    type Value = Bytes;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0.0).block(&self.1).finish()
    }
}
