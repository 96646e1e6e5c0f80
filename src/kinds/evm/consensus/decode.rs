//! Decodes a block from its consensus encoding, and derives what a node would add to it: hashes,
//! senders, gas, prices, indexes and bloom filters.

use alloy_primitives::{U256, keccak256};
use alloy_rlp::{Error, Result};
use bytes::Bytes;

use super::{
    blob_price, bloom,
    layout::{self, Field},
    raw::{RawBlock, RawReceipt, typed},
    rlp::Items,
    sender,
};
use crate::kinds::evm::{
    base,
    extras::{self, name},
    pb,
};

/// The extra field that holds an encoding with a part that blocklog does not know.
const UNKNOWN: &str = "rlp";

/// Decodes a header, and computes its hash.
pub fn header(encoded: &Bytes) -> Result<pb::BlockHeader> {
    let mut fields = Items(encoded).list()?;
    let fields = &mut fields;
    let bytes = |fields: &mut Items| Ok(encoded.slice_ref(fields.bytes()?));
    let big = |fields: &mut Items| bytes(fields).map(|bytes| pb::BigInt { bytes });
    let mut header = pb::BlockHeader {
        hash: keccak256(encoded).to_vec().into(),
        parent_hash: bytes(fields)?,
        uncle_hash: bytes(fields)?,
        coinbase: bytes(fields)?,
        state_root: bytes(fields)?,
        transactions_root: bytes(fields)?,
        receipt_root: bytes(fields)?,
        logs_bloom: bytes(fields)?,
        difficulty: Some(big(fields)?),
        number: fields.number()?,
        gas_limit: fields.number()?,
        gas_used: fields.number()?,
        timestamp: Some(base::time(fields.number()?)),
        extra_data: bytes(fields)?,
        mix_hash: bytes(fields)?,
        nonce: u64::from_be_bytes(fields.bytes()?.try_into().map_err(|_| Error::UnexpectedLength)?),
        base_fee_per_gas: fields.optional(big)?,
        withdrawals_root: fields.optional(bytes)?.unwrap_or_default(),
        blob_gas_used: fields.optional(Items::number)?,
        excess_blob_gas: fields.optional(Items::number)?,
        parent_beacon_root: fields.optional(bytes)?,
        requests_hash: fields.optional(bytes)?,
        block_access_list_hash: fields.optional(bytes)?,
        slot_number: fields.optional(Items::number)?,
        ..Default::default()
    };
    if !fields.is_empty() {
        extras::put_bytes(&mut header.extras, UNKNOWN, encoded);
    }
    Ok(header)
}

/// Whether a decoded block has a header field or a type of transaction that blocklog does not know.
pub fn has_unknown_parts(block: &pb::Block) -> bool {
    block.header.as_ref().is_some_and(|header| !header.extras.is_empty())
        || block.transaction_traces.iter().any(|trace| !layout::SIGNED.contains(&trace.r#type))
}

impl RawBlock<'_> {
    /// Builds the block that a node would give. `header_len` is the length of the header's encoding.
    pub fn decode(
        &self,
        header: pb::BlockHeader,
        header_len: usize,
        chain_id: Option<u64>,
    ) -> Result<pb::Block> {
        let base_fee = header.base_fee_per_gas.as_ref().map(wide).transpose()?;
        let mut block = pb::Block::default();
        let mut gas_before = 0;
        let mut log_count = 0;
        for (index, (encoded, given)) in (0..).zip(self.transactions.iter().zip(&self.receipts)) {
            let mut trace = transaction(&self.body.slice_ref(encoded), chain_id)?;
            let mut receipt = receipt(self.receipts_buffer, given, &mut log_count)?;
            trace.index = index;
            trace.gas_used = given.cumulative_gas.saturating_sub(gas_before);
            gas_before = given.cumulative_gas;
            trace.set_status(match given.outcome {
                [] => pb::TransactionTraceStatus::Failed,
                [_] => pb::TransactionTraceStatus::Succeeded,
                _ => pb::TransactionTraceStatus::Unknown,
            });
            if let (Some(cap), Some(tip)) =
                (&trace.max_fee_per_gas, &trace.max_priority_fee_per_gas)
            {
                let offered = base_fee.unwrap_or_default().saturating_add(wide(tip)?);
                trace.gas_price = Some(base::big(offered.min(wide(cap)?)));
            }
            receipt.blob_gas_used = base::blob_gas(&trace);
            receipt.blob_gas_price =
                receipt.blob_gas_used.and_then(|_| blob_price(&header, chain_id)).map(base::big);
            trace.receipt = Some(receipt);
            block.transaction_traces.push(trace);
        }
        block.uncles =
            Items(self.uncles).list()?.each(|it| self::header(&self.body.slice_ref(it.raw()?)))?;
        for encoded in self.withdrawals.iter().flatten() {
            let mut fields = Items(encoded).list()?;
            block.withdrawals.push(pb::Withdrawal {
                index: fields.number()?,
                validator_index: fields.number()?,
                address: self.body.slice_ref(fields.bytes()?),
                amount: fields.number()?,
                extras: Vec::new(),
            });
        }
        let payload_length = header_len + Items(self.body).list()?.0.len();
        block.size = alloy_rlp::Header { list: true, payload_length }.length_with_payload() as u64;
        block.header = Some(header);
        base::complete(&mut block);
        Ok(block)
    }
}

pub fn wide(value: &pb::BigInt) -> Result<U256> {
    U256::try_from_be_slice(&value.bytes).ok_or(Error::Overflow)
}

fn transaction(encoded: &Bytes, chain_id: Option<u64>) -> Result<pb::TransactionTrace> {
    let (r#type, list) = typed(encoded);
    let hash = keccak256(encoded).to_vec().into();
    let mut trace = pb::TransactionTrace { r#type: r#type.into(), hash, ..Default::default() };
    let Some(layout) =
        layout::fields(trace.r#type).filter(|_| layout::SIGNED.contains(&trace.r#type))
    else {
        extras::put_bytes(&mut trace.extras, UNKNOWN, encoded);
        return Ok(trace);
    };
    let bytes = |fields: &mut Items| Ok(encoded.slice_ref(fields.bytes()?));
    let big = |fields: &mut Items| bytes(fields).map(|bytes| Some(pb::BigInt { bytes }));
    let fields = &mut Items(list).list()?;
    for field in layout {
        match field {
            Field::ChainId => {
                let own = fields.number()?;
                if Some(own) != chain_id {
                    extras::put_number(&mut trace.extras, name::CHAIN_ID, own);
                }
            }
            Field::Nonce => trace.nonce = fields.number()?,
            Field::GasPrice => trace.gas_price = big(fields)?,
            Field::PriorityFee => trace.max_priority_fee_per_gas = big(fields)?,
            Field::FeeCap => trace.max_fee_per_gas = big(fields)?,
            Field::Gas => trace.gas_limit = fields.number()?,
            Field::To => trace.to = bytes(fields)?,
            Field::Value => trace.value = big(fields)?,
            Field::Input => trace.input = bytes(fields)?,
            Field::BlobFeeCap => trace.blob_gas_fee_cap = big(fields)?,
            Field::BlobHashes => trace.blob_hashes = fields.list()?.each(bytes)?,
            Field::AccessList => {
                trace.access_list = fields.list()?.each(|tuples| {
                    let tuple = &mut tuples.list()?;
                    Ok(pb::AccessTuple {
                        address: bytes(tuple)?,
                        storage_keys: tuple.list()?.each(bytes)?,
                    })
                })?;
            }
            Field::Authorizations => {
                trace.set_code_authorizations = fields.list()?.each(|all| {
                    let fields = &mut all.list()?;
                    Ok(pb::SetCodeAuthorization {
                        chain_id: bytes(fields)?,
                        address: bytes(fields)?,
                        nonce: fields.number()?,
                        v: fields.number()?.try_into().map_err(|_| Error::Overflow)?,
                        r: base::word(bytes(fields)?),
                        s: base::word(bytes(fields)?),
                        ..Default::default()
                    })
                })?;
            }
            Field::V | Field::Parity => trace.v = bytes(fields)?,
            Field::R => trace.r = base::word(bytes(fields)?),
            Field::S => trace.s = base::word(bytes(fields)?),
            _ => return Err(Error::Custom("a field is not one of Ethereum's")),
        }
    }
    trace.from = sender(encoded).ok_or(Error::Custom("a signature is invalid"))?.to_vec().into();
    Ok(trace)
}

fn receipt(
    buffer: &Bytes,
    given: &RawReceipt,
    log_count: &mut u32,
) -> Result<pb::TransactionReceipt> {
    let bytes = |fields: &mut Items| Ok(buffer.slice_ref(fields.bytes()?));
    let logs = Items(given.logs).list()?.each(|logs| {
        let fields = &mut logs.list()?;
        *log_count += 1;
        Ok(pb::Log {
            address: bytes(fields)?,
            topics: fields.list()?.each(bytes)?,
            data: bytes(fields)?,
            block_index: *log_count - 1,
            ..Default::default()
        })
    })?;
    let has_root = given.outcome.len() > 1;
    Ok(pb::TransactionReceipt {
        state_root: if has_root { buffer.slice_ref(given.outcome) } else { Bytes::new() },
        cumulative_gas_used: given.cumulative_gas,
        logs_bloom: given
            .bloom
            .map_or_else(|| bloom(&logs).to_vec().into(), |it| buffer.slice_ref(it)),
        logs,
        ..Default::default()
    })
}
