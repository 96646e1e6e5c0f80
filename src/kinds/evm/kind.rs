//! Implements [`ChainKind`] for EVM chains.

use bytes::Bytes;
use prost::Message;
use prost_types::Any;

use super::{
    PAYLOAD_TYPE, Rows,
    filter::{self, DnaRequest, Field, LogQuery, Transforms},
    pb, proof,
    rows::{self, EvmColumn, TransactionRow},
};
use crate::{
    archive::Projection,
    block::{BlockRef, Header},
    chain::{
        Chain,
        kind::{
            ChainKind, Contradiction, DnaFilters, HashKey, InvalidFilter, Proof, RecordStream,
            RowColumn, RowsError, Transform,
        },
    },
    store::{StoreError, kv::StoredBlock},
};

/// The columns, in the order of [`EvmColumn`]. An old orphan keeps its header and its logs, because
/// `accepted/logs` serves them.
const COLUMNS: [RowColumn; EvmColumn::COUNT] = [
    RowColumn::KeptForOrphans,
    RowColumn::KeptForOrphans,
    RowColumn::Plain,
    RowColumn::Plain,
    RowColumn::Optional,
];

pub struct Evm;

impl ChainKind for Evm {
    fn payload_type(&self) -> &'static str {
        PAYLOAD_TYPE
    }

    fn columns(&self) -> &'static [RowColumn] {
        &COLUMNS
    }

    fn derive_rows(&self, payload: Bytes) -> Vec<Vec<u8>> {
        rows::uncompressed(payload).into()
    }

    fn strip(&self, payload: &mut [u8]) -> bool {
        super::strip::strip(payload)
    }

    fn restore(&self, payload: &mut [u8]) {
        super::strip::restore(payload);
    }

    fn index_fields(&self) -> u8 {
        Field::INDEXED as u8
    }

    fn index_keys(&self, chain: &Chain, id: &BlockRef) -> Result<Vec<Vec<u64>>, RowsError> {
        filter::index_keys(&Rows::stored(chain, id)?)
    }

    fn hash_columns(&self) -> Option<Projection> {
        Some(rows::HEADS | rows::TRANSACTIONS)
    }

    fn hash_keys(&self, chain: &Chain, id: &BlockRef) -> Result<Vec<HashKey>, StoreError> {
        let of_transactions = Rows::stored(chain, id).and_then(|rows| {
            let key = |row: &TransactionRow| Ok(HashKey::of_transaction(&rows.intact(row.hash())?));
            rows.transactions()?.iter().map(key).collect()
        });
        let mut keys = match of_transactions {
            Err(RowsError::Store(error)) => return Err(error),
            // A payload that does not decode has no transactions to find.
            keys => keys.unwrap_or_else(|_| Vec::new()),
        };
        keys.push(HashKey::of_block(&super::hash_of(id)));
        Ok(keys)
    }

    fn compile_dna(
        &self,
        field: &str,
        filters: &[Bytes],
    ) -> Result<Box<dyn DnaFilters>, InvalidFilter> {
        Ok(Box::new(DnaRequest::compile(field, filters)?))
    }

    fn compile_transforms(&self, transforms: &[Any]) -> Result<Box<dyn Transform>, InvalidFilter> {
        let mut all = Transforms::default();
        for (index, transform) in transforms.iter().enumerate() {
            all.add(transform).map_err(|error| error.within(format!("transforms[{index}]")))?;
        }
        Ok(Box::new(all))
    }

    fn record_stream(&self) -> Option<RecordStream> {
        Some(RecordStream {
            name: "logs",
            parameters: &LogQuery::PARAMETERS,
            compile: |query| {
                Ok(Box::new(LogQuery::parse(url::form_urlencoded::parse(query.as_bytes()))?))
            },
        })
    }

    fn checks(&self) -> &'static [&'static str] {
        &proof::CHECKS
    }

    fn prove(&self, id: &BlockRef, payload: Bytes, chain_id: Option<u64>) -> Proof {
        let is_own = |header: &pb::BlockHeader| {
            header.number == id.number && header.hash == super::hash_of(id)
        };
        let cause = match pb::Block::decode(payload) {
            Ok(block) if block.header.as_ref().is_some_and(is_own) => {
                return proof::prove(&block, chain_id);
            }
            Ok(_) => "its payload is that of another block".to_owned(),
            Err(error) => format!("it does not decode: {error}"),
        };
        Proof {
            contradiction: Some(Contradiction { check: proof::HEADER_HASH, cause }),
            ..Proof::default()
        }
    }

    fn header_of(&self, payload: &[u8]) -> Option<Header> {
        super::header_of(&pb::HeaderOnlyBlock::decode(payload).ok()?.header?)
    }

    fn bare_payload(&self, header: &Header) -> Bytes {
        let bytes = |id: &BlockRef| Bytes::from(super::hash_of(id));
        let number = header.number();
        let hash = bytes(&header.id);
        let header = Some(pb::BlockHeader {
            number,
            hash: hash.clone(),
            parent_hash: bytes(&header.parent),
            timestamp: Some(header.timestamp()),
            ..Default::default()
        });
        pb::Block { number, hash, header, ..Default::default() }.encode_to_vec().into()
    }

    /// The one feature is the payload's level of detail, which says whether it has calls.
    fn block_features(
        &self,
        chain: &Chain,
        block: &StoredBlock,
    ) -> Result<Vec<String>, StoreError> {
        let decoded = pb::HeaderOnlyBlock::decode(chain.payload(block)?);
        let level = decoded.ok().map(|block| match block.detail_level() {
            pb::block::DetailLevel::DetaillevelBase => "base",
            pb::block::DetailLevel::DetaillevelExtended => "extended",
        });
        Ok(level.into_iter().map(str::to_owned).collect())
    }
}
