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
    /// The holes in ascending order. Every block below a hole is final.
    pub holes: Vec<Hole>,
    /// The journal has no gap from here on. Earlier entries may be gone.
    pub journal_start: Sequence,
}

/// Blocks that are missing between two contiguous ranges of the canonical chain.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Hole {
    /// The last stored block below the hole.
    pub below: BlockRef,
    /// The highest missing block. It is known because the next stored block names it as its parent.
    pub missing: BlockRef,
}

impl Hole {
    pub fn numbers(&self) -> RangeInclusive<u64> {
        self.below.number + 1..=self.missing.number
    }
}

impl Record for Coverage {}

/// (chain) → the chain's holes and the start of its journal.
pub struct CoverageKey(pub ChainKey);

impl Key for CoverageKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Coverage;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'h').u32(self.0.0).finish()
    }
}
