//! `forks`: every stored block that is not canonical, and two indexes of the waiting ones.

use std::ops::Range;

use bincode::{Decode, Encode};

use super::{ChainKey, StoredBlock};
use crate::{
    block::{BlockHash, BlockRef},
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

/// A stored block that is not on the canonical chain.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SideBlock {
    pub block: StoredBlock,
    pub standing: Standing,
}

/// How a side block relates to the canonical chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Standing {
    /// The block's stored ancestors do not lead to the canonical chain.
    Waiting,
    /// The block's ancestors lead to the canonical chain.
    Linked,
    /// The block is linked, and so old that its payload has been dropped. Its header is kept.
    Dropped,
}

impl SideBlock {
    pub fn is_linked(&self) -> bool {
        self.standing != Standing::Waiting
    }
}

impl Record for SideBlock {}

/// (chain, block) → the side block.
pub struct SideBlockKey(pub ChainKey, pub BlockRef);

impl SideBlockKey {
    pub fn numbered(chain: ChainKey, numbers: Range<u64>) -> Range<Self> {
        let bound = |number| Self(chain, BlockRef::lowest_at(number));
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for SideBlockKey {
    const FAMILY: ColumnFamily = ColumnFamily::Forks;
    type Value = SideBlock;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'f').u32(self.0.0).block(&self.1).finish()
    }
}

/// (chain, parent's hash, child) → the child. The hash alone decides who a block's parent is.
pub struct WaitingKey {
    pub chain: ChainKey,
    pub parent: BlockHash,
    pub child: BlockRef,
}

impl WaitingKey {
    pub fn children_of(chain: ChainKey, parent: &BlockRef) -> Range<Self> {
        let bound = |number| Self {
            chain,
            parent: parent.hash.clone(),
            child: BlockRef::lowest_at(number),
        };
        bound(parent.number + 1)..bound(u64::MAX)
    }
}

impl Key for WaitingKey {
    const FAMILY: ColumnFamily = ColumnFamily::Forks;
    type Value = BlockRef;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'w').u32(self.chain.0).hash(&self.parent).block(&self.child).finish()
    }
}

/// A missing parent: `block` names `missing` as its parent, and that is not stored.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Gap {
    pub block: BlockRef,
    pub missing: BlockRef,
}

impl Record for Gap {}

/// (chain, block) → its gap, for the lowest block of each waiting branch.
pub struct GapKey(pub ChainKey, pub BlockRef);

impl GapKey {
    pub fn numbered(chain: ChainKey, numbers: Range<u64>) -> Range<Self> {
        let bound = |number| Self(chain, BlockRef::lowest_at(number));
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for GapKey {
    const FAMILY: ColumnFamily = ColumnFamily::Forks;
    type Value = Gap;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'g').u32(self.0.0).block(&self.1).finish()
    }
}
