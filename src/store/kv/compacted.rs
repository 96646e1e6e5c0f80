//! What compaction leaves: which blocks it has recompressed, and the dictionaries that they need.

use std::ops::Range;

use bytes::Bytes;

use super::ChainKey;
use crate::{
    ranges::Ranges,
    store::{
        codec::{Key, KeyBuf},
        family::ColumnFamily,
    },
};

/// In `meta`: (chain) → the numbers of the canonical blocks that have been recompressed.
pub struct CompactedKey(pub ChainKey);

impl Key for CompactedKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Ranges;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'z').u32(self.0.0).finish()
    }
}

/// In `dictionaries`: (chain, segment's first number, id) → a zstd dictionary, itself stored as a
/// zstd frame. The frames of that segment refer to the dictionary by its id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct DictionaryKey {
    pub chain: ChainKey,
    pub segment: u64,
    pub id: u32,
}

impl DictionaryKey {
    /// The keys of the dictionaries of the segments that start within `numbers`.
    pub fn numbered(chain: ChainKey, numbers: &Range<u64>) -> Range<Self> {
        let bound = |segment| Self { chain, segment, id: 0 };
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for DictionaryKey {
    const FAMILY: ColumnFamily = ColumnFamily::Dictionaries;
    type Value = Bytes;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.chain.0).u64(self.segment).u32(self.id).finish()
    }
}
