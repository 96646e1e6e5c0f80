//! Reads a block's rows lazily. Each column is fetched and decompressed only if it is asked for.
//!
//! Rows are derived from the payload if the block is pending, or if the stored ones are missing or
//! damaged. They take the same form either way, so filters give the same answers.

mod convert;
mod derive;
mod layout;

use std::cell::OnceCell;

use bytes::Bytes;
use prost::Message;

use self::layout::Head;
pub use self::{
    convert::{creates_contract, transaction_index},
    derive::uncompressed,
    layout::{EvmColumn, LogRow, TransactionRow, WithdrawalRow, put_field},
};
use super::{
    PAYLOAD_TYPE,
    fields::{TRANSACTIONS_FIELD, contents},
    is_evm,
    limbs::Malformed,
    pb,
};
use crate::{
    archive::{Column, Projection},
    block::BlockRef,
    chain::{Chain, Part, Pending, kind::RowsError},
    store::{StoreError, kv::StoredBlock},
};

pub const HEADS: Projection = Projection::of(Column::Rows(EvmColumn::Head as u8));
pub const LOGS: Projection = Projection::of(Column::Rows(EvmColumn::Logs as u8));
pub const TRANSACTIONS: Projection = Projection::of(Column::Rows(EvmColumn::Transactions as u8));
pub const INPUTS: Projection = Projection::of(Column::Rows(EvmColumn::Inputs as u8));

/// The rows of one block. Any method that reads them may block the thread.
pub struct Rows<'a> {
    chain: &'a Chain,
    id: &'a BlockRef,
    /// The payload's checksum, which is set if the columns may be shared with other readers through
    /// the chain's cache.
    checksum: Option<u64>,
    /// The uncompressed rows of each [`EvmColumn`] that has been read so far.
    parts: [OnceCell<Bytes>; EvmColumn::COUNT],
    /// The decoded payload. It is read only to derive the rows.
    block: OnceCell<pb::Block>,
    /// The payload's transactions, each of which is decoded when its row turns out not to be enough.
    originals: OnceCell<Vec<(Bytes, OnceCell<Box<pb::TransactionTrace>>)>>,
}

impl<'a> Rows<'a> {
    /// Opens the rows of a stored block. It blocks the thread.
    pub fn stored(chain: &'a Chain, id: &'a BlockRef) -> Result<Self, RowsError> {
        Self::open(chain, id, None)
    }

    /// Opens the rows of a stored block for one of many readers. Near the head, each column is
    /// decompressed once for all of them. It blocks the thread.
    pub fn shared(chain: &'a Chain, block: &'a StoredBlock) -> Result<Self, RowsError> {
        Self::open(chain, &block.header.id, Some(block.payload.checksum))
    }

    fn open(chain: &'a Chain, id: &'a BlockRef, checksum: Option<u64>) -> Result<Self, RowsError> {
        let rows = Self {
            chain,
            id,
            checksum,
            parts: Default::default(),
            block: OnceCell::new(),
            originals: OnceCell::new(),
        };
        match rows.fetch(EvmColumn::Head)? {
            Some(head) => drop(rows.parts[EvmColumn::Head as usize].set(head)),
            None => rows.derive()?,
        }
        rows.head()?;
        Ok(rows)
    }

    /// Derives the rows of a pending block, which has none stored.
    pub fn pending(chain: &'a Chain, pending: &'a Pending) -> Result<Self, RowsError> {
        let rows = Self {
            chain,
            id: &pending.header.id,
            checksum: None,
            parts: Default::default(),
            block: OnceCell::new(),
            originals: OnceCell::new(),
        };
        let _ = rows.block.set(rows.decode(pending.payload.clone())?);
        rows.derive()?;
        Ok(rows)
    }

    pub fn id(&self) -> &BlockRef {
        self.id
    }

    pub(super) fn chain_id(&self) -> Option<u64> {
        self.chain.state().record.chain_id
    }

    /// Returns an encoded `evm.v2.BlockHeader`.
    pub(super) fn header(&self) -> Result<&[u8], RowsError> {
        Ok(self.head()?.header)
    }

    pub(super) fn withdrawals(&self) -> Result<Vec<WithdrawalRow<'_>>, RowsError> {
        self.intact(layout::withdrawals(self.head()?.withdrawals))
    }

    pub(super) fn logs(&self) -> Result<Vec<LogRow<'_>>, RowsError> {
        self.intact(layout::logs(self.part(EvmColumn::Logs)?))
    }

    pub(super) fn transactions(&self) -> Result<Vec<TransactionRow<'_>>, RowsError> {
        self.intact(layout::transactions(self.part(EvmColumn::Transactions)?))
    }

    /// Returns the index hash of every address that was called in the block.
    pub(super) fn callees(&self) -> Result<impl Iterator<Item = u64>, RowsError> {
        Ok(self
            .part(EvmColumn::Callees)?
            .as_chunks()
            .0
            .iter()
            .map(|hash| u64::from_le_bytes(*hash)))
    }

    /// Returns the inputs that are too large for their rows, each after its transaction's position.
    /// There are none if the block is stored without that column.
    pub(super) fn bulky_inputs(&self) -> Result<Vec<(u32, &[u8])>, RowsError> {
        let cell = &self.parts[EvmColumn::Inputs as usize];
        if cell.get().is_none() {
            let _ = cell.set(self.fetch(EvmColumn::Inputs)?.unwrap_or_default());
        }
        self.intact(cell.get().and_then(|part| layout::inputs(part)))
    }

    /// Returns a transaction as the payload has it, except that its receipt's bloom, its preimages and
    /// its hashed storage keys may be stripped. The first call reads the payload.
    pub(super) fn original(&self, index: u32) -> Result<&pb::TransactionTrace, RowsError> {
        if let Some(block) = self.block.get() {
            return self.intact(block.transaction_traces.get(index as usize));
        }
        if self.originals.get().is_none() {
            let payload = self.chain.payload_maybe_stripped(&self.stored_block()?)?;
            let each = contents(&payload, TRANSACTIONS_FIELD);
            let _ = self
                .originals
                .set(each.map(|it| (payload.slice_ref(it), OnceCell::new())).collect());
        }
        let (encoded, decoded) =
            self.intact(self.originals.get().and_then(|all| all.get(index as usize)))?;
        if let Some(trace) = decoded.get() {
            return Ok(trace);
        }
        let trace =
            pb::TransactionTrace::decode(encoded.clone()).map_err(|it| self.undecodable(it))?;
        Ok(decoded.get_or_init(|| trace.into()))
    }

    pub(super) fn undecodable(&self, cause: impl Into<Malformed>) -> RowsError {
        RowsError::Undecodable { block: self.id.clone(), cause: cause.into().0 }
    }

    /// Turns a missing value into the error for damaged rows.
    pub(super) fn intact<T>(&self, found: Option<T>) -> Result<T, RowsError> {
        found.ok_or_else(|| {
            StoreError::corrupt(format!("the rows of block {} are damaged", self.id)).into()
        })
    }

    fn head(&self) -> Result<Head<'_>, RowsError> {
        let head = self.parts[EvmColumn::Head as usize].get().and_then(|head| layout::head(head));
        self.intact(head)?.map_err(|cause| self.undecodable(cause))
    }

    fn part(&self, column: EvmColumn) -> Result<&[u8], RowsError> {
        let cell = &self.parts[column as usize];
        if cell.get().is_none() && self.head()?.has(column) {
            match self.fetch(column)? {
                Some(part) => drop(cell.set(part)),
                None => self.derive()?,
            }
        }
        Ok(cell.get().map_or(&[], |part| part))
    }

    /// Reads one stored column, or returns `None` if it is missing or damaged.
    fn fetch(&self, column: EvmColumn) -> Result<Option<Bytes>, RowsError> {
        // A missing column is an `Err(None)` here, so that its absence is not cached.
        let load = || self.chain.stored_rows(self.id, column as u8)?.map(Bytes::from).ok_or(None);
        let loaded = match self.checksum {
            Some(checksum) => self.chain.shared(self.id, Part::Rows(checksum, column as u8), load),
            None => load(),
        };
        match loaded {
            Err(Some(error @ StoreError::Corrupt(_))) => {
                tracing::warn!("deriving the rows of block {} again: {error}", self.id);
                Ok(None)
            }
            Err(Some(error)) => Err(error.into()),
            found => Ok(found.ok()),
        }
    }

    /// Derives from the payload every column that has not been read yet.
    fn derive(&self) -> Result<(), RowsError> {
        let parts = derive::parts(self.block()?).map_err(|cause| self.undecodable(cause))?;
        for (cell, part) in self.parts.iter().zip(parts) {
            let _ = cell.set(part.into());
        }
        Ok(())
    }

    fn block(&self) -> Result<&pb::Block, RowsError> {
        if let Some(block) = self.block.get() {
            return Ok(block);
        }
        let block = self.decode(self.chain.payload(&self.stored_block()?)?)?;
        Ok(self.block.get_or_init(|| block))
    }

    fn stored_block(&self) -> Result<StoredBlock, StoreError> {
        let lost = || self.chain.explain(self.id, format!("block {} has no header", self.id));
        self.chain.snapshot()?.block(self.id)?.ok_or_else(lost)
    }

    fn decode(&self, payload: Bytes) -> Result<pb::Block, RowsError> {
        if !is_evm(self.chain) {
            return Err(RowsError::WrongKind(PAYLOAD_TYPE.to_owned()));
        }
        pb::Block::decode(payload).map_err(|error| self.undecodable(error))
    }
}
