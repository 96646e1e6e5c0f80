//! Advances finality. Only a rewind ever lowers it.
//!
//! A block's `lib` is a claim about that block's own ancestors, so it counts only once the block is
//! canonical. Otherwise a side branch, or a block beyond a gap, could finalize a losing fork.

use super::ChainWriter;
use crate::store::{StoreError, kv::StepKind};

impl ChainWriter {
    /// Returns the highest number that cannot be undone. It counts blocks that a source declared
    /// final since the last commit, which the finality marker does not cover yet.
    pub(super) fn final_number(&self) -> Option<u64> {
        let marker = self.meta.finalized().map(|block| block.number);
        marker.max(Some(self.vouched).filter(|number| *number > 0))
    }

    /// Raises the last irreversible number to `lib`, or further if the finality depth demands it.
    /// The finality marker moves to the highest canonical block at or below that number.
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
