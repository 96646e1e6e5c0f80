//! Reads receipts and their logs.

use bytes::Bytes;

use super::json::{self, ADDRESS, ANY, Arena, Document, Json, Reader, WORD};
use crate::kinds::evm::{
    extras::{self, name},
    pb,
};

/// The most topics that a log can have.
const MAX_TOPICS: usize = 4;

/// A receipt that has yet to be joined with its transaction. A field that is `None` was absent,
/// and an empty address was `null`.
#[derive(Default)]
pub struct Receipt {
    pub(super) own: pb::TransactionReceipt,
    pub(super) transaction_hash: Bytes,
    pub(super) block_hash: Option<Bytes>,
    pub(super) block_number: Option<u64>,
    pub(super) index: Option<u32>,
    pub(super) r#type: Option<u32>,
    pub(super) from: Option<Bytes>,
    pub(super) to: Option<Bytes>,
    pub(super) contract_address: Option<Bytes>,
    pub(super) status: pb::TransactionTraceStatus,
    pub(super) gas_used: u64,
    pub(super) gas_price: Option<pb::BigInt>,
    /// The indexes that the node gave for each log.
    pub(super) log_indexes: Vec<LogIndexes>,
    /// The receipt as the node wrote it.
    pub(super) source: Option<Document>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct LogIndexes {
    pub log: Option<u32>,
    pub transaction: Option<u32>,
}

impl Receipt {
    /// Reads an answer that is one receipt or a list of them. A `null` in the list is left out.
    pub fn parse(answer: Json) -> Vec<Self> {
        let mut arena = Arena::for_answer(answer);
        let objects = answer.items().chain([answer]).filter(|item| item.is_object());
        let mut all = Vec::with_capacity(objects.clone().count());
        all.extend(objects.map(|given| Self::read(&mut arena, given)));
        all
    }

    pub fn transaction_hash(&self) -> &Bytes {
        &self.transaction_hash
    }

    fn read(arena: &mut Arena, given: Json) -> Self {
        let mut receipt = Self { source: Some(given.to_document()), ..Self::default() };
        let own = &mut receipt.own;
        let mut reader = Reader::new(arena);
        for field in json::fields(given) {
            match field.name {
                "blockNumber" => receipt.block_number = json::number(field.value),
                "transactionHash" => receipt.transaction_hash = reader.data(field, WORD),
                "blockHash" => receipt.block_hash = reader.bytes(field, ANY),
                "transactionIndex" => receipt.index = reader.small(field),
                "type" => receipt.r#type = reader.small(field),
                "from" => receipt.from = reader.bytes(field, ADDRESS),
                "to" => receipt.to = Some(reader.data(field, ADDRESS)),
                "contractAddress" => receipt.contract_address = Some(reader.data(field, ADDRESS)),
                "status" => {
                    let status =
                        field.value.as_bool().map(u64::from).or_else(|| reader.number(field));
                    receipt.status = match status {
                        None => pb::TransactionTraceStatus::Unknown,
                        Some(0) => pb::TransactionTraceStatus::Failed,
                        Some(_) => pb::TransactionTraceStatus::Succeeded,
                    };
                    if let Some(odd @ 2..) = status {
                        extras::put_number(&mut reader.extras, field.name, odd);
                    }
                }
                "gasUsed" => receipt.gas_used = reader.number(field).unwrap_or_default(),
                "effectiveGasPrice" => receipt.gas_price = reader.big(field),
                "root" => own.state_root = reader.data(field, ANY),
                "cumulativeGasUsed" => {
                    own.cumulative_gas_used = reader.number(field).unwrap_or_default()
                }
                "logsBloom" => own.logs_bloom = reader.data(field, ANY),
                "blobGasUsed" => own.blob_gas_used = reader.number(field),
                "blobGasPrice" => own.blob_gas_price = reader.big(field),
                "logs" => {
                    let logs = reader.with(field, |arena, logs| {
                        Some(json::items(logs)?.map(|it| log(arena, it)).unzip())
                    });
                    (own.logs, receipt.log_indexes) = logs.unwrap_or_default();
                }
                _ => reader.keep(field),
            }
        }
        own.extras = reader.extras;
        let is_absent = [receipt.gas_price.is_none(), own.cumulative_gas_used == 0];
        for (name, is_absent) in
            [name::EFFECTIVE_GAS_PRICE, name::CUMULATIVE_GAS_USED].iter().zip(is_absent)
        {
            if is_absent && given.get(name).is_null() {
                extras::put_absent(&mut own.extras, name);
            }
        }
        receipt
    }
}

fn log(arena: &mut Arena, given: Json) -> (pb::Log, LogIndexes) {
    let mut log = pb::Log::default();
    let mut indexes = LogIndexes::default();
    let mut reader = Reader::new(arena);
    for field in json::fields(given) {
        match field.name {
            "blockHash" | "blockNumber" | "blockTimestamp" | "transactionHash" | "removed" => {}
            "address" => log.address = reader.data(field, ADDRESS),
            "data" => log.data = reader.data(field, ANY),
            "logIndex" => indexes.log = reader.small(field),
            "transactionIndex" => indexes.transaction = reader.small(field),
            "topics" => {
                let topics = reader.with(field, |arena, list| arena.each_hex(list, WORD));
                log.topics = topics.unwrap_or_default();
                if log.topics.len() > MAX_TOPICS {
                    log.topics.truncate(MAX_TOPICS);
                    reader.keep(field);
                }
            }
            _ => reader.keep(field),
        }
    }
    log.extras = reader.extras;
    (log, indexes)
}
