//! A reference model of the log's rules. To stay simple, it keeps everything in memory and computes
//! nothing incrementally.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    block::{BlockRef, Header},
    store::kv::StepKind,
};

#[derive(Clone, Default)]
pub struct Model {
    pub finality_depth: Option<u64>,
    pub blocks: BTreeMap<BlockRef, Header>,
    pub waiting: BTreeSet<BlockRef>,
    /// The canonical chain, lowest first.
    pub chain: Vec<BlockRef>,
    pub lib: u64,
    pub journal: Vec<(StepKind, String)>,
    pub reorgs: u64,
    announced: BTreeSet<BlockRef>,
}

/// The block would need a reorg below finality.
#[derive(Debug, PartialEq, Eq)]
pub struct Refused;

impl Model {
    pub fn with_depth(finality_depth: Option<u64>) -> Self {
        Self { finality_depth, ..Self::default() }
    }

    pub fn finalized(&self) -> Option<&BlockRef> {
        self.chain.iter().rfind(|id| id.number <= self.lib)
    }

    pub fn base_parent(&self) -> Option<&BlockRef> {
        self.blocks[self.chain.first()?].parent_link()
    }

    pub fn is_linked(&self, id: &BlockRef) -> bool {
        self.base_parent() == Some(id) || self.blocks.contains_key(id) && !self.waiting.contains(id)
    }

    /// Returns the stored blocks from the bottom of the chain up to `id`.
    pub fn path_to(&self, id: &BlockRef) -> Vec<BlockRef> {
        let parent = |id: &&BlockRef| self.blocks.get(*id)?.parent_link();
        let stored =
            |id: &&BlockRef| self.blocks.contains_key(*id) && self.base_parent() != Some(*id);
        let mut path: Vec<_> =
            std::iter::successors(Some(id), parent).take_while(stored).cloned().collect();
        path.reverse();
        path
    }

    pub fn push(&mut self, header: &Header) -> Result<(), Refused> {
        let id = &header.id;
        let before = self.clone();
        if let Some(stored) = self.blocks.get_mut(id) {
            stored.lib = stored.valid_lib().max(header.valid_lib());
        } else {
            let has_parent = header.parent_link().is_some_and(|parent| self.is_linked(parent));
            if !self.chain.is_empty() && !has_parent {
                self.waiting.insert(id.clone());
            }
            self.blocks.insert(id.clone(), header.clone());
        }
        if !self.waiting.contains(id) && self.choose(id).is_err() {
            *self = before;
            return Err(Refused);
        }

        let mut outcome = Ok(());
        loop {
            let parent = |id: &BlockRef| self.blocks[id].parent_link().cloned();
            let ready = |id: &&BlockRef| parent(id).is_some_and(|parent| self.is_linked(&parent));
            if let Some(id) = self.waiting.iter().filter(ready).min_by_key(|id| parent(id)).cloned()
            {
                self.waiting.remove(&id);
                outcome = self.choose(&id).and(outcome);
            } else if let Some(id) =
                self.base_parent().filter(|id| self.waiting.contains(id)).cloned()
            {
                let finalized = self.finalized().cloned();
                self.waiting.remove(&id);
                self.chain.insert(0, id);
                self.update_finality(finalized);
            } else {
                return outcome;
            }
        }
    }

    fn choose(&mut self, id: &BlockRef) -> Result<(), Refused> {
        let finalized = self.finalized().cloned();
        if self.chain.last().is_none_or(|head| id.number > head.number) {
            let path = self.path_to(id);
            if finalized.as_ref().is_some_and(|finalized| !path.contains(finalized)) {
                return Err(Refused);
            }
            let old = std::mem::replace(&mut self.chain, path.clone());
            let orphans: Vec<_> = old.iter().rev().filter(|id| !path.contains(id)).collect();
            self.reorgs += u64::from(!orphans.is_empty());
            for id in orphans {
                if self.announced.remove(id) {
                    self.journal.push((StepKind::Undo, id.hash.to_string()));
                }
            }
            for id in path.iter().filter(|id| !old.contains(id)) {
                self.announced.insert(id.clone());
                self.journal.push((StepKind::New, id.hash.to_string()));
            }
        }
        self.update_finality(finalized);
        Ok(())
    }

    fn update_finality(&mut self, before: Option<BlockRef>) {
        let head = self.chain.last().unwrap().number;
        let vouched = self.chain.iter().map(|id| self.blocks[id].valid_lib());
        let forced = self.finality_depth.map(|depth| head.saturating_sub(depth));
        self.lib = vouched.chain(forced).fold(self.lib, u64::max);
        if let Some(now) = self.finalized().filter(|now| Some(*now) != before.as_ref())
            && self.announced.contains(now)
        {
            self.journal.push((StepKind::Final, now.hash.to_string()));
        }
    }
}
