//! Writes blocks, uncles and the headers of `newHeads`.

use alloy_primitives::keccak256;
use alloy_trie::EMPTY_ROOT_HASH;
use bytes::Bytes;
use prost::Message;

use super::{
    Block,
    object::{Fields, list, object},
};
use crate::kinds::evm::{
    consensus::encode,
    extras::{Extras, name},
    pb,
};

/// Whether a header has a base fee. Some sources give zero for one that is absent.
pub(super) fn has_base_fee(header: &pb::BlockHeader) -> bool {
    if !encode::has_doubtful_base_fee(header) {
        return header.base_fee_per_gas.is_some();
    }
    let mut without = Vec::new();
    encode::header(&mut without, header, false);
    keccak256(without) != header.hash[..]
}

fn header_fields(fields: &mut Fields, header: &pb::BlockHeader) {
    fields.number("number", header.number);
    fields.data("hash", &header.hash);
    fields.data("parentHash", &header.parent_hash);
    for (name, bytes) in [
        ("sha3Uncles", &header.uncle_hash[..]),
        ("miner", &header.coinbase),
        ("stateRoot", &header.state_root),
        ("transactionsRoot", &header.transactions_root),
        ("receiptsRoot", &header.receipt_root),
        ("logsBloom", &header.logs_bloom),
        ("mixHash", &header.mix_hash),
        ("withdrawalsRoot", &header.withdrawals_root),
        ("parentBeaconBlockRoot", header.parent_beacon_root.as_deref().unwrap_or_default()),
        ("requestsHash", header.requests_hash.as_deref().unwrap_or_default()),
        ("blockAccessListHash", header.block_access_list_hash.as_deref().unwrap_or_default()),
    ] {
        fields.any_data(name, bytes);
    }
    fields.amount("difficulty", &header.difficulty);
    fields.number("gasLimit", header.gas_limit);
    fields.number("gasUsed", header.gas_used);
    fields.number("timestamp", header.timestamp.unwrap_or_default().seconds as u64);
    fields.data("extraData", &header.extra_data);
    fields.data("nonce", &header.nonce.to_be_bytes());
    if has_base_fee(header) {
        fields.amount("baseFeePerGas", &header.base_fee_per_gas);
    }
    fields.number("blobGasUsed", header.blob_gas_used);
    fields.number("excessBlobGas", header.excess_blob_gas);
    fields.number("slotNumber", header.slot_number);
}

/// Returns a payload's header as `newHeads` announces it, without decoding the rest.
pub fn new_head(payload: Bytes) -> Result<Vec<u8>, String> {
    let decoded = pb::HeaderOnlyBlock::decode(payload).map_err(|error| error.to_string())?;
    let header = decoded.header.ok_or("it has no header")?;
    let mut out = Vec::new();
    object(&mut out, &header.extras, |fields| header_fields(fields, &header));
    Ok(out)
}

impl Block {
    /// Appends the block, with its transactions in full or only their hashes.
    pub fn write(&self, out: &mut Vec<u8>, is_full: bool) {
        let Self { header, body, .. } = self;
        if is_full {
            self.reserve(out);
        }
        object(out, &header.extras, |fields| {
            header_fields(fields, header);
            fields.any_amount("totalDifficulty", &header.total_difficulty);
            fields.number("size", Some(body.size).filter(|size| *size > 0));
            fields.with("transactions", |out| {
                list(out, self.listing(), |out, listed| self.write_listed(out, listed, is_full));
            });
            fields.each_data(name::UNCLES, &Vec::from_iter(body.uncles.iter().map(|it| &it.hash)));
            if self.has_withdrawals() {
                fields.with("withdrawals", |out| list(out, &body.withdrawals, withdrawal));
            }
        });
    }

    /// Older tracers do not list withdrawals, and an empty list would say that there were none.
    pub(super) fn has_withdrawals(&self) -> bool {
        let root = &self.header.withdrawals_root;
        let is_op =
            self.body.transaction_traces.first().is_some_and(super::transaction::is_deposit);
        !self.body.withdrawals.is_empty()
            || !root.is_empty() && (!self.is_extended() || is_op || EMPTY_ROOT_HASH == root[..])
    }

    pub fn uncle_count(&self) -> usize {
        let hashes = self.header.extras.json(name::UNCLES);
        let hashes = hashes.and_then(|json| serde_json::from_slice::<Vec<&str>>(json).ok());
        hashes.map_or(self.body.uncles.len(), |hashes| hashes.len())
    }

    /// Appends an uncle as a block with no body. Returns false if the payload lacks its header.
    pub fn write_uncle(&self, out: &mut Vec<u8>, index: usize) -> bool {
        let uncle = self.body.uncles.get(index).filter(|uncle| !uncle.parent_hash.is_empty());
        let Some(uncle) = uncle else { return false };
        let mut encoded = Vec::new();
        encode::header(&mut encoded, uncle, has_base_fee(uncle));
        // Its size counts two empty lists, for transactions and uncles.
        let payload_length = encoded.len() + 2;
        let size = alloy_rlp::Header { list: true, payload_length }.length_with_payload();
        object(out, &uncle.extras, |fields| {
            header_fields(fields, uncle);
            fields.number("size", size as u64);
            fields.raw(name::UNCLES, "[]");
        });
        true
    }
}

fn withdrawal(out: &mut Vec<u8>, withdrawal: &pb::Withdrawal) {
    object(out, &withdrawal.extras, |fields| {
        fields.number("index", withdrawal.index);
        fields.number("validatorIndex", withdrawal.validator_index);
        fields.data("address", &withdrawal.address);
        fields.number("amount", withdrawal.amount);
    });
}
