//! Fork choice: where an arriving block goes, and which waiting blocks it lets in.
//!
//! The head is the highest linked block, and a tie keeps the current one. Waiting blocks are linked
//! one at a time, lowest parent first, just as if they had arrived in that order.

use super::{ChainWriter, Outcome};
use crate::{
    block::{BlockRef, Header},
    chain::{Compressed, WriteError},
    store::{
        Read, StoreError,
        kv::{
            Canonical, CanonicalKey, Fork, ForkKey, PayloadKey, RowsKey, StoredBlock, WaitingKey,
        },
    },
};

/// Linking a long run of waiting blocks commits whenever this much is staged.
const SETTLE_BYTES: usize = if cfg!(test) { 4 << 10 } else { 8 << 20 };

impl ChainWriter {
    pub(super) fn place(
        &mut self,
        mut header: Header,
        payload: Compressed,
    ) -> Result<Outcome, WriteError> {
        if let Some(stored) = self.tree().canonical_block(&header.id)? {
            check_repeat(&stored.block.header, &header)?;
            self.raise_finality(header.valid_lib())?;
            return Ok(Outcome::Repeat);
        }
        if let Some(fork) = self.tree().fork(&header.id)? {
            self.repeat_fork(fork, &header)?;
            return Ok(Outcome::Repeat);
        }

        let linked = self.tip.head().is_none() || self.resolve_parent(&mut header)?;
        let id = header.id.clone();
        let block = StoredBlock { header, payload: payload.info };
        if linked && self.outgrows_head(&id) {
            self.adopt(block, false)?;
        } else {
            if !linked {
                self.start_waiting(&block.header)?;
            }
            self.put_fork(block, linked);
        }
        if linked && self.tip.extent.waiting > 0 {
            self.tip.extent.frontier.insert(id.clone());
        }
        for (kind, rows) in &payload.rows {
            self.txn.put(&RowsKey(self.chain.key, *kind, id.clone()), rows);
        }
        self.txn.put(&PayloadKey(self.chain.key, id), &payload.frame);
        Ok(Outcome::Stored)
    }

    fn repeat_fork(&mut self, mut fork: Fork, offered: &Header) -> Result<(), WriteError> {
        check_repeat(&fork.block.header, offered)?;
        let raises_lib = offered.valid_lib() > fork.block.header.valid_lib();
        if raises_lib {
            fork.block.header.lib = offered.lib;
        }
        // A linked block above the head was refused before, and is refused as loudly again.
        if fork.linked && self.outgrows_head(&offered.id) {
            return self.adopt(fork.block, true);
        }
        if raises_lib {
            self.put_fork(fork.block, fork.linked);
        }
        Ok(())
    }

    /// Whether the parent is linked. The hash decides: a parent number that disagrees with the
    /// canonical block of that hash is corrected.
    fn resolve_parent(&self, header: &mut Header) -> Result<bool, StoreError> {
        if let Some(parent) = header.parent_link()
            && self.tree().is_linked(parent)?
        {
            return Ok(true);
        }
        let Some(below) = header.number().checked_sub(1) else { return Ok(false) };
        let below = self.tree().canonical_at_or_below(below)?.map(|found| found.block.header.id);
        let Some(parent) = below.filter(|id| id.hash == header.parent.hash) else {
            return Ok(false);
        };
        header.parent = parent;
        Ok(true)
    }

    /// Links every waiting block that can be linked. A branch that finality forbids stays a fork,
    /// and the first such refusal is returned once the rest is done.
    pub(super) fn settle(&mut self) -> Result<(), WriteError> {
        let mut refusal = None;
        let mut last_refused = None;
        while self.tip.extent.waiting > 0 {
            if let Some(parent) = self.tip.extent.frontier.first().cloned() {
                let children = WaitingKey::children_of(self.chain.key, &parent);
                let Some(child) = self.txn.first(children)? else {
                    self.tip.extent.frontier.remove(&parent);
                    continue;
                };
                // The child of a refused block is refused too, without walking its branch again.
                let may_adopt = last_refused.as_ref() != Some(&parent);
                match self.link(&child, parent, may_adopt) {
                    Err(error @ WriteError::BelowFinality { .. }) => {
                        refusal.get_or_insert(error);
                        last_refused = Some(child);
                    }
                    Err(error) => return Err(error),
                    Ok(()) => last_refused = (!may_adopt).then_some(child),
                }
            } else if !self.extend_down()? {
                break;
            }
            if self.txn.size() > SETTLE_BYTES {
                self.write()?;
            }
        }
        self.tip.extent.frontier.clear();
        refusal.map_or(Ok(()), Err)
    }

    fn link(&mut self, id: &BlockRef, parent: BlockRef, may_adopt: bool) -> Result<(), WriteError> {
        let mut block = self.tree().required_fork(id)?.block;
        self.stop_waiting(&block.header)?;
        block.header.parent = parent;
        self.put_fork(block.clone(), true);
        if may_adopt && self.outgrows_head(id) {
            self.adopt(block, true)?;
        }
        Ok(())
    }

    /// Makes the first block's parent the first block, if it has arrived.
    fn extend_down(&mut self) -> Result<bool, StoreError> {
        let Some(anchor) = self.tip.anchor() else { return Ok(false) };
        let Some(Fork { block, .. }) = self.tree().fork(anchor)? else { return Ok(false) };
        let header = block.header.clone();
        self.stop_waiting(&header)?;
        self.txn.delete(&ForkKey(self.chain.key, header.id.clone()));
        let key = CanonicalKey(self.chain.key, header.number());
        self.txn.put(&key, &Canonical { block, announced: None });
        self.tip.extent.frontier.extend(header.parent_link().cloned());
        let lib = header.valid_lib();
        if let Some(span) = &mut self.tip.extent.span {
            span.first = header;
        }
        self.raise_finality(lib)?;
        Ok(true)
    }

    fn outgrows_head(&self, id: &BlockRef) -> bool {
        self.tip.head().is_none_or(|head| id.number > head.number())
    }

    pub(super) fn put_fork(&mut self, block: StoredBlock, linked: bool) {
        self.txn.put(&ForkKey(self.chain.key, block.header.id.clone()), &Fork { block, linked });
    }
}

fn check_repeat(stored: &Header, offered: &Header) -> Result<(), WriteError> {
    if stored.parent.hash == offered.parent.hash {
        return Ok(());
    }
    Err(WriteError::ParentChanged {
        block: offered.id.clone(),
        stored: stored.parent.clone(),
        offered: offered.parent.clone(),
    })
}
