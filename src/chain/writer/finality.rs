//! Finality, which only rises.
//!
//! A block's `lib` speaks of that block's own ancestors, so it counts only once the block is
//! canonical. Otherwise a side chain, or a block beyond a gap, could finalize a losing fork.

use super::ChainWriter;
use crate::store::{StoreError, kv::StepKind};

impl ChainWriter {
    /// The highest number that cannot be undone, counting what is vouched for and not yet marked.
    pub(super) fn final_number(&self) -> Option<u64> {
        let marker = self.meta.finalized().map(|block| block.number);
        marker.max(Some(self.vouched).filter(|number| *number > 0))
    }

    /// Takes `lib` into account, and moves the marker to the highest canonical block it covers.
    pub(super) fn raise_finality(&mut self, lib: u64) -> Result<(), StoreError> {
        let head = self.meta.head().map(|head| head.number());
        let forced = head.zip(self.finality_depth).map(|(head, depth)| head.saturating_sub(depth));
        let lib = lib.max(forced.unwrap_or(0)).max(self.meta.finality.lib);
        self.meta.finality.lib = lib;

        let marker = self.meta.finalized().map(|block| block.number);
        if marker < Some(lib)
            && let Some(found) = self.tree().canonical_at_or_below(lib)?
            && marker < Some(found.block.header.number())
        {
            self.meta.finality.block = Some(found.block.header.id.clone());
            if found.announced.is_some() {
                self.journal(StepKind::Final, found.block.header);
            }
        }
        Ok(())
    }
}
