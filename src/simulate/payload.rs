//! Encodes a simulated block as an `sf.ethereum.type.v2.Block`.

use alloy_primitives::{B256, Bloom, logs_bloom};
use bytes::Bytes;
use fastrand::Rng;
use prost::Message;

use super::{Profile, Slot, activity, mainnet, word};
use crate::kinds::evm::pb;

const LABEL: &str = "simulated by blocklog";
pub const GWEI: u64 = 1_000_000_000;

/// Whether a payload came from the simulator, which puts a label in each header's `extra_data`.
pub fn is_signed(payload: &[u8]) -> bool {
    let header = pb::HeaderOnlyBlock::decode(payload).ok().and_then(|block| block.header);
    header.is_some_and(|header| header.extra_data == LABEL)
}

fn demo_transactions(slot: Slot, rng: &mut Rng, base_fee: u64) -> Vec<pb::TransactionTrace> {
    let mut gas_used = 0;
    let mut log_count = 0;
    let mut transactions = Vec::new();

    for (index, call) in (0..).zip(activity::calls(slot)) {
        let gas = 21_000 + 30_000 * call.logs.len() as u64;
        gas_used += gas;
        let bloom = logs_bloom(&call.logs);
        let logs = (0..).zip(&call.logs).map(|(index, log)| pb::Log {
            address: bytes(log.address),
            topics: log.topics().iter().map(bytes).collect(),
            data: bytes(&log.data.data),
            index,
            block_index: log_count + index,
            ordinal: u64::from(log_count + index) + 1,
            extras: Vec::new(),
        });
        let logs = logs.collect();
        log_count += call.logs.len() as u32;
        let status = match call.reverted {
            true => pb::TransactionTraceStatus::Reverted,
            false => pb::TransactionTraceStatus::Succeeded,
        };
        transactions.push(pb::TransactionTrace {
            to: bytes(call.to),
            nonce: slot.number * 32 + u64::from(index),
            gas_price: Some(big(base_fee + GWEI)),
            gas_limit: 2 * gas,
            value: None,
            input: call.input.into(),
            gas_used: gas,
            index,
            hash: bytes(word(rng)),
            from: bytes(call.from),
            status: status.into(),
            receipt: Some(pb::TransactionReceipt {
                cumulative_gas_used: gas_used,
                logs_bloom: bytes(bloom),
                logs,
                ..Default::default()
            }),
            ..Default::default()
        });
    }
    transactions
}

pub fn encode(slot: Slot, profile: Profile, unix_seconds: u64) -> Vec<u8> {
    use pb::block::DetailLevel::{DetaillevelBase, DetaillevelExtended};
    let rng = &mut slot.rng("payload");
    let base_fee = rng.u64(8 * GWEI..24 * GWEI);
    let (transactions, detail_level) = match profile {
        Profile::Demo => (demo_transactions(slot, rng, base_fee), DetaillevelBase),
        Profile::Mainnet => (mainnet::transactions(slot, base_fee), DetaillevelExtended),
    };
    let gas_used = transactions.iter().map(|it| it.gas_used).sum();
    let blooms =
        transactions.iter().flat_map(|it| &it.receipt).map(|it| Bloom::from_slice(&it.logs_bloom));
    let block_bloom = blooms.fold(Bloom::ZERO, |all, own| all | own);

    let header = pb::BlockHeader {
        parent_hash: bytes(slot.parent_hash()),
        uncle_hash: bytes(B256::ZERO),
        coinbase: bytes(activity::address(3, 0)),
        state_root: bytes(word(rng)),
        transactions_root: bytes(word(rng)),
        receipt_root: bytes(word(rng)),
        logs_bloom: bytes(block_bloom),
        difficulty: Some(big(0)),
        number: slot.number,
        gas_limit: 30_000_000,
        gas_used,
        timestamp: Some(prost_types::Timestamp { seconds: unix_seconds as i64, nanos: 0 }),
        extra_data: LABEL.into(),
        mix_hash: bytes(word(rng)),
        nonce: 0,
        hash: bytes(slot.hash()),
        base_fee_per_gas: Some(big(base_fee)),
        ..Default::default()
    };
    let mut block = pb::Block {
        ver: 4,
        hash: header.hash.clone(),
        number: slot.number,
        size: 0,
        header: Some(header),
        transaction_traces: transactions,
        detail_level: detail_level.into(),
        ..Default::default()
    };
    block.size = block.encoded_len() as u64;
    block.encode_to_vec()
}

pub fn bytes(value: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(value.as_ref())
}

pub fn big(value: u64) -> pb::BigInt {
    let skip = (value.leading_zeros() as usize / 8).min(7);
    pb::BigInt { bytes: bytes(&value.to_be_bytes()[skip..]) }
}
