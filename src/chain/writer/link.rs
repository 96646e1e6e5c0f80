//! Fork choice, which decides where an arriving block goes and links the blocks that waited for it.
//!
//! The head is the highest linked block, and a tie keeps the current one. Waiting blocks are linked
//! one at a time, lowest parent first, just as if they had arrived in that order.

use super::{ChainWriter, Outcome, Trust};
use crate::{
    block::{BlockRef, Header},
    chain::{Compressed, WriteError},
    store::{
        Batch, Read, StoreError,
        kv::{PayloadKey, RowsKey, SideBlock, SideBlockKey, Standing, StoredBlock, WaitingKey},
    },
};

/// Linking a long run of waiting blocks commits whenever this much is staged.
const MAX_STAGED_BYTES: usize = if cfg!(test) { 4 << 10 } else { 8 << 20 };
/// The most blocks that join a contiguous range from below in one call. Nobody else can write
/// meanwhile, so the number is limited.
const EXTENSIONS_AT_ONCE: usize = 512;

impl ChainWriter {
    /// Stages a block as canonical, as a linked side block or as a waiting one, unless it is a
    /// repeat.
    pub(super) fn place(
        &mut self,
        mut header: Header,
        payload: Option<Compressed>,
        trust: Trust,
    ) -> Result<Outcome, WriteError> {
        let id = header.id.clone();
        if self.meta.archive_only.contains(id.number) {
            return Ok(Outcome::Repeat);
        }
        if trust == Trust::Lost {
            return Ok(self.keep_orphan(header, payload)?);
        }
        let outcome = if let Some(stored) = self.tree().canonical_block(&id)? {
            check_repeat(&stored.block.header, &header)?;
            self.raise_finality(header.valid_lib())?;
            match payload {
                Some(payload) if payload.replaces && payload.info != stored.block.payload => {
                    self.replace(stored, &header, payload)?
                }
                payload => self.restore(&stored.block, payload)?,
            }
        } else if let Some(side_block) = self.tree().side_block(&id)? {
            self.repeat_side_block(side_block, &header, payload, trust)?
        } else if let Some(payload) = payload {
            let linked = self.meta.head().is_none() || self.resolve_parent(&mut header)?;
            if trust == Trust::Final {
                self.check_final(&header, linked)?;
            }
            let block = StoredBlock { header, payload: payload.info };
            if linked && (trust != Trust::Offered || self.outgrows_head(&id)) {
                self.adopt(block, false)?;
            } else if linked {
                self.put_side_block(block, Standing::Linked);
            } else {
                self.start_waiting(&block.header)?;
                self.put_side_block(block, Standing::Waiting);
            }
            if linked && self.meta.extent.waiting > 0 {
                self.meta.extent.frontier.insert(id.clone());
            }
            self.put_payload(&id, &payload);
            Outcome::Stored
        } else {
            // The caller left out the payload because the block was stored, but retention has
            // dropped it since.
            return Ok(Outcome::Repeat);
        };
        self.may_extend |= self.meta.base_parents().any(|base| base.hash == id.hash);
        if trust == Trust::Final && self.tree().canonical_block(&id)?.is_some() {
            self.vouched = self.vouched.max(id.number);
        }
        Ok(outcome)
    }

    /// Stores a block that lost a reorg on another node. One that cannot be linked is discarded,
    /// because as a waiting block it could later become the head.
    fn keep_orphan(
        &mut self,
        header: Header,
        payload: Option<Compressed>,
    ) -> Result<Outcome, StoreError> {
        let tree = self.tree();
        let Header { id, parent, .. } = &header;
        let is_known = tree.canonical_block(id)?.is_some() || tree.side_block(id)?.is_some();
        if is_known
            || !(self.meta.archive_only.contains(parent.number) || tree.is_linked(parent)?)
        {
            return Ok(Outcome::Repeat);
        }
        payload.iter().for_each(|payload| self.put_payload(id, payload));
        let standing = if payload.is_some() { Standing::Linked } else { Standing::Dropped };
        let payload = payload.map(|payload| payload.info).unwrap_or_default();
        self.put_side_block(StoredBlock { header, payload }, standing);
        Ok(Outcome::Stored)
    }

    /// Refuses a final block that contradicts the stored chain, before anything is staged.
    fn check_final(&self, header: &Header, linked: bool) -> Result<(), WriteError> {
        let is_final = |number| {
            self.meta.contiguous_range_at(number).is_some() && Some(number) <= self.final_number()
        };
        let differs = |base_parent: &BlockRef| {
            base_parent.number == header.number() && *base_parent != header.id
        };
        // Only a linked block can be a reorg below finality, and `adopt` reports that case.
        if !linked && (is_final(header.number()) || self.meta.base_parents().any(differs)) {
            return Err(WriteError::Foreign(header.id.clone()));
        }
        let parent = &header.parent;
        if !linked && is_final(parent.number) && !self.tree().is_on_chain(parent)? {
            return Err(WriteError::Foreign(parent.clone()));
        }
        Ok(())
    }

    pub(super) fn put_payload(&mut self, id: &BlockRef, payload: &Compressed) {
        for (column, rows) in &payload.rows {
            self.txn.put(&RowsKey(self.chain.key, *column, id.clone()), rows);
        }
        self.txn.put(&PayloadKey(self.chain.key, id.clone()), &payload.frame);
    }

    /// Replaces a damaged payload, if the repeat was sent for that purpose. Any other repeat leaves
    /// the first payload in place.
    fn restore(
        &mut self,
        stored: &StoredBlock,
        payload: Option<Compressed>,
    ) -> Result<Outcome, WriteError> {
        let Some(payload) = payload.filter(|payload| payload.restores) else {
            return Ok(Outcome::Repeat);
        };
        if payload.info != stored.payload {
            return Err(WriteError::PayloadDiffers(stored.header.id.clone()));
        }
        self.put_payload(&stored.header.id, &payload);
        Ok(Outcome::Stored)
    }

    /// Handles a repeat of a side block. The repeat may raise the block's `lib`, bring back its
    /// payload, or make it the head.
    fn repeat_side_block(
        &mut self,
        stored: SideBlock,
        offered: &Header,
        payload: Option<Compressed>,
        trust: Trust,
    ) -> Result<Outcome, WriteError> {
        check_repeat(&stored.block.header, offered)?;
        let mut side_block = stored.clone();
        if offered.valid_lib() > side_block.block.header.valid_lib() {
            side_block.block.header.lib = offered.lib;
        }
        // A linked side block above the head was refused before. Adopting it is tried again, so
        // that the source gets the same error.
        let is_wanted = side_block.is_linked()
            && self.meta.missing_from(offered.number()).is_none()
            && (trust != Trust::Offered || self.outgrows_head(&offered.id));
        let is_needed = is_wanted || self.meta.missing_from(offered.number()).is_some();
        let outcome = match payload {
            Some(payload) if side_block.standing == Standing::Dropped && is_needed => {
                side_block.block.payload = payload.info;
                side_block.standing = Standing::Linked;
                self.put_payload(&offered.id, &payload);
                self.put_side_block(side_block.block.clone(), side_block.standing);
                Outcome::Stored
            }
            payload => self.restore(&side_block.block, payload)?,
        };
        if is_wanted && side_block.standing == Standing::Linked {
            self.adopt(side_block.block, true)?;
        } else if side_block != stored {
            self.put_side_block(side_block.block, side_block.standing);
        }
        Ok(outcome)
    }

    /// Returns whether the block's parent is linked. The hash identifies the parent, so a parent
    /// number that disagrees with the stored block of that hash is corrected. A block in a hole
    /// always waits, because only the block above the hole can prove that it belongs there.
    fn resolve_parent(&self, header: &mut Header) -> Result<bool, StoreError> {
        let tree = self.tree();
        let in_hole = self.meta.missing_from(header.number()).is_some();
        let Some(below) = header.number().checked_sub(1) else { return Ok(false) };
        if let Some(parent) = header.parent_link() {
            if tree.is_on_chain(parent)? {
                return Ok(!in_hole);
            }
            if let Some(side_block) = tree.side_block_named(parent)? {
                header.parent = side_block.block.header.id.clone();
                return Ok(side_block.is_linked() && !in_hole);
            }
        }
        let below = tree.canonical_at_or_below(below)?.map(|found| found.block.header.id);
        let Some(parent) = below.filter(|id| id.hash == header.parent.hash) else {
            return Ok(false);
        };
        header.parent = parent;
        Ok(!in_hole)
    }

    /// Links the waiting blocks that can be linked, and extends contiguous ranges downward by a
    /// bounded number of blocks. A branch that cannot be adopted stays as side blocks, and the
    /// first such refusal is returned once the rest is done.
    pub(super) fn link_waiting(&mut self) -> Result<(), WriteError> {
        let mut refusal = None;
        let mut last_refused = None;
        let mut extensions = 0..EXTENSIONS_AT_ONCE;
        loop {
            let parent = self.meta.extent.frontier.first().filter(|_| self.meta.extent.waiting > 0);
            if let Some(parent) = parent.cloned() {
                let children = WaitingKey::children_of(self.chain.key, &parent);
                let is_below_hole = self.meta.missing_from(parent.number + 1).is_some();
                let Some(child) = self.txn.first(children)?.filter(|_| !is_below_hole) else {
                    self.meta.extent.frontier.remove(&parent);
                    continue;
                };
                // The child of a refused block is refused too, without walking its branch again.
                let may_adopt = last_refused.as_ref() != Some(&parent);
                match self.link(&child, parent, may_adopt) {
                    Err(
                        error @ (WriteError::BelowFinality { .. } | WriteError::Incomplete { .. }),
                    ) => {
                        refusal.get_or_insert(error);
                        last_refused = Some(child);
                    }
                    Err(error) => return Err(error),
                    Ok(()) => last_refused = (!may_adopt).then_some(child),
                }
            } else if extensions.next().is_none() || !self.extend_down()? {
                break;
            }
            if self.txn.size() > MAX_STAGED_BYTES {
                self.write(Batch::default())?;
            }
        }
        self.meta.extent.frontier.clear();
        refusal.map_or(Ok(()), Err)
    }

    fn link(&mut self, id: &BlockRef, parent: BlockRef, may_adopt: bool) -> Result<(), WriteError> {
        let mut block = self.tree().required_side_block(id)?.block;
        self.stop_waiting(&block.header)?;
        block.header.parent = parent;
        self.put_side_block(block.clone(), Standing::Linked);
        if may_adopt && self.outgrows_head(id) {
            self.adopt(block, true)?;
        }
        Ok(())
    }

    fn outgrows_head(&self, id: &BlockRef) -> bool {
        self.meta.head().is_none_or(|head| id.number > head.number())
    }

    pub(super) fn put_side_block(&mut self, block: StoredBlock, standing: Standing) {
        self.txn.put(
            &SideBlockKey(self.chain.key, block.header.id.clone()),
            &SideBlock { block, standing },
        );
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
