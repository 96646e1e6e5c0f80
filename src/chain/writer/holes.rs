//! Adds history that arrives out of order.
//!
//! A contiguous range grows downward by parent hash, which proves that each added block belongs to
//! the chain. A run of final blocks that touches no contiguous range becomes a new one. The holes
//! around it close as the ranges above them grow down.

use super::ChainWriter;
use crate::{
    block::{BlockRef, Header},
    chain::{WriteError, tree::TOP},
    store::{
        Direction, StoreError,
        kv::{Canonical, CanonicalKey, Hole, SideBlock, SideBlockKey, Standing, StepKind},
    },
};

/// The number of holes is limited because every snapshot loads the whole list.
const MAX_HOLES: usize = 256;

impl ChainWriter {
    /// Extends one contiguous range downward by one block, if its base parent is stored as a side
    /// block. Returns whether it did.
    pub(super) fn extend_down(&mut self) -> Result<bool, StoreError> {
        if self.may_extend {
            for base_parent in Vec::from_iter(self.meta.base_parents().cloned()) {
                let usable = |side_block: &SideBlock| side_block.standing != Standing::Dropped;
                if let Some(side_block) = self.tree().side_block_named(&base_parent)?.filter(usable)
                    && self.make_canonical(side_block, Some(&base_parent))?
                {
                    return Ok(true);
                }
            }
        }
        self.may_extend = false;
        Ok(false)
    }

    /// Makes a run of final waiting blocks, from `root` up to `top`, a new contiguous range. A run
    /// above the head is inserted only if `may_jump` is set and the head is final. Returns whether
    /// the run was inserted.
    pub fn insert_range(
        &mut self,
        root: &BlockRef,
        top: &BlockRef,
        may_jump: bool,
    ) -> Result<bool, WriteError> {
        self.guarded(|writer| {
            if writer.meta.coverage.holes.len() >= MAX_HOLES {
                return Err(WriteError::TooManyHoles(MAX_HOLES));
            }
            let head = writer.meta.head().map(|head| head.id.clone());
            let is_inserted = if writer.meta.missing_from(top.number).is_some() {
                let side_block = writer.tree().required_side_block(top)?;
                writer.make_canonical(side_block, None)?
            } else if let Some(head) = head.filter(|head| writer.meta.finalized() == Some(head))
                && may_jump
            {
                writer.jump_hole(head, root)?
            } else {
                false
            };
            if is_inserted {
                writer.may_extend = true;
                writer.link_waiting()?;
                if writer.tree().canonical_block(top)?.is_some() {
                    writer.raise_finality(top.number)?;
                }
            }
            Ok(is_inserted)
        })
    }

    /// Moves the head across a hole to `root`, and returns false if there is no hole between them.
    /// The journal restarts there and leaves one sequence unused, so that its readers get an error
    /// instead of silently skipping the hole.
    fn jump_hole(&mut self, head: BlockRef, root: &BlockRef) -> Result<bool, StoreError> {
        let block = self.tree().required_side_block(root)?.block;
        let header = block.header.clone();
        if header.parent_link().is_none_or(|parent| parent.number <= head.number) {
            return Ok(false);
        }
        self.stop_waiting(&header)?;
        self.txn.delete(&SideBlockKey(self.chain.key, root.clone()));
        self.recount(root, true)?;
        self.meta.coverage.holes.push(Hole { below: head, missing: header.parent.clone() });
        self.meta.extent.journal_end.0 += 1;
        self.meta.coverage.journal_start = self.meta.extent.journal_end;
        let announced = Some(self.journal(StepKind::New, header.clone()));
        self.txn.put(&CanonicalKey(self.chain.key, root.number), &Canonical { block, announced });
        if let Some(span) = &mut self.meta.extent.span {
            span.head = header;
        }
        Ok(true)
    }

    /// Makes a block canonical that lies in a hole or below the first block. If the block is the
    /// parent of the contiguous range above it, `named_by` is that range's base parent. Returns
    /// false, with nothing staged, if the block's number is not missing or the block contradicts
    /// the contiguous range below.
    fn make_canonical(
        &mut self,
        side_block: SideBlock,
        named_by: Option<&BlockRef>,
    ) -> Result<bool, StoreError> {
        let mut block = side_block.block.clone();
        let holes = &self.meta.coverage.holes;
        let id = block.header.id.clone();
        if self.meta.missing_from(id.number).is_none() {
            return Ok(false);
        }
        let index = holes.iter().position(|hole| hole.numbers().contains(&id.number));
        let above = index.map(|index| &holes[index].missing).or(self.meta.base_parent()).cloned();
        let below = index.map(|index| holes[index].below.clone());
        let joins_below = below.as_ref().filter(|below| below.hash == block.header.parent.hash);
        match (joins_below, &below) {
            (Some(below), _) => block.header.parent = below.clone(),
            (None, Some(below)) if block.header.parent.number <= below.number => return Ok(false),
            _ => {}
        }

        let header = block.header.clone();
        let lower = below.clone().filter(|_| joins_below.is_none());
        let lower = lower.map(|below| Hole { below, missing: header.parent.clone() });
        let upper = above.filter(|_| named_by.is_none());
        let upper = upper.map(|missing| Hole { below: id.clone(), missing });
        let replaced = index.map_or(0..0, |index| index..index + 1);
        self.meta.coverage.holes.splice(replaced, lower.into_iter().chain(upper));
        if named_by.is_some_and(|base_parent| *base_parent != id) {
            self.correct_parent(&id)?;
        }

        if !side_block.is_linked() {
            self.stop_waiting(&side_block.block.header)?;
        }
        self.txn.delete(&SideBlockKey(self.chain.key, id.clone()));
        self.recount(&id, true)?;
        self.txn
            .put(&CanonicalKey(self.chain.key, id.number), &Canonical { block, announced: None });
        self.meta.extent.frontier.extend(header.parent_link().cloned());
        let lib = header.valid_lib();
        if let Some(span) = self.meta.extent.span.as_mut().filter(|_| below.is_none()) {
            span.first = header;
        }
        self.raise_finality(lib)?;
        Ok(true)
    }

    /// Replaces the assumed parent number in the next canonical block with the true one. That
    /// changes the checksum of its segment, which must therefore be sealed again.
    fn correct_parent(&mut self, parent: &BlockRef) -> Result<(), StoreError> {
        let above = parent.number + 1..TOP;
        let next = self.tree().canonical_range(above, Direction::Up, 1)?.pop();
        let Some(mut child) = next.filter(|next| next.block.header.parent.hash == parent.hash)
        else {
            return Ok(());
        };
        child.block.header.parent = parent.clone();
        let header: &Header = &child.block.header;
        self.meta.extent.sealed.remove(self.chain.segment_of(header.number()));
        if let Some(span) = self.meta.extent.span.as_mut().filter(|span| span.head.id == header.id)
        {
            span.head = header.clone();
        }
        self.txn.put(&CanonicalKey(self.chain.key, header.number()), &child);
        Ok(())
    }
}
