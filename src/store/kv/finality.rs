//! `finality`: chain → its finality marker, which only ever rises.

use bincode::{Decode, Encode};

use super::ChainKey;
use crate::{
    block::BlockRef,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Finality {
    /// The highest block number that was declared irreversible. There may be no stored block with
    /// this number.
    pub lib: u64,
    /// The highest canonical block at or below `lib`.
    pub block: Option<BlockRef>,
}

impl Record for Finality {}

/// (chain) → the chain's finality.
pub struct FinalityKey(pub ChainKey);

impl Key for FinalityKey {
    const FAMILY: ColumnFamily = ColumnFamily::Finality;
    type Value = Finality;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0.0).finish()
    }
}
