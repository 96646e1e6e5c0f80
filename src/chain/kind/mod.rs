//! What sets one kind of chain apart from another: [`ChainKind`].
//!
//! The log stores payloads without looking inside them. A kind says what can be derived from a payload,
//! and everything that stores, indexes, scans, compacts, verifies or archives asks the chain's kind.

mod filter;
mod query;
mod rows;

use bytes::Bytes;
use prost_types::Any;

pub use self::{
    filter::{
        DnaFilters, Filter, InvalidFilter, MAX_ENTRIES, RecordFilter, RecordStream, Records,
        Transform, digest,
    },
    query::IndexQuery,
    rows::{RowEncoder, RowsError, pack_rows},
};
use super::Chain;
use crate::{
    block::{BlockRef, Header},
    store::{StoreError, kv::StoredBlock},
};

/// One column of the rows that a kind derives from each payload.
#[derive(Debug, Clone, Copy)]
pub struct RowColumn {
    /// Whether an old orphan keeps these rows when it loses its payload. A [`RecordFilter`] reads
    /// orphans, so the columns that it needs must be kept.
    pub is_kept_for_orphans: bool,
}

/// A kind of chain. The default of each method is what holds for a payload that is not understood.
///
/// Rows and index keys are stored, so once a kind is released, what it derives must not change.
pub trait ChainKind: Sync {
    /// The protobuf type of the payloads, by which a chain's kind is recognized.
    fn payload_type(&self) -> &'static str;

    /// The columns of rows, at most 31. A column's position is its number in the store.
    fn columns(&self) -> &'static [RowColumn] {
        &[]
    }

    /// A block's rows, uncompressed, with an entry for each column. An empty entry is not stored.
    /// This cannot fail: a payload that does not decode is stored too, and its rows must say so.
    fn derive_rows(&self, _payload: Bytes) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// How many fields the index has, at most 32. With none, no index is built.
    fn index_fields(&self) -> u8 {
        0
    }

    /// For each field of the index, the hashes of the values that a stored block has in it.
    /// It blocks the thread.
    fn index_keys(&self, _chain: &Chain, _id: &BlockRef) -> Result<Vec<Vec<u64>>, RowsError> {
        Ok(Vec::new())
    }

    /// Compiles the filters of a DNA request. `field` is the request's name for the list.
    fn compile_dna(
        &self,
        field: &str,
        _filters: &[Bytes],
    ) -> Result<Box<dyn DnaFilters>, InvalidFilter> {
        Err(InvalidFilter::new(field, "this kind of chain has no DNA filters"))
    }

    /// Compiles the transforms of a Firehose request, of which there is at least one.
    fn compile_transforms(&self, _transforms: &[Any]) -> Result<Box<dyn Transform>, InvalidFilter> {
        Err(InvalidFilter::new("transforms", "this kind of chain has none"))
    }

    /// The records, such as logs, that are served as JSON chain streams.
    fn record_stream(&self) -> Option<RecordStream> {
        None
    }

    /// Checks a payload against its header, for `verify`. The error says what is wrong.
    fn check(&self, _header: &Header, _payload: &Bytes) -> Result<(), String> {
        Ok(())
    }

    /// The header of a block, for a source that sends nothing but the payload.
    fn header_of(&self, _payload: &[u8]) -> Option<Header> {
        None
    }

    /// A payload that holds only what the header says, to undo an orphan whose payload was dropped.
    fn bare_payload(&self, _header: &Header) -> Bytes {
        Bytes::new()
    }

    /// What Firehose's `Info` lists as the features of blocks like this one. It blocks the thread.
    fn block_features(
        &self,
        _chain: &Chain,
        _block: &StoredBlock,
    ) -> Result<Vec<String>, StoreError> {
        Ok(Vec::new())
    }
}

/// The kind of every chain whose payloads are not understood. They are served whole.
struct Opaque;

impl ChainKind for Opaque {
    fn payload_type(&self) -> &'static str {
        ""
    }
}

/// The kinds that a node understands. A chain with no payload type yet is filtered as the first.
#[derive(Clone, Copy)]
pub struct Kinds(pub &'static [&'static dyn ChainKind]);

impl Kinds {
    /// The kind of a chain with this payload type.
    pub fn of(self, payload_type: Option<&str>) -> &'static dyn ChainKind {
        self.find(payload_type).unwrap_or(&Opaque)
    }

    fn find(self, payload_type: Option<&str>) -> Option<&'static dyn ChainKind> {
        self.0.iter().copied().find(|kind| Some(kind.payload_type()) == payload_type)
    }

    /// The error for filtering a chain that is not of the kind that the filter is for.
    fn refusal(self) -> RowsError {
        RowsError::WrongKind(Vec::from_iter(self.0.iter().map(|it| it.payload_type())).join(" or "))
    }
}

impl Chain {
    /// The kinds that this node understands.
    pub fn kinds(&self) -> Kinds {
        self.shared.kinds
    }

    /// The chain's kind, which is opaque until a source has declared its payload type.
    pub fn kind(&self) -> &'static dyn ChainKind {
        self.kinds().of(self.state.borrow().record.payload_type.as_deref())
    }

    /// The kind that compiles a request's filters. A client may connect before the first block.
    pub fn filterable_kind(&self) -> Result<&'static dyn ChainKind, RowsError> {
        let kinds = self.kinds();
        let kind = match self.state.borrow().record.payload_type.as_deref() {
            None => kinds.0.first().copied(),
            payload_type => kinds.find(payload_type),
        };
        kind.ok_or_else(|| kinds.refusal())
    }

    /// The numbers of the chain's columns of rows.
    pub fn row_columns(&self) -> std::ops::Range<u8> {
        0..self.kind().columns().len() as u8
    }

    /// Whether the chain's sealed segments get an index.
    pub fn has_index(&self) -> bool {
        self.kind().index_fields() > 0
    }
}
