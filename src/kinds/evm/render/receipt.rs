//! Writes receipts.

use alloy_primitives::Address;

use super::{
    Block,
    log::Log,
    logs,
    object::{self, list, object},
    transaction::{index_in, recipient},
};
use crate::kinds::evm::{extras::name, pb, rows::creates_contract};

/// Returns the address of the contract that a transaction creates, or nothing.
fn created(trace: &pb::TransactionTrace) -> Vec<u8> {
    match Address::try_from(&trace.from[..]) {
        Ok(sender) if trace.to.is_empty() => sender.create(trace.nonce).to_vec(),
        _ if creates_contract(trace) => trace.to.to_vec(),
        _ => Vec::new(),
    }
}

impl Block {
    pub fn write_receipts(&self, out: &mut Vec<u8>) {
        self.reserve(out);
        let mut all = Vec::from_iter((0..self.body.transaction_traces.len()).map(Ok));
        if !self.body.omitted_receipts.is_empty() {
            all.extend(self.body.omitted_receipts.iter().map(Err));
            all.sort_by_cached_key(|it| {
                it.map_or_else(|json| index_in(json), |at| Some(self.index_of(at)))
            });
        }
        list(out, all, |out, receipt| match receipt {
            Ok(position) => self.write_receipt(out, position),
            Err(json) => object::stored(out, json),
        });
    }

    pub fn write_receipt(&self, out: &mut Vec<u8>, position: usize) {
        let trace = &self.body.transaction_traces[position];
        let absent = pb::TransactionReceipt::default();
        let receipt = trace.receipt.as_ref().unwrap_or(&absent);
        object(out, &receipt.extras, |fields| {
            fields.data("blockHash", &self.header.hash);
            fields.number("blockNumber", self.number());
            fields.data("transactionHash", &trace.hash);
            fields.number(name::TRANSACTION_INDEX, self.index_of(position));
            fields.number(name::TYPE, u64::from(trace.r#type));
            fields.data(name::FROM, &trace.from);
            fields.address(name::TO, recipient(trace));
            fields.address(name::CONTRACT_ADDRESS, &created(trace));
            fields.any_data("root", &receipt.state_root);
            let status = match trace.status() {
                pb::TransactionTraceStatus::Unknown => None,
                status => Some(u64::from(status == pb::TransactionTraceStatus::Succeeded)),
            };
            fields.number("status", status);
            fields.number("gasUsed", trace.gas_used);
            fields.number(name::CUMULATIVE_GAS_USED, receipt.cumulative_gas_used);
            fields.amount(name::EFFECTIVE_GAS_PRICE, &trace.gas_price);
            fields.number("blobGasUsed", receipt.blob_gas_used);
            fields.any_amount("blobGasPrice", &receipt.blob_gas_price);
            fields.any_data("logsBloom", &receipt.logs_bloom);
            fields.with("logs", |out| {
                list(
                    out,
                    logs(trace).iter().zip(self.logs_before[position]..),
                    |out, (log, index)| {
                        let log = Log {
                            address: &log.address,
                            topics: &log.topics,
                            data: &log.data,
                            block_hash: &self.header.hash,
                            block_number: self.number(),
                            seconds: self.seconds(),
                            transaction_hash: &trace.hash,
                            transaction_index: self.index_of(position),
                            index: index.into(),
                            extras: &log.extras,
                        };
                        log.write(out, super::Removed::No);
                    },
                );
            });
        });
    }
}
