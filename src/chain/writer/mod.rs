//! The single writer of a chain.
//!
//! Blocks are staged in a transaction, and `commit` makes them durable and then publishes them.
//! Every rule reads through that transaction, so the result does not depend on when commits happen.
//! A refused block leaves the work that was staged before it intact.

mod bootstrap;
mod erase;
mod finality;
mod holes;
mod link;
mod proofs;
mod reorg;
mod replace;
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
            JournalEntry, JournalKey, JournalTimelinesKey, Partials, Proofs, ProofsKey, Sequence,
            StepKind, Timelines,
        },
    },
};

/// Whether a pushed block was stored, or was not needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    Repeat,
}

/// What a source claims about a block's place in the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// The source makes no claim, so fork choice decides.
    Offered,
    /// The block is on the source's best chain, so it is adopted even if the head is higher.
    Best,
    /// The block is adopted like `Best`, and is final once it is canonical.
    Final,
    /// The block lost a reorg on the node that sent it. It is kept for cursors that name it.
    Lost,
}

/// A writer that a source, a backfill and retention use in turn. Each commits before it unlocks.
pub type SharedWriter = Arc<FairMutex<ChainWriter>>;

/// Stages changes to a chain and commits them. Its methods read and write the store, so they block
/// the thread.
pub struct ChainWriter {
    chain: Arc<Chain>,
    txn: Txn,
    record: ChainRecord,
    meta: ChainMeta,
    proofs: Arc<Proofs>,
    timelines: Arc<Timelines>,
    /// A random number that stands for this writer in the journal's timelines.
    id: u64,
    finality_depth: Option<u64>,
    /// The latest pending block. It may be waiting for its parent to become the head.
    pending_block: Option<Arc<Pending>>,
    /// Whether the parent of a contiguous range may be stored, so that the range could grow
    /// downward.
    may_extend: bool,
    /// The number of the highest canonical block that a source declared final since the last
    /// commit, or zero if there is none.
    vouched: u64,
    /// The store error that stopped the writer. It may have left a change half staged, so nothing
    /// more may be committed.
    broken: Option<StoreError>,
}

impl ChainWriter {
    /// Opens the chain's writer, or fails if it has one already. With `finality_depth`, blocks that
    /// far below the head are final whatever the source says.
    pub fn open(chain: Arc<Chain>, finality_depth: Option<u64>) -> Result<Self, SetupError> {
        if chain.has_writer.swap(true, Ordering::AcqRel) {
            return Err(SetupError::TwoWriters(chain.name().to_owned()));
        }
        let ChainState { record, meta, proofs, journal_timelines: timelines, .. } =
            Arc::unwrap_or_clone(chain.state());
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
            proofs,
            timelines,
            id: fastrand::u64(1..),
            finality_depth,
            pending_block,
            may_extend,
            vouched,
            broken,
        };
        // A crash may have interrupted linking or sealing, and a commit finishes both.
        writer.commit()?;
        Ok(writer)
    }

    pub fn shared(self) -> SharedWriter {
        Arc::new(FairMutex::new(self))
    }

    pub fn chain(&self) -> &Arc<Chain> {
        &self.chain
    }

    /// Records the source's payload type and whether it is simulated. Once the chain has blocks,
    /// neither can change.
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

    /// Records a source's chain id if none is stored yet. `block` comes from that source and must
    /// be canonical here, which shows that the source is on the same chain.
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

    /// Makes a linked block the head, even if it is lower than the current one. Returns whether the
    /// block is linked.
    pub fn set_head(&mut self, block: &BlockRef) -> Result<bool, WriteError> {
        self.guarded(|writer| match writer.tree().canonical_block(block)? {
            Some(found) => writer.lower_head(found.block.header).map(|()| true),
            None => writer.prefer(block),
        })
    }

    /// Makes a linked block canonical and final. Returns whether the block is linked.
    pub fn finalize(&mut self, block: &BlockRef) -> Result<bool, WriteError> {
        self.guarded(|writer| {
            let linked = writer.prefer(block)?;
            if linked {
                writer.raise_finality(block.number)?;
            }
            Ok(linked)
        })
    }

    /// Sets the pending block, unless the head has reached its height. Commits publish it for as
    /// long as its parent is the head.
    pub fn pending_block(&mut self, pending: Pending) {
        if self.meta.head().is_none_or(|head| head.number() < pending.header.number()) {
            self.pending_block = Some(Arc::new(pending));
        }
    }

    /// Withdraws the pending block, for when the source that was building it is gone.
    pub fn withdraw_pending_block(&mut self) {
        self.pending_block = None;
    }

    /// Makes the staged changes durable, and then publishes them.
    pub fn commit(&mut self) -> Result<(), StoreError> {
        while !self.commit_some()? {}
        Ok(())
    }

    /// Commits the staged changes with a bounded share of the linking and sealing that is due, and
    /// returns whether that work is finished. Joining a long range takes many calls, and others may
    /// write between them.
    pub fn commit_some(&mut self) -> Result<bool, StoreError> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let mut work = || {
            // A refused branch must not fail the commit. A source gets the error when it sends that
            // branch again.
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

    /// Runs a change unless the writer is broken, and marks it as broken if the store fails.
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

    /// Commits the transaction, the changed metadata and `deletions` in one batch, and then
    /// publishes the new state.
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
        if self.proofs != published.proofs {
            self.txn.put(&ProofsKey(key), &self.proofs);
        }
        let journal_end = published.meta.extent.journal_end;
        if self.meta.extent.journal_end != journal_end && self.timelines.writer != self.id {
            let timelines = Arc::make_mut(&mut self.timelines);
            timelines.begin(self.id, journal_end.0, self.record.journal_id);
            self.txn.put(&JournalTimelinesKey(key), timelines);
        }
        self.txn.commit(deletions)?;

        let head = self.meta.head();
        self.pending_block.take_if(|p| head.is_some_and(|head| head.number() >= p.header.number()));
        let pending =
            self.pending_block.clone().filter(|p| head.is_some_and(|h| h.id == p.header.parent));
        self.chain.state.send_replace(Arc::new(ChainState { pending, ..self.staged_state() }));
        Ok(())
    }

    /// Returns the chain's state as it will be after the next commit.
    fn staged_state(&self) -> ChainState {
        ChainState {
            record: self.record.clone(),
            meta: self.meta.clone(),
            proofs: self.proofs.clone(),
            journal_timelines: self.timelines.clone(),
            pending: None,
            data_dir: self.chain.state().data_dir.clone(),
        }
    }

    fn tree(&self) -> Tree<'_, Txn> {
        Tree { store: &self.txn, chain: self.chain.key, meta: &self.meta, archive: None }
    }

    /// Stages the next journal entry, and returns its sequence.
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
