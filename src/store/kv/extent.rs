//! `meta`: chain → which blocks it holds. The record is written with every change, so that opening
//! a chain needs no scan.

use std::{collections::BTreeSet, ops::RangeInclusive};

use bincode::{Decode, Encode};

use super::{ChainKey, Gap, Sequence};
use crate::{
    block::{BlockRef, Header},
    ranges::Ranges,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Extent {
    /// A counter that rises with every change to this record or to the chain's finality.
    pub revision: u64,
    /// The first block and the head, or `None` while the chain has no blocks.
    pub span: Option<Span>,
    /// The sequence that the next journal entry gets.
    pub journal_end: Sequence,
    pub reorgs: u64,
    /// The block numbers that sealed segments cover.
    pub sealed: Ranges,
    /// How many blocks wait for an ancestor.
    pub waiting: u64,
    /// Linked blocks that may still have children waiting. Linking resumes here after a crash.
    pub frontier: BTreeSet<BlockRef>,
    /// The missing parent that keeps the head from reaching the blocks that wait above it.
    pub gap: Option<Gap>,
    /// The ranges that are missing among all stored blocks, canonical or waiting.
    pub holes: Vec<RangeInclusive<u64>>,
}

/// The two ends of the canonical chain.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Span {
    pub first: Header,
    pub head: Header,
}

impl Record for Extent {}

/// (chain) → the chain's extent.
pub struct ExtentKey(pub ChainKey);

impl Key for ExtentKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Extent;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'e').u32(self.0.0).finish()
    }
}
