//! [`ChainKind`] holds everything that differs from one kind of chain to another.
//!
//! The log stores payloads without looking inside them. A kind says what can be derived from a
//! payload, and all code that stores, indexes, scans, compacts, verifies or archives blocks asks
//! the chain's kind.

mod filter;
mod hash_key;
mod proof;
mod query;
mod rows;

use bytes::Bytes;
use prost_types::Any;

pub use self::{
    filter::{
        DnaFilters, Filter, InvalidFilter, MAX_ENTRIES, RecordFilter, RecordStream, Records,
        Transform, digest,
    },
    hash_key::HashKey,
    proof::{Check, Contradiction, Doubt, Proof, Verdict, Waiver},
    query::IndexQuery,
    rows::{RowsError, encode_rows, pack_rows},
};
use super::Chain;
use crate::{
    archive::Projection,
    block::{BlockRef, Header},
    store::{StoreError, kv::StoredBlock},
};

/// One column of the rows that a kind derives from each payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowColumn {
    Plain,
    /// An old orphan keeps it when its payload is dropped. A [`RecordFilter`] reads orphans, so the
    /// columns that it needs must be of this sort.
    KeptForOrphans,
    /// It only saves reading the payload. Compaction deletes it, and older blocks may never have had it.
    Optional,
}

/// A kind of chain. Each method's default is the behaviour for payloads that are not understood.
///
/// Rows and index keys are stored, so once a kind is released, what it derives must not change.
pub trait ChainKind: Sync {
    /// Returns the protobuf type of the payloads, by which a chain's kind is recognized.
    fn payload_type(&self) -> &'static str;

    /// Lists the row columns, of which there may be 31. A column's position in the list is its
    /// number in the store.
    fn columns(&self) -> &'static [RowColumn] {
        &[]
    }

    /// Derives a block's rows, uncompressed, with one entry for each column. An empty entry is not
    /// stored. This cannot fail, because a payload that does not decode is stored too. Its rows
    /// must then record the failure.
    fn derive_rows(&self, _payload: Bytes) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Blanks out the bytes of a payload that can be computed from its other bytes, and returns whether
    /// there are any. It must leave all that filters and views read as it is.
    fn strip(&self, _payload: &mut [u8]) -> bool {
        false
    }

    /// Undoes [`strip`](Self::strip). A payload for which that fails is never stored stripped.
    fn restore(&self, _payload: &mut [u8]) {}

    /// Returns how many fields the index has, which may be up to 32. With none, no index is built.
    fn index_fields(&self) -> u8 {
        0
    }

    /// Returns, for each field of the index, the hashes of a stored block's values in that field.
    /// It blocks the thread.
    fn index_keys(&self, _chain: &Chain, _id: &BlockRef) -> Result<Vec<Vec<u64>>, RowsError> {
        Ok(Vec::new())
    }

    /// Returns the columns that [`hash_keys`](Self::hash_keys) reads, or `None` if chains of this
    /// kind have no hash index.
    fn hash_columns(&self) -> Option<Projection> {
        None
    }

    /// Returns the keys of a stored block's own hash and of its transactions' hashes. It blocks the
    /// thread.
    fn hash_keys(&self, _chain: &Chain, _id: &BlockRef) -> Result<Vec<HashKey>, StoreError> {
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

    /// Describes the records, such as logs, that are served as JSON chain streams.
    fn record_stream(&self) -> Option<RecordStream> {
        None
    }

    /// Checks a payload against its header, for `verify`. The error says what is wrong.
    fn check(&self, _header: &Header, _payload: &Bytes) -> Result<(), String> {
        Ok(())
    }

    /// Lists the checks that [`prove`](Self::prove) makes.
    fn checks(&self) -> &'static [&'static str] {
        &[]
    }

    /// Checks that a payload is that of this block, and that it matches the hashes that it holds.
    fn prove(&self, _id: &BlockRef, _payload: Bytes, _chain_id: Option<u64>) -> Proof {
        Proof::default()
    }

    /// Extracts the header from a payload, for a source that sends nothing but the payload.
    fn header_of(&self, _payload: &[u8]) -> Option<Header> {
        None
    }

    /// Builds a payload that holds only the header's fields. It is sent to undo an orphan whose own
    /// payload was dropped.
    fn bare_payload(&self, _header: &Header) -> Bytes {
        Bytes::new()
    }

    /// Returns the features that Firehose's `Info` lists for blocks like this one. It blocks the
    /// thread.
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

/// The kinds that a node understands. The first one compiles the filters for a chain that has no
/// payload type yet.
#[derive(Clone, Copy)]
pub struct Kinds(pub &'static [&'static dyn ChainKind]);

impl Kinds {
    /// Returns the kind for this payload type, or the opaque kind if none matches.
    pub fn of(self, payload_type: Option<&str>) -> &'static dyn ChainKind {
        self.find(payload_type).unwrap_or(&Opaque)
    }

    fn find(self, payload_type: Option<&str>) -> Option<&'static dyn ChainKind> {
        self.0.iter().copied().find(|kind| Some(kind.payload_type()) == payload_type)
    }

    /// Builds the error for a filter on a chain whose kind is not among these.
    fn refusal(self) -> RowsError {
        RowsError::WrongKind(Vec::from_iter(self.0.iter().map(|it| it.payload_type())).join(" or "))
    }
}

impl Chain {
    /// Returns the kinds that this node understands.
    pub fn kinds(&self) -> Kinds {
        self.shared.kinds
    }

    /// Returns the chain's kind, which is opaque until a source has declared its payload type.
    pub fn kind(&self) -> &'static dyn ChainKind {
        self.kinds().of(self.state.borrow().record.payload_type.as_deref())
    }

    /// Returns the kind that compiles a request's filters. A client may connect before the payload
    /// type is known, and then the node's first kind is assumed.
    pub fn filterable_kind(&self) -> Result<&'static dyn ChainKind, RowsError> {
        let kinds = self.kinds();
        let kind = match self.state.borrow().record.payload_type.as_deref() {
            None => kinds.0.first().copied(),
            payload_type => kinds.find(payload_type),
        };
        kind.ok_or_else(|| kinds.refusal())
    }

    /// Returns the numbers of the chain's row columns.
    pub fn row_columns(&self) -> std::ops::Range<u8> {
        0..self.kind().columns().len() as u8
    }

    /// Whether a block may lack its rows in this column although its payload gives some.
    pub fn is_optional(&self, column: u8) -> bool {
        self.kind().columns().get(usize::from(column)) == Some(&RowColumn::Optional)
    }

    /// Whether the chain's sealed segments get an index.
    pub fn has_index(&self) -> bool {
        self.kind().index_fields() > 0
    }
}
