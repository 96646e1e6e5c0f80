//! Encodes headers, transactions, receipts and withdrawals as they are hashed.

use super::{
    bloom,
    layout::{self, Field},
    rlp::{put_bytes, put_each, put_list, put_number, put_wide},
};
use crate::kinds::evm::{
    extras::{Extras, name},
    limbs, pb,
    rows::creates_contract,
};

/// Why a transaction cannot be encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unencodable {
    UnknownType,
    /// A field that its type needs is absent.
    Incomplete,
    /// Its `v` and `yParity` contradict each other.
    Parity,
}

/// Appends a header. Each field that a fork added is included if the header has it. Some sources
/// give a base fee of zero before London, which `with_base_fee` can leave out.
pub fn header(out: &mut Vec<u8>, header: &pb::BlockHeader, with_base_fee: bool) {
    put_list(out, |out| {
        for bytes in [
            &header.parent_hash,
            &header.uncle_hash,
            &header.coinbase,
            &header.state_root,
            &header.transactions_root,
            &header.receipt_root,
            &header.logs_bloom,
        ] {
            put_bytes(out, bytes);
        }
        put_wide(out, big(&header.difficulty));
        let seconds = header.timestamp.unwrap_or_default().seconds as u64;
        for number in [header.number, header.gas_limit, header.gas_used, seconds] {
            put_number(out, number);
        }
        put_bytes(out, &header.extra_data);
        put_bytes(out, &header.mix_hash);
        put_bytes(out, &header.nonce.to_be_bytes());
        if let Some(fee) = header.base_fee_per_gas.as_ref().filter(|_| with_base_fee) {
            put_wide(out, &fee.bytes);
        }
        let put_hash = |out: &mut Vec<u8>, hash: Option<&bytes::Bytes>| {
            hash.into_iter().filter(|hash| !hash.is_empty()).for_each(|it| put_bytes(out, it));
        };
        put_hash(out, Some(&header.withdrawals_root));
        for gas in [header.blob_gas_used, header.excess_blob_gas].into_iter().flatten() {
            put_number(out, gas);
        }
        put_hash(out, header.parent_beacon_root.as_ref());
        put_hash(out, header.requests_hash.as_ref());
        put_hash(out, header.block_access_list_hash.as_ref());
        header.slot_number.into_iter().for_each(|slot| put_number(out, slot));
    });
}

pub fn uncles(out: &mut Vec<u8>, uncles: &[pb::BlockHeader]) {
    put_each(out, uncles, |out, uncle| header(out, uncle, !has_doubtful_base_fee(uncle)));
}

/// Whether a header's base fee may only stand for one that is absent.
pub fn has_doubtful_base_fee(header: &pb::BlockHeader) -> bool {
    let is_zero = |fee: &pb::BigInt| fee.bytes.iter().all(|byte| *byte == 0);
    header.base_fee_per_gas.as_ref().is_some_and(is_zero) && header.withdrawals_root.is_empty()
}

/// Appends a transaction as one of this type. After an error, `out` holds a part of it.
pub fn transaction(
    out: &mut Vec<u8>,
    trace: &pb::TransactionTrace,
    r#type: u32,
    chain_id: Option<u64>,
) -> Result<(), Unencodable> {
    let fields = layout::fields(r#type).ok_or(Unencodable::UnknownType)?;
    out.extend(u8::try_from(r#type).ok().filter(|_| r#type != layout::LEGACY));
    put_list(out, |out| fields.iter().try_for_each(|it| field(out, trace, *it, chain_id)))
}

fn field(
    out: &mut Vec<u8>,
    trace: &pb::TransactionTrace,
    field: Field,
    chain_id: Option<u64>,
) -> Result<(), Unencodable> {
    let extras = &trace.extras;
    let required = |name| extras.bytes(name).ok_or(Unencodable::Incomplete);
    // An extra field holds the true value if the message's own does not fit it, or means another.
    let mut put_either =
        |name, own: &[u8]| put_wide(out, extras.bytes(name).as_deref().unwrap_or(own));
    match field {
        Field::ChainId => match chain_id.filter(|_| !extras.has(name::CHAIN_ID)) {
            Some(chain_id) => put_number(out, chain_id),
            None => put_wide(out, &required(name::CHAIN_ID)?),
        },
        Field::Nonce => put_either("nonce", &trace.nonce.to_be_bytes()),
        Field::Gas => put_either("gas", &trace.gas_limit.to_be_bytes()),
        Field::GasPrice => put_either(name::GAS_PRICE, big(&trace.gas_price)),
        Field::PriorityFee => put_wide(out, big(&trace.max_priority_fee_per_gas)),
        Field::FeeCap => put_wide(out, big(&trace.max_fee_per_gas)),
        Field::BlobFeeCap => put_wide(out, big(&trace.blob_gas_fee_cap)),
        Field::Value => put_wide(out, big(&trace.value)),
        Field::From => put_bytes(out, &trace.from),
        Field::To => put_bytes(out, if creates_contract(trace) { &[] } else { &trace.to }),
        Field::Input => put_bytes(out, &trace.input),
        Field::AccessList => put_each(out, &trace.access_list, |out, tuple| {
            put_list(out, |out| {
                put_bytes(out, &tuple.address);
                put_each(out, &tuple.storage_keys, |out, key| put_bytes(out, key));
            });
        }),
        Field::BlobHashes => put_each(out, &trace.blob_hashes, |out, hash| put_bytes(out, hash)),
        Field::Authorizations => put_each(out, &trace.set_code_authorizations, |out, it| {
            put_list(out, |out| {
                put_authorized(out, it);
                put_number(out, it.v.into());
                put_wide(out, &it.r);
                put_wide(out, &it.s);
            });
        }),
        Field::V => put_wide(out, &trace.v),
        Field::Parity => {
            let agrees =
                |parity: &u64| extras.number(name::Y_PARITY).is_none_or(|it: u64| it == *parity);
            put_number(out, parity(&trace.v, chain_id).filter(agrees).ok_or(Unencodable::Parity)?);
        }
        Field::R => put_wide(out, &trace.r),
        Field::S => put_wide(out, &trace.s),
        Field::Quantity(name) => put_wide(out, &required(name)?),
        Field::Data(name) => put_bytes(out, &required(name)?),
        Field::OptionalQuantity(name) => put_either(name, &[]),
        Field::OptionalData(name) => put_bytes(out, &extras.bytes(name).unwrap_or_default()),
        Field::Flag(name) => put_number(out, (extras.json(name) == Some(b"true")).into()),
    }
    Ok(())
}

/// Returns the parity that a typed transaction's `v` stands for. Some nodes write it as they would
/// for a legacy transaction.
pub fn parity(v: &[u8], chain_id: Option<u64>) -> Option<u64> {
    match u64::from_be_bytes(limbs::pad(v).ok()?) {
        parity @ (0 | 1) => Some(parity),
        legacy @ (27 | 28) => Some(legacy - 27),
        folded if folded >= 35 && layout::chain_id_in(v) == chain_id => Some((folded - 35) % 2),
        _ => None,
    }
}

/// Appends the fields of an authorization that its authority signs.
pub(super) fn put_authorized(out: &mut Vec<u8>, authorization: &pb::SetCodeAuthorization) {
    put_wide(out, &authorization.chain_id);
    put_bytes(out, &authorization.address);
    put_number(out, authorization.nonce);
}

/// Appends a transaction's receipt. Before Byzantium a receipt has a state root in place of a
/// status. Some chains give both, and `with_root` says which to take then.
pub fn receipt(out: &mut Vec<u8>, trace: &pb::TransactionTrace, with_root: bool) {
    let absent = pb::TransactionReceipt::default();
    let receipt = trace.receipt.as_ref().unwrap_or(&absent);
    let extras = &receipt.extras;
    let r#type = extras.number(name::TYPE).unwrap_or(trace.r#type);
    if !matches!(r#type, layout::LEGACY | layout::ARBITRUM_CLASSIC) {
        out.extend(r#type.to_be_bytes().into_iter().skip_while(|byte| *byte == 0));
    }
    put_list(out, |out| {
        if with_root && has_state_root(trace) {
            put_bytes(out, &receipt.state_root);
        } else {
            let succeeded = trace.status() == pb::TransactionTraceStatus::Succeeded;
            put_number(out, extras.number("status").unwrap_or(succeeded.into()));
        }
        put_number(out, receipt.cumulative_gas_used);
        match receipt.logs_bloom.is_empty() {
            true => put_bytes(out, bloom(&receipt.logs).as_slice()),
            false => put_bytes(out, &receipt.logs_bloom),
        }
        put_each(out, &receipt.logs, |out, log| {
            put_list(out, |out| {
                put_bytes(out, &log.address);
                put_each(out, &log.topics, |out, topic| put_bytes(out, topic));
                put_bytes(out, &log.data);
            });
        });
        // A deposit's nonce is hashed only since Canyon, which also brought the version.
        if r#type == layout::OP_DEPOSIT
            && let Some(version) = extras.number("depositReceiptVersion")
        {
            put_number(out, extras.number("depositNonce").unwrap_or_default());
            put_number(out, version);
        }
    });
}

pub fn has_state_root(trace: &pb::TransactionTrace) -> bool {
    trace.receipt.as_ref().is_some_and(|receipt| receipt.state_root.len() == 32)
}

pub fn withdrawal(out: &mut Vec<u8>, withdrawal: &pb::Withdrawal) {
    put_list(out, |out| {
        put_number(out, withdrawal.index);
        put_number(out, withdrawal.validator_index);
        put_bytes(out, &withdrawal.address);
        put_number(out, withdrawal.amount);
    });
}

fn big(value: &Option<pb::BigInt>) -> &[u8] {
    value.as_ref().map_or(&[], |value| &value.bytes)
}
