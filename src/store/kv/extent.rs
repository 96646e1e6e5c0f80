//! `meta`: chain → how far it reaches. Written with every change, so that opening scans nothing.

use std::{collections::BTreeSet, ops::Range};

use bincode::{Decode, Encode};

use super::{ChainKey, Sequence};
use crate::{
    block::{BlockRef, Header},
    store::{
        codec::{Key, KeyBuf, Record},
        family::Family,
    },
};

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Extent {
    /// Rises with every change to this record or to the chain's finality.
    pub revision: u64,
    /// `None` until the first block.
    pub span: Option<Span>,
    /// The sequence that the next journal entry gets.
    pub journal_end: Sequence,
    pub reorgs: u64,
    /// The block numbers that sealed segments cover.
    pub sealed: Option<Range<u64>>,
    /// How many blocks wait for an ancestor.
    pub waiting: u64,
    /// Linked blocks that may still have children waiting. Linking resumes here after a crash.
    pub frontier: BTreeSet<BlockRef>,
    pub gap: Option<Gap>,
}

/// The two ends of the canonical chain.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Span {
    pub first: Header,
    pub head: Header,
}

/// Why blocks above the head are waiting: `block` needs `missing`, which is not stored.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Gap {
    pub block: BlockRef,
    pub missing: BlockRef,
}

impl Record for Extent {}

pub struct ExtentKey(pub ChainKey);

impl Key for ExtentKey {
    const FAMILY: Family = Family::Meta;
    type Value = Extent;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'e').u32(self.0.0).finish()
    }
}
