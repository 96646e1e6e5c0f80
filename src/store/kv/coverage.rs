//! `meta`: chain → where its canonical blocks and its journal are interrupted.

use std::ops::RangeInclusive;

use bincode::{Decode, Encode};

use super::{ChainKey, Sequence};
use crate::{
    block::BlockRef,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Coverage {
    /// In order. Every block below one is final.
    pub holes: Vec<Hole>,
    /// The journal has no gap from here on. Earlier entries may be gone.
    pub journal_start: Sequence,
}

/// Blocks that are missing between two contiguous ranges of the canonical chain.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Hole {
    /// The last stored block before them.
    pub below: BlockRef,
    /// The highest of them, which is known as the parent of the next stored block.
    pub missing: BlockRef,
}

impl Hole {
    pub fn numbers(&self) -> RangeInclusive<u64> {
        self.below.number + 1..=self.missing.number
    }
}

impl Record for Coverage {}

pub struct CoverageKey(pub ChainKey);

impl Key for CoverageKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Coverage;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'h').u32(self.0.0).finish()
    }
}
