//! Derives a block's rows from its payload.
//!
//! Traces make up most of a block and are rarely asked for, so they get no rows and are read from the
//! payload instead. Large inputs have a column of their own, so that a scan of senders skips them.

use bytes::{BufMut, Bytes};
use prost::{Message, encoding::uint32};

use super::{
    convert,
    layout::{EvmColumn, UNDECODABLE, flag, put_field, put_sized},
};
use crate::kinds::evm::{
    extras::{Extras, name},
    filter::{Field, Value},
    limbs::{self, Malformed},
    pb, v2,
};

/// A transaction's input is left out of its row if it is longer than this.
const MAX_INLINE_INPUT: usize = 1024;
/// About how large a row is at most, apart from its data or input.
const LOG_BYTES: usize = 256;
const TRANSACTION_BYTES: usize = 768;

/// Returns a payload's rows for each [`EvmColumn`]. If the payload does not decode, the head column
/// holds the reason and the others are empty.
pub fn uncompressed(payload: Bytes) -> [Vec<u8>; EvmColumn::COUNT] {
    let block = pb::Block::decode(payload).map_err(Malformed::from);
    block.and_then(|block| parts(&block)).unwrap_or_else(|cause| {
        let mut parts = <[Vec<u8>; EvmColumn::COUNT]>::default();
        parts[0] = [&[UNDECODABLE], cause.0.as_bytes()].concat();
        parts
    })
}

/// Returns a decoded block's uncompressed rows for each [`EvmColumn`].
pub fn parts(block: &pb::Block) -> Result<[Vec<u8>; EvmColumn::COUNT], Malformed> {
    let traces = &block.transaction_traces;
    let all_logs = traces.iter().flat_map(|trace| &trace.receipt).flat_map(|it| &it.logs);
    let inputs = traces.iter().map(|trace| trace.input.len().min(MAX_INLINE_INPUT));
    let mut logs = Vec::with_capacity(all_logs.map(|log| LOG_BYTES + log.data.len()).sum());
    let mut transactions = Vec::with_capacity(inputs.map(|len| TRANSACTION_BYTES + len).sum());
    let mut callees = Vec::new();
    let mut bulky = Vec::new();
    let mut log_count = 0;
    for (index, trace) in (0..).zip(traces) {
        put_transaction(&mut transactions, index, trace)?;
        if trace.input.len() > MAX_INLINE_INPUT {
            bulky.put_u32_le(index);
            put_sized(&mut bulky, |out| out.extend_from_slice(&trace.input));
        }
        put_logs(&mut logs, &mut log_count, index, trace)?;
        for call in &trace.calls {
            let callee = limbs::address(&pb::CallTarget::decode(call.clone())?.address)?;
            callees.push(Value::new(&callee.fixed()).hash(Field::Callee));
        }
    }
    callees.sort_unstable();
    callees.dedup();

    let callees = callees.into_iter().flat_map(u64::to_le_bytes).collect();
    let mut parts = [vec![0], logs, transactions, callees, bulky];
    let masked = (0..EvmColumn::Inputs as u8).zip(&parts);
    parts[0][0] = masked.map(|(column, part)| u8::from(!part.is_empty()) << column).sum();
    let header = convert::header(block)?;
    put_sized(&mut parts[0], |out| header.encode_raw(out));
    for (index, withdrawal) in (0..).zip(&block.withdrawals) {
        put_withdrawal(&mut parts[0], index, withdrawal)?;
    }
    Ok(parts)
}

fn put_withdrawal(
    out: &mut Vec<u8>,
    withdrawal_index: u32,
    withdrawal: &pb::Withdrawal,
) -> Result<(), Malformed> {
    let address = limbs::address(&withdrawal.address)?;
    // DNA has 32 bits for the index, and a higher one becomes the highest that fits.
    let validator_index = u32::try_from(withdrawal.validator_index).unwrap_or(u32::MAX);
    let index = withdrawal.index;
    let amount = withdrawal.amount;
    out.put_u32_le(validator_index);
    put_sized(out, |out| {
        put_field(out, 5, &[&address.fixed()]);
        v2::Withdrawal { withdrawal_index, index, validator_index, amount, ..Default::default() }
            .encode_raw(out);
    });
    Ok(())
}

fn put_transaction(
    out: &mut Vec<u8>,
    index: u32,
    trace: &pb::TransactionTrace,
) -> Result<(), Malformed> {
    let from = limbs::address(&trace.from)?;
    let to = convert::recipient(trace)?;
    let mut rest = convert::transaction(index, trace)?;
    let receipt = convert::receipt(&rest, trace, to)?;
    let is_bulky = trace.input.len() > MAX_INLINE_INPUT;
    if !is_bulky {
        rest.input = trace.input.clone();
    }
    let flags = [
        (flag::CREATES, to.is_none()),
        (flag::BULKY_INPUT, is_bulky),
        (flag::NEEDS_CHAIN_ID, convert::is_typed(trace) && rest.chain_id.is_none()),
    ];
    out.put_u8(
        flags
            .into_iter()
            .filter(|(_, set)| *set)
            .fold(status_flag(trace), |all, (flag, _)| all | flag),
    );
    put_sized(out, |out| {
        put_field(out, 5, &[&from.fixed()]);
        if let Some(to) = to {
            put_field(out, 6, &[&to.fixed()]);
        }
        rest.encode_raw(out);
    });
    put_sized(out, |out| receipt.encode_raw(out));
    Ok(())
}

/// Appends the rows of a transaction's logs. They are taken from its receipt, because its calls
/// also carry logs that were reverted.
fn put_logs(
    out: &mut Vec<u8>,
    count: &mut u32,
    transaction: u32,
    trace: &pb::TransactionTrace,
) -> Result<(), Malformed> {
    let hash = limbs::word(&trace.hash)?.fixed();
    let status = convert::status(trace) as u32;
    let transaction_index = convert::transaction_index(transaction, trace);
    for (index, log) in (0..).zip(trace.receipt.iter().flat_map(|receipt| &receipt.logs)) {
        let address = limbs::address(&log.address)?.fixed();
        if log.topics.len() > Field::TOPICS.len() {
            return Err(Malformed(format!("a log has {} topics", log.topics.len())));
        }
        let mut topics = [[0; limbs::WORD_LEN]; Field::TOPICS.len()];
        for (encoded, topic) in topics.iter_mut().zip(&log.topics) {
            *encoded = limbs::word(topic)?.fixed();
        }
        out.put_u32_le(transaction);
        let is_in_row =
            |it: &pb::Extra| it.name == name::LOG_INDEX || it.name == name::TRANSACTION_INDEX;
        let extras = if log.extras.iter().all(is_in_row) { 0 } else { flag::HAS_EXTRAS };
        out.put_slice(&[status_flag(trace) | extras, log.topics.len() as u8]);
        put_sized(out, |out| {
            put_field(out, 3, &[&address]);
            topics[..log.topics.len()].iter().for_each(|topic| put_field(out, 4, &[topic]));
            put_field(out, 5, &[&log.data]);
            put_field(out, 7, &[&hash]);
            let given = |name, derived| log.extras.number(name).unwrap_or(derived);
            let transaction_index = given(name::TRANSACTION_INDEX, transaction_index);
            let log_index = given(name::LOG_INDEX, *count);
            for (number, value) in [(6, transaction_index), (8, status), (2, log_index), (9, index)]
            {
                uint32::encode(number, &value, out);
            }
        });
        *count += 1;
    }
    Ok(())
}

fn status_flag(trace: &pb::TransactionTrace) -> u8 {
    if convert::status(trace) == v2::TransactionStatus::Reverted { flag::REVERTED } else { 0 }
}
