//! Recovers who signed a transaction or an authorization, with libsecp256k1.

use std::sync::LazyLock;

use alloy_primitives::{Address, B256, Keccak256, keccak256};
use secp256k1::{
    Message, Secp256k1, VerifyOnly,
    ecdsa::{RecoverableSignature, RecoveryId},
};

use super::{
    encode, layout,
    rlp::{Items, put_list, put_number},
};
use crate::kinds::evm::{limbs::pad, pb};

/// The byte that EIP-7702 puts before what an authority signs.
const AUTHORIZATION_MAGIC: u8 = 5;

static CONTEXT: LazyLock<Secp256k1<VerifyOnly>> = LazyLock::new(Secp256k1::verification_only);

/// Recovers the sender of an encoded transaction of one of Ethereum's own types. Returns `None` if
/// the encoding or the signature is invalid.
pub fn sender(encoded: &[u8]) -> Option<Address> {
    let (prefix, list) = encoded.split_at(usize::from(*encoded.first()? < 0x80));
    let r#type = prefix.first().map_or(layout::LEGACY, |byte| (*byte).into());
    let all = Items(list).list().ok()?;
    let mut rest = all;
    for _ in 3..layout::fields(r#type)?.len() {
        rest.raw().ok()?;
    }
    let signed = &all.0[..all.0.len() - rest.0.len()];
    let v = rest.number().ok()?;

    let mut suffix = Vec::new();
    let parity = match v {
        _ if r#type != layout::LEGACY => v,
        35.. => {
            [(v - 35) / 2, 0, 0].into_iter().for_each(|number| put_number(&mut suffix, number));
            (v - 35) % 2
        }
        _ => v.checked_sub(27)?,
    };
    let mut start = prefix.to_vec();
    alloy_rlp::Header { list: true, payload_length: signed.len() + suffix.len() }
        .encode(&mut start);
    let mut hasher = Keccak256::new();
    [&start[..], signed, &suffix].into_iter().for_each(|part| hasher.update(part));
    recover(hasher.finalize(), parity, rest.bytes().ok()?, rest.bytes().ok()?)
}

/// Recovers the account that signed an authorization. Returns `None` if the signature is invalid.
pub fn authority(authorization: &pb::SetCodeAuthorization) -> Option<Address> {
    let mut signed = vec![AUTHORIZATION_MAGIC];
    put_list(&mut signed, |out| encode::put_authorized(out, authorization));
    // Unlike the first transactions, authorizations never allowed the upper half of `s`.
    let s = alloy_primitives::U256::from_be_bytes::<32>(pad(&authorization.s).ok()?);
    if s > alloy_primitives::U256::from_be_bytes(secp256k1::constants::CURVE_ORDER) >> 1 {
        return None;
    }
    recover(keccak256(signed), authorization.v.into(), &authorization.r, &authorization.s)
}

fn recover(hash: B256, parity: u64, r: &[u8], s: &[u8]) -> Option<Address> {
    let id = *[RecoveryId::Zero, RecoveryId::One].get(usize::try_from(parity).ok()?)?;
    let compact: [[u8; 32]; 2] = [pad(r).ok()?, pad(s).ok()?];
    let signature = RecoverableSignature::from_compact(compact.as_flattened(), id).ok()?;
    let key = CONTEXT.recover_ecdsa(Message::from_digest(hash.0), &signature).ok()?;
    Some(Address::from_raw_public_key(&key.serialize_uncompressed()[1..]))
}
