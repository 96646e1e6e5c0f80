//! Which orphans a replica is told of, and when.
//!
//! A client may come to a replica with a cursor on a block that was orphaned before the replica saw
//! it. So each orphan is sent before any canonical block as high as it is. Repeats do no harm.

use std::collections::VecDeque;

use crate::{
    chain::{Chain, Step},
    store::{StoreError, kv::StoredBlock},
};

pub struct Orphans {
    /// No new orphan can appear below this number.
    lower_bound: u64,
    /// Orphans below this number have been sent, each after its parent.
    next: u64,
    /// The chain's count of reorgs when the orphans above the head were last sent.
    reorgs: u64,
    has_sent_all: bool,
    /// These orphans must be sent before the step that was last noted.
    pub due: VecDeque<StoredBlock>,
}

impl Orphans {
    pub fn from(number: u64) -> Self {
        Self {
            lower_bound: number,
            next: number,
            reorgs: 0,
            has_sent_all: false,
            due: VecDeque::new(),
        }
    }

    /// Queues the orphans that must precede the reader's next step, or all that are left if it has
    /// none. It blocks the thread.
    pub fn note(&mut self, chain: &Chain, step: Option<&Step>) -> Result<(), StoreError> {
        let reorgs = chain.state().meta.extent.reorgs;
        if std::mem::replace(&mut self.reorgs, reorgs) != reorgs {
            self.next = self.lower_bound;
            self.has_sent_all = false;
        }
        let (end, is_final) = match step {
            Some(Step::New { block, finalized, .. }) => (block.header.number() + 1, *finalized),
            Some(Step::Final(id)) => (id.number + 1, true),
            Some(Step::Undo(block)) => {
                self.next = self.next.min(block.header.number());
                return Ok(());
            }
            None if !std::mem::replace(&mut self.has_sent_all, true) => (u64::MAX, false),
            _ => return Ok(()),
        };
        for side_block in chain.snapshot()?.side_blocks(self.next..end) {
            self.due.extend(
                Some(side_block?)
                    .filter(|side_block| side_block.is_linked())
                    .map(|side_block| side_block.block),
            );
        }
        self.next = if step.is_some() { self.next.max(end) } else { self.next };
        self.lower_bound = if is_final { self.lower_bound.max(end) } else { self.lower_bound };
        Ok(())
    }
}
