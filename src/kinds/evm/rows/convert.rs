//! Converts Firehose's headers, transactions and receipts to DNA's. JavaScript clients throw on a
//! missing sub-message, so the ones that they require are written even when they are zero.

use prost::Message;

use crate::kinds::evm::{
    extras::{Extras, name},
    limbs::{self, Malformed, amount, gas, optional_word, price, word},
    pb, v2,
};

const BLOOM_LEN: usize = 256;
/// The transaction types whose signature covers a chain id, and whose `v` is the parity itself.
const TYPED: std::ops::RangeInclusive<u32> = 1..=4;

pub fn header(block: &pb::Block) -> Result<v2::BlockHeader, Malformed> {
    let header = block.header.as_ref().ok_or_else(|| Malformed("it has no header".to_owned()))?;
    let hash = if block.hash.is_empty() { &header.hash } else { &block.hash };
    Ok(v2::BlockHeader {
        block_number: block.number.max(header.number),
        block_hash: Some(word(hash)?),
        parent_block_hash: Some(word(&header.parent_hash)?),
        uncles_hash: Some(word(&header.uncle_hash)?),
        miner: Some(limbs::address(&header.coinbase)?),
        state_root: Some(word(&header.state_root)?),
        transactions_root: Some(word(&header.transactions_root)?),
        receipts_root: Some(word(&header.receipt_root)?),
        logs_bloom: Some(bloom(&header.logs_bloom)),
        difficulty: Some(amount(header.difficulty.as_ref())?),
        gas_limit: Some(gas(header.gas_limit)),
        gas_used: Some(gas(header.gas_used)),
        timestamp: Some(header.timestamp.unwrap_or_default()),
        extra_data: header.extra_data.clone(),
        mix_hash: optional_word(&header.mix_hash)?,
        nonce: Some(header.nonce),
        base_fee_per_gas: price(header.base_fee_per_gas.as_ref())?,
        withdrawals_root: optional_word(&header.withdrawals_root)?,
        total_difficulty: header
            .total_difficulty
            .as_ref()
            .map(|total| amount(Some(total)))
            .transpose()?,
        blob_gas_used: header.blob_gas_used.map(gas),
        excess_blob_gas: header.excess_blob_gas.map(gas),
        parent_beacon_block_root: optional_word(
            header.parent_beacon_root.as_deref().unwrap_or_default(),
        )?,
        requests_hash: optional_word(header.requests_hash.as_deref().unwrap_or_default())?,
    })
}

fn bloom(bytes: &bytes::Bytes) -> v2::Bloom {
    v2::Bloom {
        value: if bytes.is_empty() {
            bytes::Bytes::from_static(&[0; BLOOM_LEN])
        } else {
            bytes.clone()
        },
    }
}

/// Returns a transaction's recipient, or `None` if it creates a contract. An extended block gives
/// the new contract as `to`, so that field alone does not tell.
pub fn recipient(trace: &pb::TransactionTrace) -> Result<Option<v2::Address>, Malformed> {
    (!creates_contract(trace)).then(|| limbs::address(&trace.to)).transpose()
}

pub fn creates_contract(trace: &pb::TransactionTrace) -> bool {
    let root = trace.calls.first().and_then(|call| pb::CallTarget::decode(call.clone()).ok());
    trace.to.is_empty() || root.is_some_and(|root| root.call_type() == pb::CallType::Create)
}

/// Returns whether a transaction succeeded or reverted. Receipts from before Byzantium have no
/// status, and count as successes.
pub fn status(trace: &pb::TransactionTrace) -> v2::TransactionStatus {
    use pb::TransactionTraceStatus::{Failed, Reverted};
    match trace.status() {
        Failed | Reverted => v2::TransactionStatus::Reverted,
        _ => v2::TransactionStatus::Succeeded,
    }
}

pub fn is_typed(trace: &pb::TransactionTrace) -> bool {
    TYPED.contains(&trace.r#type)
}

/// Returns the index that clients get for the transaction at this position in its block. A node
/// may have given another.
pub fn transaction_index(position: u32, trace: &pb::TransactionTrace) -> u32 {
    trace.extras.number(name::TRANSACTION_INDEX).unwrap_or(position)
}

/// Converts a transaction, except for its sender, recipient and input, which the caller adds.
pub fn transaction(
    position: u32,
    trace: &pb::TransactionTrace,
) -> Result<v2::Transaction, Malformed> {
    let v = limbs::pad(&trace.v).ok().map(u64::from_be_bytes);
    // EIP-155 folds the chain id into a legacy transaction's `v`.
    let (y_parity, chain_id) = match v {
        Some(v @ (0 | 1)) => (Some(v == 1), None),
        Some(v @ (27 | 28)) => (Some(v == 28), None),
        Some(v @ 35..) => (Some(v % 2 == 0), Some((v - 35) / 2)),
        _ => (None, None),
    };
    let signature = (!trace.r.is_empty() || !trace.s.is_empty()).then(|| {
        let [r, s, v] = [&trace.r, &trace.s, &trace.v].map(|part| limbs::u256(part).map(Some));
        Ok::<_, Malformed>(v2::Signature { r: r?, s: s?, v: v?, y_parity })
    });
    let access = |tuple: &pb::AccessTuple| {
        let storage_keys =
            tuple.storage_keys.iter().map(|key| word(key)).collect::<Result<_, _>>()?;
        Ok(v2::AccessListItem { address: Some(limbs::address(&tuple.address)?), storage_keys })
    };
    // A fee cap of zero is left out of the payload, but these types always have one.
    let cap = |fee: &Option<pb::BigInt>| {
        let always = (is_typed(trace) && trace.r#type >= 2).then(|| gas(0));
        price(fee.as_ref()).map(|fee| fee.or(always))
    };
    Ok(v2::Transaction {
        transaction_index: transaction_index(position, trace),
        transaction_hash: Some(word(&trace.hash)?),
        nonce: trace.nonce,
        value: Some(amount(trace.value.as_ref())?),
        gas_price: Some(price(trace.gas_price.as_ref())?.unwrap_or_default()),
        gas: Some(gas(trace.gas_limit)),
        max_fee_per_gas: cap(&trace.max_fee_per_gas)?,
        max_priority_fee_per_gas: cap(&trace.max_priority_fee_per_gas)?,
        signature: signature.transpose()?,
        chain_id: trace.extras.number(name::CHAIN_ID).filter(|id| *id > 0).or(chain_id),
        access_list: trace.access_list.iter().map(access).collect::<Result<_, Malformed>>()?,
        transaction_type: trace.r#type.into(),
        max_fee_per_blob_gas: price(trace.blob_gas_fee_cap.as_ref())?,
        blob_versioned_hashes: trace
            .blob_hashes
            .iter()
            .map(|hash| word(hash))
            .collect::<Result<_, _>>()?,
        transaction_status: status(trace).into(),
        ..v2::Transaction::default()
    })
}

pub fn receipt(
    transaction: &v2::Transaction,
    trace: &pb::TransactionTrace,
    to: Option<v2::Address>,
) -> Result<v2::TransactionReceipt, Malformed> {
    let absent = pb::TransactionReceipt::default();
    let receipt = trace.receipt.as_ref().unwrap_or(&absent);
    let contract_address = match to {
        Some(_) => None,
        None => Some(alloy_primitives::Address::new(limbs::pad(&trace.from)?).create(trace.nonce)),
    };
    // If the payload names the contract, that address is used, because not every chain derives it
    // from the sender and the nonce.
    let named = |derived: alloy_primitives::Address| {
        limbs::address(if trace.to.is_empty() { &derived[..] } else { &trace.to })
    };
    // An address that the node gave wins over the derived one, even if it is `null`.
    let given = |name, derived| match receipt.extras.has(name) {
        true => receipt.extras.bytes(name).and_then(|bytes| limbs::address(&bytes).ok()),
        false => derived,
    };
    let to = given(name::TO, to);
    let contract_address = given(name::CONTRACT_ADDRESS, contract_address.map(named).transpose()?);
    let index = receipt.extras.number(name::TRANSACTION_INDEX);
    Ok(v2::TransactionReceipt {
        filter_ids: Vec::new(),
        transaction_index: index.unwrap_or(transaction.transaction_index),
        transaction_hash: transaction.transaction_hash,
        cumulative_gas_used: Some(gas(receipt.cumulative_gas_used)),
        gas_used: Some(gas(trace.gas_used)),
        effective_gas_price: transaction.gas_price,
        from: given(name::FROM, None).or(Some(limbs::address(&trace.from)?)),
        to,
        // Hedera repeats the callee here.
        contract_address: contract_address.filter(|created| Some(*created) != to),
        logs_bloom: Some(bloom(&receipt.logs_bloom)),
        transaction_type: receipt.extras.number(name::TYPE).unwrap_or(transaction.transaction_type),
        blob_gas_used: receipt.blob_gas_used.map(gas),
        blob_gas_price: price(receipt.blob_gas_price.as_ref())?,
        transaction_status: transaction.transaction_status,
    })
}
