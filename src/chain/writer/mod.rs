//! The one writer of a chain.
//!
//! Blocks are staged in a transaction, and `commit` makes them durable and then publishes them.
//! Every rule reads through that transaction, so it does not matter where commits fall. A refused
//! block leaves the staged work before it intact.

mod bootstrap;
mod erase;
mod finality;
mod holes;
mod link;
mod reorg;
mod seal;
mod waiting;

use std::sync::{Arc, atomic::Ordering};

use parking_lot::FairMutex;

pub use self::seal::manifest;
use super::{
    Chain, ChainMeta, ChainState, Compressed, Pending, SetupError, WriteError, tree::Tree,
};
use crate::{
    block::{BlockRef, Header},
    store::{
        Batch, StoreError, Txn,
        kv::{
            ArchiveOnlyKey, ChainRecord, ChainRecordKey, CoverageKey, ExtentKey, FinalityKey,
            JournalEntry, JournalKey, Partials, Sequence, StepKind,
        },
    },
};

/// What became of a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    Repeat,
}

/// How far a source vouches for a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// Fork choice decides.
    Offered,
    /// It is on the best chain now, however high the head is.
    Best,
    Final,
    /// It lost a reorg on the node that sent it, and is kept for cursors that name it.
    Lost,
}

/// A source, a backfill and retention take turns. Each commits before it lets go.
pub type SharedWriter = Arc<FairMutex<ChainWriter>>;

pub struct ChainWriter {
    chain: Arc<Chain>,
    txn: Txn,
    record: ChainRecord,
    meta: ChainMeta,
    finality_depth: Option<u64>,
    /// The latest pending block. It may be waiting for its parent to become the head.
    pending_block: Option<Arc<Pending>>,
    /// A contiguous range of the chain may have its next block waiting below it.
    may_extend: bool,
    /// The highest canonical block that was vouched for as final since the last commit.
    vouched: u64,
    /// A failed read may leave a change half staged, and then nothing may be committed.
    broken: Option<StoreError>,
}

impl ChainWriter {
    /// Takes the chain's only writer. With `finality_depth`, blocks that far below the head are
    /// final whatever the source says.
    pub fn open(chain: Arc<Chain>, finality_depth: Option<u64>) -> Result<Self, SetupError> {
        if chain.has_writer.swap(true, Ordering::AcqRel) {
            return Err(SetupError::TwoWriters(chain.name().to_owned()));
        }
        let ChainState { record, meta, .. } = Arc::unwrap_or_clone(chain.state());
        let txn = Txn::new(chain.store.clone());
        let pending_block = None;
        let broken = None;
        let may_extend = true;
        let vouched = 0;
        let mut writer = Self {
            chain,
            txn,
            record,
            meta,
            finality_depth,
            pending_block,
            may_extend,
            vouched,
            broken,
        };
        // A crash may have cut linking or sealing short.
        writer.commit()?;
        Ok(writer)
    }

    pub fn shared(self) -> SharedWriter {
        Arc::new(FairMutex::new(self))
    }

    pub fn chain(&self) -> &Arc<Chain> {
        &self.chain
    }

    /// Records what the source sends. Once the chain has blocks, that cannot change.
    pub fn declare(&mut self, payload_type: String, simulated: bool) -> Result<(), WriteError> {
        if self.meta.head().is_some() {
            if let Some(stored) = self.record.payload_type.clone().filter(|t| *t != payload_type) {
                return Err(WriteError::PayloadType { stored, offered: payload_type });
            }
            match (self.record.simulated, simulated) {
                (true, false) => {
                    return Err(WriteError::RealOntoSimulated {
                        command: self.staged_state().remove_command(),
                    });
                }
                (false, true) => return Err(WriteError::SimulatedOntoReal),
                _ => {}
            }
        }
        self.record.payload_type = Some(payload_type);
        self.record.simulated = simulated;
        Ok(())
    }

    pub fn set_partials(&mut self, partials: Partials) {
        self.record.partials = Some(partials);
    }

    /// Checks the chain id that a source reports against the stored one.
    pub fn check_id(&self, offered: u64) -> Result<(), WriteError> {
        let stored = self.record.chain_id.unwrap_or(offered);
        if stored == offered { Ok(()) } else { Err(WriteError::ChainId { stored, offered }) }
    }

    /// Records a source's chain id, if this block of that source shows that it has our chain.
    pub fn identify(&mut self, chain_id: u64, block: &BlockRef) -> Result<(), WriteError> {
        if self.record.chain_id.is_none() && self.tree().canonical_block(block)?.is_some() {
            self.record.chain_id = Some(chain_id);
        }
        Ok(())
    }

    /// Stages a block, with every change of head and finality that follows from it. The payload
    /// may be left out for a block that is known to be stored.
    pub fn push(
        &mut self,
        header: Header,
        payload: Option<Compressed>,
        trust: Trust,
    ) -> Result<Outcome, WriteError> {
        self.guarded(|writer| {
            let outcome = writer.place(header, payload, trust)?;
            writer.link_waiting()?;
            Ok(outcome)
        })
    }

    /// Makes a linked block the head, even if it is lower. Returns whether it is linked.
    pub fn set_head(&mut self, block: &BlockRef) -> Result<bool, WriteError> {
        self.guarded(|writer| match writer.tree().canonical_block(block)? {
            Some(found) => writer.lower_head(found.block.header).map(|()| true),
            None => writer.prefer(block),
        })
    }

    /// Declares a linked block final, and so canonical. Returns whether it is linked.
    pub fn finalize(&mut self, block: &BlockRef) -> Result<bool, WriteError> {
        self.guarded(|writer| {
            let linked = writer.prefer(block)?;
            if linked {
                writer.raise_finality(block.number)?;
            }
            Ok(linked)
        })
    }

    /// Offers a pending block. It is shown while its parent is the head.
    pub fn pending_block(&mut self, pending: Pending) {
        if self.meta.head().is_none_or(|head| head.number() < pending.header.number()) {
            self.pending_block = Some(Arc::new(pending));
        }
    }

    /// Withdraws the pending block, because whoever was building that block is gone.
    pub fn withdraw_pending_block(&mut self) {
        self.pending_block = None;
    }

    /// Makes the staged changes durable, and then shows them.
    pub fn commit(&mut self) -> Result<(), StoreError> {
        while !self.commit_some()? {}
        Ok(())
    }

    /// Commits with a bounded share of the linking and sealing that is due, and returns whether
    /// that was all. Joining a long range takes many calls, and others may write between them.
    pub fn commit_some(&mut self) -> Result<bool, StoreError> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let mut work = || {
            // A refusal met here is left for a source to meet again.
            if let Err(WriteError::Store(error)) = self.link_waiting() {
                return Err(error);
            }
            let vouched = std::mem::take(&mut self.vouched);
            self.raise_finality(vouched)?;
            let sealed_all = self.seal_some()?;
            self.write(Batch::default())?;
            Ok(sealed_all && !self.may_extend)
        };
        work().inspect_err(|error: &StoreError| self.broken = Some(error.clone()))
    }

    fn guarded<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T, WriteError>,
    ) -> Result<T, WriteError> {
        if let Some(error) = &self.broken {
            return Err(error.clone().into());
        }
        change(self).inspect_err(|error| {
            if let WriteError::Store(error) = error {
                self.broken = Some(error.clone());
            }
        })
    }

    fn write(&mut self, deletions: Batch) -> Result<(), StoreError> {
        self.update_gap_and_holes()?;
        let key = self.chain.key;
        let published = self.chain.state();
        if self.record != published.record {
            self.txn.put(&ChainRecordKey(key), &self.record);
        }
        if self.meta != published.meta {
            self.meta.extent.revision += 1;
            self.txn.put(&ExtentKey(key), &self.meta.extent);
        }
        if self.meta.finality != published.meta.finality {
            self.txn.put(&FinalityKey(key), &self.meta.finality);
        }
        if self.meta.coverage != published.meta.coverage {
            self.txn.put(&CoverageKey(key), &self.meta.coverage);
        }
        if self.meta.archive_only != published.meta.archive_only {
            self.txn.put(&ArchiveOnlyKey(key), &self.meta.archive_only);
        }
        self.txn.commit(deletions)?;

        let head = self.meta.head();
        self.pending_block.take_if(|p| head.is_some_and(|head| head.number() >= p.header.number()));
        let pending =
            self.pending_block.clone().filter(|p| head.is_some_and(|h| h.id == p.header.parent));
        self.chain.state.send_replace(Arc::new(ChainState { pending, ..self.staged_state() }));
        Ok(())
    }

    /// The chain's state as it will be after the next commit.
    fn staged_state(&self) -> ChainState {
        ChainState {
            record: self.record.clone(),
            meta: self.meta.clone(),
            pending: None,
            data_dir: self.chain.state().data_dir.clone(),
        }
    }

    fn tree(&self) -> Tree<'_, Txn> {
        Tree { store: &self.txn, chain: self.chain.key, meta: &self.meta, archive: None }
    }

    fn journal(&mut self, kind: StepKind, header: Header) -> Sequence {
        let sequence = self.meta.extent.journal_end;
        self.txn.put(&JournalKey(self.chain.key, sequence), &JournalEntry { kind, header });
        self.meta.extent.journal_end.0 += 1;
        sequence
    }
}

impl Drop for ChainWriter {
    fn drop(&mut self) {
        self.chain.state.send_modify(|state| Arc::make_mut(state).pending = None);
        self.chain.has_writer.store(false, Ordering::Release);
    }
}
