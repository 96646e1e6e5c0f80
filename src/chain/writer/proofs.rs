//! Keeps a chain's evidence, and counts its canonical blocks that were stored unproven.

use std::{ops::Range, sync::Arc};

use super::ChainWriter;
use crate::{
    block::BlockRef,
    chain::WriteError,
    store::{
        Batch, Direction, Read, StoreError,
        kv::{Evidence, UnprovenKey},
    },
};

const MARKS_AT_ONCE: usize = 4096;

impl ChainWriter {
    /// Records which checks have held on a source's blocks.
    pub fn add_evidence(&mut self, evidence: &Evidence) {
        Arc::make_mut(&mut self.proofs).evidence.merge(evidence);
    }

    /// Records whether the payload that was just stored for a block is unproven.
    pub fn mark(&mut self, id: &BlockRef, is_unproven: bool) -> Result<(), WriteError> {
        self.guarded(|writer| Ok(writer.set_mark(id, is_unproven)?))
    }

    pub(super) fn set_mark(&mut self, id: &BlockRef, is_unproven: bool) -> Result<(), StoreError> {
        if self.is_marked(id)? == is_unproven {
            return Ok(());
        }
        let is_canonical = self.tree().canonical_block(id)?.is_some();
        let key = UnprovenKey(self.chain.key, id.clone());
        match is_unproven {
            true => self.txn.put(&key, id),
            false => self.txn.delete(&key),
        }
        self.count_unproven(i64::from(is_canonical) * if is_unproven { 1 } else { -1 });
        Ok(())
    }

    /// Updates the count for a block that joins or leaves the canonical chain.
    pub(super) fn recount(&mut self, id: &BlockRef, is_canonical: bool) -> Result<(), StoreError> {
        if self.is_marked(id)? {
            self.count_unproven(if is_canonical { 1 } else { -1 });
        }
        Ok(())
    }

    /// Deletes the mark of a side block.
    pub(super) fn forget_mark(&mut self, id: &BlockRef) {
        if self.proofs.unproven.is_some() {
            self.txn.delete(&UnprovenKey(self.chain.key, id.clone()));
        }
    }

    /// Deletes the marks of the blocks with these numbers, which are about to be erased.
    pub(super) fn erase_marks(
        &mut self,
        numbers: &Range<u64>,
        batch: &mut Batch,
    ) -> Result<(), StoreError> {
        if self.proofs.unproven.is_none() {
            return Ok(());
        }
        let all = || UnprovenKey::numbered(self.chain.key, numbers);
        let mut rest = Some(all());
        let mut count = 0;
        while let Some(keys) = rest {
            let mut page = self.txn.scan(keys, Direction::Up, MARKS_AT_ONCE + 1)?;
            let next = (page.len() > MARKS_AT_ONCE).then(|| page.pop()).flatten();
            rest = next.map(|id| UnprovenKey(self.chain.key, id)..all().end);
            for id in page {
                count += i64::from(self.tree().canonical_block(&id)?.is_some());
            }
        }
        batch.delete_range(&all());
        self.count_unproven(-count);
        Ok(())
    }

    fn is_marked(&self, id: &BlockRef) -> Result<bool, StoreError> {
        let key = || UnprovenKey(self.chain.key, id.clone());
        Ok(self.proofs.unproven.is_some() && self.txn.get(&key())?.is_some())
    }

    fn count_unproven(&mut self, change: i64) {
        let count = Arc::make_mut(&mut self.proofs).unproven.get_or_insert_default();
        *count = count.saturating_add_signed(change);
    }
}
