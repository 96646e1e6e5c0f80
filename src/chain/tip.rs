//! Where a chain stands: its two ends and its finality.

use crate::{
    block::{BlockRef, Header},
    store::{
        Read, StoreError,
        kv::{ChainKey, Extent, ExtentKey, Finality, FinalityKey},
    },
};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tip {
    pub extent: Extent,
    pub finality: Finality,
}

impl Tip {
    pub(super) fn load(store: &impl Read, chain: ChainKey) -> Result<Self, StoreError> {
        Ok(Self {
            extent: store.get(&ExtentKey(chain))?.unwrap_or_default(),
            finality: store.get(&FinalityKey(chain))?.unwrap_or_default(),
        })
    }

    pub fn first(&self) -> Option<&Header> {
        self.extent.span.as_ref().map(|span| &span.first)
    }

    pub fn head(&self) -> Option<&Header> {
        self.extent.span.as_ref().map(|span| &span.head)
    }

    pub fn finalized(&self) -> Option<&BlockRef> {
        self.finality.block.as_ref()
    }

    /// The parent of the first block. It is not stored, but it is a position on the chain: readers
    /// may start there, and a reorg may go back to it.
    pub fn anchor(&self) -> Option<&BlockRef> {
        self.first()?.parent_link()
    }
}
