//! `canonical`: (chain, number) → the block that holds that height now.

use bincode::{Decode, Encode};

use super::{ChainKey, Sequence, StoredBlock};
use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

/// A block of the canonical chain.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Canonical {
    pub block: StoredBlock,
    /// The sequence of the block's `new` entry in the journal. History that was added below the
    /// first block has no such entry.
    pub announced: Option<Sequence>,
}

impl Record for Canonical {}

/// (chain, block number) → the canonical block at that height.
pub struct CanonicalKey(pub ChainKey, pub u64);

impl Key for CanonicalKey {
    const FAMILY: ColumnFamily = ColumnFamily::Canonical;
    type Value = Canonical;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0.0).u64(self.1).finish()
    }
}
