//! Moves the head. A reorg moves only headers, never payloads, and is written in a single batch.

use super::ChainWriter;
use crate::{
    block::{BlockRef, Header},
    chain::{WriteError, tree::TOP},
    store::{
        Direction, StoreError,
        kv::{Canonical, CanonicalKey, SideBlockKey, Span, Standing, StepKind, StoredBlock},
    },
};

impl ChainWriter {
    /// Makes a linked block the head. `is_side_block` says that it is stored as a side block so
    /// far. If finality or a dropped ancestor forbids the change, nothing is staged.
    pub(super) fn adopt(
        &mut self,
        top: StoredBlock,
        is_side_block: bool,
    ) -> Result<(), WriteError> {
        let key = self.chain.key;
        let head = top.header.clone();
        let branch = self.branch_to(top)?;
        let lowest = branch.last().map_or(&head, |block| &block.header).clone();

        let first =
            self.meta.first().filter(|first| first.number() <= lowest.parent.number).cloned();
        if self.meta.head().is_some_and(|head| head.id != lowest.parent) {
            self.orphan_above(&lowest.parent)?;
            self.meta.extent.reorgs += 1;
        }

        let mut lib = 0;
        for block in branch.into_iter().rev() {
            lib = lib.max(block.header.valid_lib());
            if is_side_block || block.header.id != head.id {
                self.txn.delete(&SideBlockKey(key, block.header.id.clone()));
                self.recount(&block.header.id, true)?;
            }
            let announced = Some(self.journal(StepKind::New, block.header.clone()));
            self.txn
                .put(&CanonicalKey(key, block.header.number()), &Canonical { block, announced });
        }
        self.meta.extent.span = Some(Span { first: first.unwrap_or(lowest), head });
        Ok(self.raise_finality(lib)?)
    }

    /// Puts a block on the canonical chain, if it is linked. Returns whether it is there now.
    pub(super) fn prefer(&mut self, id: &BlockRef) -> Result<bool, WriteError> {
        if self.tree().canonical_block(id)?.is_some() {
            return Ok(true);
        }
        let Some(side_block) = self.tree().side_block(id)?.filter(|side_block| {
            side_block.standing == Standing::Linked && self.meta.missing_from(id.number).is_none()
        }) else {
            return Ok(false);
        };
        self.adopt(side_block.block, true).map(|()| true)
    }

    /// Makes a canonical block the head, and orphans the blocks above it.
    pub(super) fn lower_head(&mut self, head: Header) -> Result<(), WriteError> {
        self.check_reorg(&head.id, &head.id)?;
        if self.meta.head() != Some(&head) {
            self.orphan_above(&head.id)?;
            self.meta.extent.reorgs += 1;
        }
        if let Some(span) = &mut self.meta.extent.span {
            span.head = head;
        }
        Ok(())
    }

    /// Turns the canonical blocks above `ancestor` into side blocks, and journals an undo for each
    /// one that the journal had announced.
    pub(super) fn orphan_above(&mut self, ancestor: &BlockRef) -> Result<(), StoreError> {
        let above = ancestor.number + 1..TOP;
        let orphans = self.tree().canonical_range(above, Direction::Down, usize::MAX)?;
        tracing::debug!(chain = self.chain.name(), depth = orphans.len(), "reorg at {ancestor}");
        for Canonical { block, announced } in orphans {
            self.txn.delete(&CanonicalKey(self.chain.key, block.header.number()));
            self.recount(&block.header.id, false)?;
            if announced.is_some() {
                self.journal(StepKind::Undo, block.header.clone());
            }
            self.put_side_block(block, Standing::Linked);
        }
        self.meta.coverage.holes.retain(|hole| hole.below.number < ancestor.number);
        Ok(())
    }

    /// Returns the blocks from `top` down to just above the canonical chain. It fails if the branch
    /// leaves the chain below finality, or if one of its blocks has been dropped.
    fn branch_to(&self, top: StoredBlock) -> Result<Vec<StoredBlock>, WriteError> {
        let id = top.header.id.clone();
        let mut parent = top.header.parent.clone();
        let mut branch = vec![top];
        let mut dropped = None;
        while self.meta.head().is_some() && !self.tree().is_on_chain(&parent)? {
            let Some(side_block) = self.tree().side_block(&parent)? else {
                dropped = Some(parent.clone());
                break;
            };
            if side_block.standing == Standing::Dropped {
                dropped = Some(parent);
            }
            parent = side_block.block.header.parent.clone();
            // Below finality the branch will be refused, so its blocks are not collected. The walk
            // goes on only to find where the branch begins.
            if Some(parent.number) >= self.final_number() {
                branch.push(side_block.block);
            }
        }
        self.check_reorg(&id, &parent)?;
        let Some(dropped) = dropped else { return Ok(branch) };
        let command = self.staged_state().backfill_command(&(dropped.number..=id.number));
        Err(WriteError::Incomplete { block: id, dropped, command })
    }

    /// Refuses a reorg back to `ancestor` if it would undo a final block.
    fn check_reorg(&self, block: &BlockRef, ancestor: &BlockRef) -> Result<(), WriteError> {
        let Some(number) = self.final_number().filter(|number| ancestor.number < *number) else {
            return Ok(());
        };
        let finalized = self.tree().canonical(number)?.map(|found| found.block.header.id);
        Err(WriteError::BelowFinality {
            block: block.clone(),
            finalized: finalized.unwrap_or_else(|| BlockRef::lowest_at(number)),
            command: self.staged_state().rewind_command(ancestor.number),
        })
    }
}
