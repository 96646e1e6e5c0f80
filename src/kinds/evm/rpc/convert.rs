//! Joins a block and its receipts into an `sf.ethereum.type.v2.Block` of base detail.

use std::collections::HashMap;

use bytes::Bytes;

use super::json::{Access, Authorization, Block, Hex, Quantity, Receipt, Transaction, Withdrawal};
use crate::kinds::evm::pb;

const VERSION: i32 = 3;
const GAS_PER_BLOB: u64 = 1 << 17;

/// Builds the block, and fails with the reason if the receipts are not this block's. A pending
/// block has no hash to check them against, and may lack some of them.
pub fn block(
    mut block: Block,
    receipts: Vec<Receipt>,
    uncles: &[Block<Hex>],
    is_pending: bool,
) -> Result<pb::Block, String> {
    let number = block.number.0;
    if !is_pending && receipts.iter().any(|receipt| receipt.block_hash != block.hash) {
        return Err(format!("the receipts given for block {number} are of another block"));
    }
    let order: Vec<_> = receipts.iter().map(|receipt| receipt.transaction_hash.clone()).collect();
    let mut receipts: HashMap<_, _> = order.iter().zip(receipts).collect();

    let mut traces = Vec::new();
    let mut counters = Counters::default();
    for transaction in block.transactions.take().unwrap_or_default() {
        let receipt = receipts.remove(&transaction.hash).or(is_pending.then(Receipt::default));
        let missing =
            || format!("transaction {} of block {number} has no receipt", transaction.hash);
        let receipt = receipt.ok_or_else(missing)?;
        traces.push(trace(transaction, receipt, &mut counters));
    }
    // Some chains give a receipt, with logs, for a system transaction that the block does not list.
    for receipt in order.iter().filter(|_| !is_pending).filter_map(|hash| receipts.remove(hash)) {
        let hash = receipt.transaction_hash.clone();
        let from = receipt.from.clone();
        let to = receipt.to.clone();
        traces.push(trace(
            Transaction { hash, from, to, ..Default::default() },
            receipt,
            &mut counters,
        ));
    }

    let header = header(&block);
    Ok(pb::Block {
        ver: VERSION,
        hash: header.hash.clone(),
        number,
        size: count(block.size),
        header: Some(header),
        uncles: uncles.iter().map(self::header).collect(),
        transaction_traces: traces,
        detail_level: pb::block::DetailLevel::DetaillevelBase.into(),
        withdrawals: all(block.withdrawals, withdrawal),
    })
}

fn header<T>(block: &Block<T>) -> pb::BlockHeader {
    let seconds = i64::try_from(block.timestamp.0).unwrap_or(i64::MAX);
    pb::BlockHeader {
        parent_hash: block.parent_hash.0.clone(),
        uncle_hash: bytes(&block.sha3_uncles),
        coinbase: bytes(&block.miner),
        state_root: bytes(&block.state_root),
        transactions_root: bytes(&block.transactions_root),
        receipt_root: bytes(&block.receipts_root),
        logs_bloom: bytes(&block.logs_bloom),
        difficulty: big(&block.difficulty),
        number: block.number.0,
        gas_limit: count(block.gas_limit),
        gas_used: count(block.gas_used),
        timestamp: Some(prost_types::Timestamp { seconds, nanos: 0 }),
        extra_data: bytes(&block.extra_data),
        mix_hash: bytes(&block.mix_hash),
        nonce: count(block.nonce),
        hash: block.hash.clone().map_or(Bytes::from_static(&[0; 32]), |hash| hash.0),
        total_difficulty: big(&block.total_difficulty),
        base_fee_per_gas: big(&block.base_fee_per_gas),
        withdrawals_root: bytes(&block.withdrawals_root),
        blob_gas_used: block.blob_gas_used.map(|gas| gas.0),
        excess_blob_gas: block.excess_blob_gas.map(|gas| gas.0),
        parent_beacon_root: block.parent_beacon_block_root.clone().map(|root| root.0),
        requests_hash: block.requests_hash.clone().map(|hash| hash.0),
    }
}

/// The counts that carry over from one transaction of a block to the next.
#[derive(Default)]
struct Counters {
    transactions: u32,
    logs: u32,
    ordinal: u64,
}

impl Counters {
    fn next_ordinal(&mut self) -> u64 {
        self.ordinal += 1;
        self.ordinal
    }
}

fn trace(given: Transaction, receipt: Receipt, counters: &mut Counters) -> pb::TransactionTrace {
    let index = counters.transactions;
    let begin_ordinal = counters.next_ordinal();
    counters.transactions += 1;
    let mut logs = Vec::new();
    for (index, log) in (0..).zip(receipt.logs.unwrap_or_default()) {
        logs.push(pb::Log {
            address: log.address.0,
            topics: all(log.topics, |topic| topic.0),
            data: bytes(&log.data),
            index,
            block_index: log.log_index.map_or(counters.logs, |index| index.0 as u32),
            ordinal: counters.next_ordinal(),
        });
        counters.logs += 1;
    }
    let status = match receipt.status {
        None => pb::TransactionTraceStatus::Unknown,
        Some(Quantity(0)) => pb::TransactionTraceStatus::Failed,
        Some(_) => pb::TransactionTraceStatus::Succeeded,
    };
    let blob_hashes = all(given.blob_versioned_hashes, |hash| hash.0);
    pb::TransactionTrace {
        to: bytes(&given.to),
        nonce: low_bits(&given.nonce.unwrap_or_default()),
        // The receipt's price is what was paid. Not every node gives that in the transaction.
        gas_price: big(&receipt.effective_gas_price.or(given.gas_price)),
        gas_limit: low_bits(&given.gas.unwrap_or_default()),
        value: big(&given.value),
        input: bytes(&given.input),
        v: given.v.or(given.y_parity).unwrap_or_default().significant(),
        r: given.r.as_ref().map(word).unwrap_or_default(),
        s: given.s.as_ref().map(word).unwrap_or_default(),
        gas_used: count(receipt.gas_used),
        max_fee_per_gas: big(&given.max_fee_per_gas),
        r#type: count(given.r#type.or(receipt.r#type)) as u32,
        max_priority_fee_per_gas: big(&given.max_priority_fee_per_gas),
        access_list: all(given.access_list, access),
        index,
        hash: given.hash.0,
        from: bytes(&given.from),
        begin_ordinal,
        end_ordinal: counters.next_ordinal(),
        status: status.into(),
        receipt: Some(pb::TransactionReceipt {
            state_root: bytes(&receipt.root),
            cumulative_gas_used: count(receipt.cumulative_gas_used),
            logs_bloom: bytes(&receipt.logs_bloom),
            logs,
            blob_gas_used: receipt.blob_gas_used.map(|gas| gas.0),
            blob_gas_price: big(&receipt.blob_gas_price),
        }),
        calls: Vec::new(),
        blob_gas: Some(blob_hashes.len() as u64 * GAS_PER_BLOB).filter(|gas| *gas > 0),
        blob_gas_fee_cap: big(&given.max_fee_per_blob_gas),
        blob_hashes,
        set_code_authorizations: all(given.authorization_list, authorization),
    }
}

fn access(given: Access) -> pb::AccessTuple {
    pb::AccessTuple { address: given.address.0, storage_keys: all(given.storage_keys, |key| key.0) }
}

fn authorization(given: Authorization) -> pb::SetCodeAuthorization {
    pb::SetCodeAuthorization {
        chain_id: given.chain_id.significant(),
        nonce: low_bits(&given.nonce),
        v: count(given.y_parity.or(given.v)) as u32,
        r: word(&given.r),
        s: word(&given.s),
        address: given.address.0,
    }
}

fn withdrawal(given: Withdrawal) -> pb::Withdrawal {
    pb::Withdrawal {
        index: given.index.0,
        validator_index: given.validator_index.0,
        address: given.address.0,
        amount: given.amount.0,
    }
}

fn all<T, U>(list: Option<Vec<T>>, convert: impl Fn(T) -> U) -> Vec<U> {
    list.into_iter().flatten().map(convert).collect()
}

fn bytes(value: &Option<Hex>) -> Bytes {
    value.clone().unwrap_or_default().0
}

fn count(value: Option<Quantity>) -> u64 {
    value.unwrap_or_default().0
}

fn big(value: &Option<Hex>) -> Option<pb::BigInt> {
    value.as_ref().map(|value| pb::BigInt { bytes: value.significant() })
}

/// Returns the lowest 64 bits of a quantity, which is all that Firehose's field can hold.
fn low_bits(value: &Hex) -> u64 {
    value.0.iter().fold(0, |low, byte| low << 8 | u64::from(*byte))
}

/// Pads a signature's `r` or `s` to 32 bytes, because JSON-RPC leaves out leading zeros.
fn word(value: &Hex) -> Bytes {
    [&vec![0; 32usize.saturating_sub(value.0.len())], &value.0[..]].concat().into()
}
