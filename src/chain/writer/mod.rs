//! The one writer of a chain.
//!
//! Blocks are staged in a transaction, and `commit` makes them durable and then publishes them.
//! Every rule reads through that transaction, so it does not matter where commits fall. A refused
//! block leaves the staged work before it intact.

mod finality;
mod link;
mod reorg;
mod seal;
mod waiting;

use std::sync::{Arc, atomic::Ordering};

use super::{Chain, ChainState, Compressed, Pending, SetupError, Tip, WriteError, tree::Tree};
use crate::{
    block::{BlockRef, Header},
    store::{
        StoreError, Txn,
        kv::{
            ChainRecord, ChainRecordKey, ExtentKey, FinalityKey, JournalEntry, JournalKey,
            Partials, Sequence, StepKind,
        },
    },
};

/// What became of a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    Repeat,
}

pub struct ChainWriter {
    chain: Arc<Chain>,
    txn: Txn,
    record: ChainRecord,
    tip: Tip,
    finality_depth: Option<u64>,
    /// The latest preview. It may be waiting for its parent to become the head.
    preview: Option<Arc<Pending>>,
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
        let ChainState { record, tip, .. } = Arc::unwrap_or_clone(chain.state());
        let txn = Txn::new(chain.store.clone());
        let mut writer =
            Self { chain, txn, record, tip, finality_depth, preview: None, broken: None };
        // A crash may have cut linking or sealing short. A refusal met here is left for the source
        // to meet again, since only a source can be stopped.
        if let Err(WriteError::Store(error)) = writer.settle() {
            return Err(error.into());
        }
        writer.raise_finality(0)?;
        writer.commit()?;
        Ok(writer)
    }

    pub fn chain(&self) -> &Arc<Chain> {
        &self.chain
    }

    /// Records what the source sends. Once the chain has blocks, that cannot change.
    pub fn declare(&mut self, payload_type: String, simulated: bool) -> Result<(), WriteError> {
        if self.tip.head().is_some() {
            if let Some(stored) = self.record.payload_type.clone().filter(|t| *t != payload_type) {
                return Err(WriteError::PayloadType { stored, offered: payload_type });
            }
            match (self.record.simulated, simulated) {
                (true, false) => return Err(WriteError::RealOntoSimulated),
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

    /// Stages a block, with every change of head and finality that follows from it.
    pub fn push(&mut self, header: Header, payload: Compressed) -> Result<Outcome, WriteError> {
        self.guarded(|writer| {
            let outcome = writer.place(header, payload)?;
            writer.settle()?;
            Ok(outcome)
        })
    }

    /// Declares a block final, if it is canonical. Returns whether it is.
    pub fn finalize(&mut self, block: &BlockRef) -> Result<bool, WriteError> {
        self.guarded(|writer| {
            let canonical = writer.tree().canonical_block(block)?.is_some();
            if canonical {
                writer.raise_finality(block.number)?;
            }
            Ok(canonical)
        })
    }

    /// Offers a preview. It is shown while its parent is the head.
    pub fn preview(&mut self, pending: Pending) {
        if self.tip.head().is_none_or(|head| head.number() < pending.header.number()) {
            self.preview = Some(Arc::new(pending));
        }
    }

    /// Withdraws the preview, because whoever was building that block is gone.
    pub fn withdraw_preview(&mut self) {
        self.preview = None;
    }

    /// Makes the staged changes durable, and then shows them.
    pub fn commit(&mut self) -> Result<(), StoreError> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let mut seal_and_write = || loop {
            let sealed_all = self.seal_some()?;
            self.write()?;
            if sealed_all {
                return Ok(());
            }
        };
        seal_and_write().inspect_err(|error: &StoreError| self.broken = Some(error.clone()))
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

    fn write(&mut self) -> Result<(), StoreError> {
        self.survey()?;
        let (key, shown) = (self.chain.key, self.chain.state());
        if self.record != shown.record {
            self.txn.put(&ChainRecordKey(key), &self.record);
        }
        if self.tip != shown.tip {
            self.tip.extent.revision += 1;
            self.txn.put(&ExtentKey(key), &self.tip.extent);
        }
        if self.tip.finality != shown.tip.finality {
            self.txn.put(&FinalityKey(key), &self.tip.finality);
        }
        if self.txn.size() > 0 {
            self.txn.commit()?;
        }

        let head = self.tip.head();
        self.preview.take_if(|p| head.is_some_and(|head| head.number() >= p.header.number()));
        let pending =
            self.preview.clone().filter(|p| head.is_some_and(|h| h.id == p.header.parent));
        let state = ChainState { record: self.record.clone(), tip: self.tip.clone(), pending };
        self.chain.state.send_replace(Arc::new(state));
        Ok(())
    }

    fn tree(&self) -> Tree<'_, Txn> {
        Tree { store: &self.txn, chain: self.chain.key, tip: &self.tip }
    }

    fn journal(&mut self, kind: StepKind, header: Header) -> Sequence {
        let sequence = self.tip.extent.journal_end;
        self.txn.put(&JournalKey(self.chain.key, sequence), &JournalEntry { kind, header });
        self.tip.extent.journal_end.0 += 1;
        sequence
    }
}

impl Drop for ChainWriter {
    fn drop(&mut self) {
        self.chain.state.send_modify(|state| Arc::make_mut(state).pending = None);
        self.chain.has_writer.store(false, Ordering::Release);
    }
}
