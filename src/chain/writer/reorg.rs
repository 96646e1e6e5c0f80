//! Moves the head. A reorg moves only headers, and all of it is staged for one batch.

use super::ChainWriter;
use crate::{
    chain::{WriteError, tree::TOP},
    store::{
        Direction,
        kv::{Canonical, CanonicalKey, ForkKey, Span, StepKind, StoredBlock},
    },
};

impl ChainWriter {
    /// Makes a linked block the head. If finality forbids that, nothing is staged.
    pub(super) fn adopt(&mut self, tip: StoredBlock, is_fork: bool) -> Result<(), WriteError> {
        let (key, head) = (self.chain.key, tip.header.clone());
        let branch = self.branch_to(tip)?;
        let lowest = branch.last().map_or(&head, |block| &block.header).clone();

        let mut first = self.tip.first().cloned();
        if self.tip.head().is_some_and(|head| head.id != lowest.parent) {
            let above = lowest.parent.number + 1..TOP;
            let orphans = self.tree().canonical_range(above, Direction::Down, usize::MAX)?;
            tracing::debug!(
                chain = self.chain.name(),
                depth = orphans.len(),
                "reorg to {}",
                head.id
            );
            for Canonical { block, announced } in orphans {
                first.take_if(|first| first.id == block.header.id);
                self.txn.delete(&CanonicalKey(key, block.header.number()));
                if announced.is_some() {
                    self.journal(StepKind::Undo, block.header.clone());
                }
                self.put_fork(block, true);
            }
            self.tip.extent.reorgs += 1;
        }

        let mut lib = 0;
        for block in branch.into_iter().rev() {
            lib = lib.max(block.header.valid_lib());
            if is_fork || block.header.id != head.id {
                self.txn.delete(&ForkKey(key, block.header.id.clone()));
            }
            let announced = Some(self.journal(StepKind::New, block.header.clone()));
            self.txn
                .put(&CanonicalKey(key, block.header.number()), &Canonical { block, announced });
        }
        self.tip.extent.span = Some(Span { first: first.unwrap_or(lowest), head });
        Ok(self.raise_finality(lib)?)
    }

    /// The blocks from `tip` down to just above the canonical chain.
    fn branch_to(&self, tip: StoredBlock) -> Result<Vec<StoredBlock>, WriteError> {
        let (id, mut parent) = (tip.header.id.clone(), tip.header.parent.clone());
        let mut branch = vec![tip];
        while self.tip.head().is_some() {
            if let Some(finalized) = self.tip.finalized().filter(|f| parent.number < f.number) {
                return Err(WriteError::BelowFinality { block: id, finalized: finalized.clone() });
            }
            if self.tree().is_on_chain(&parent)? {
                break;
            }
            let block = self.tree().required_fork(&parent)?.block;
            parent = block.header.parent.clone();
            branch.push(block);
        }
        Ok(branch)
    }
}
