//! `forks`: every stored block that is not canonical, and an index of those that wait for a parent.

use std::ops::Range;

use bincode::{Decode, Encode};

use super::{ChainKey, StoredBlock};
use crate::{
    block::BlockRef,
    store::{
        codec::{Key, KeyBuf, Record},
        family::Family,
    },
};

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Fork {
    pub block: StoredBlock,
    /// Whether its ancestors lead to the canonical chain. If not, it is waiting.
    pub linked: bool,
}

impl Record for Fork {}

pub struct ForkKey(pub ChainKey, pub BlockRef);

impl ForkKey {
    pub fn numbered(chain: ChainKey, numbers: Range<u64>) -> Range<Self> {
        let bound = |number| Self(chain, BlockRef::lowest_at(number));
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for ForkKey {
    const FAMILY: Family = Family::Forks;
    type Value = Fork;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'f').u32(self.0.0).block(&self.1).finish()
    }
}

/// (chain, parent, child) → the child.
pub struct WaitingKey {
    pub chain: ChainKey,
    pub parent: BlockRef,
    pub child: BlockRef,
}

impl WaitingKey {
    pub fn children_of(chain: ChainKey, parent: &BlockRef) -> Range<Self> {
        let bound =
            |number| Self { chain, parent: parent.clone(), child: BlockRef::lowest_at(number) };
        bound(0)..bound(u64::MAX)
    }
}

impl Key for WaitingKey {
    const FAMILY: Family = Family::Forks;
    type Value = BlockRef;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'w').u32(self.chain.0).block(&self.parent).block(&self.child).finish()
    }
}
