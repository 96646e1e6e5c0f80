//! Converts between big-endian bytes and limbs, which are the integers that DNA splits a wide value
//! into.
//!
//! Addresses and words are also encoded by hand with every limb present, even if it is zero. They
//! then have a fixed length, so a filter can compare them in place in a row, without decoding it.

use super::{pb::BigInt, v2};

/// The length of an encoded `Address`, which is three tags and twenty bytes.
pub const ADDRESS_LEN: usize = 23;
/// The length of an encoded `B256`, which is four tags and thirty-two bytes.
pub const WORD_LEN: usize = 36;

/// Says why a payload is not a valid block of its type.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

impl From<prost::DecodeError> for Malformed {
    fn from(error: prost::DecodeError) -> Self {
        Self(error.to_string())
    }
}

/// Pads a value with leading zeros to `N` bytes, and fails if it does not fit. Payloads give
/// numbers without their leading zeros, and absent values as no bytes at all.
pub fn pad<const N: usize>(bytes: &[u8]) -> Result<[u8; N], Malformed> {
    if let Ok(whole) = bytes.try_into() {
        return Ok(whole);
    }
    let (excess, significant) = bytes.split_at(bytes.len().saturating_sub(N));
    if excess.iter().any(|byte| *byte != 0) {
        return Err(Malformed(format!("a value of {} bytes stands where {N} belong", bytes.len())));
    }
    let mut padded = [0; N];
    padded[N - significant.len()..].copy_from_slice(significant);
    Ok(padded)
}

fn limb(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |limb, byte| limb << 8 | u64::from(*byte))
}

pub fn address(bytes: &[u8]) -> Result<v2::Address, Malformed> {
    let bytes = pad::<20>(bytes)?;
    Ok(v2::Address {
        x0: limb(&bytes[..8]),
        x1: limb(&bytes[8..16]),
        x2: limb(&bytes[16..]) as u32,
    })
}

pub fn word(bytes: &[u8]) -> Result<v2::B256, Malformed> {
    let bytes = pad::<32>(bytes)?;
    let [x0, x1, x2, x3] = [0, 8, 16, 24].map(|at| limb(&bytes[at..at + 8]));
    Ok(v2::B256 { x0, x1, x2, x3 })
}

/// Converts a word, or returns `None` if it is empty, as in blocks that predate the field.
pub fn optional_word(bytes: &[u8]) -> Result<Option<v2::B256>, Malformed> {
    (!bytes.is_empty()).then(|| word(bytes)).transpose()
}

pub fn u256(bytes: &[u8]) -> Result<v2::U256, Malformed> {
    word(bytes).map(|v2::B256 { x0, x1, x2, x3 }| v2::U256 { x0, x1, x2, x3 })
}

/// Converts an amount. An absent one is zero, because payloads often leave zero out.
pub fn amount(value: Option<&BigInt>) -> Result<v2::U256, Malformed> {
    u256(value.map_or(&[], |value| &value.bytes))
}

/// Converts a price. DNA has 128 bits for it, and a higher one becomes the highest that fits.
pub fn price(value: Option<&BigInt>) -> Result<Option<v2::U128>, Malformed> {
    let narrow = |wide: v2::U256| match wide {
        v2::U256 { x0: 0, x1: 0, x2, x3 } => v2::U128 { x0: x2, x1: x3 },
        _ => v2::U128 { x0: u64::MAX, x1: u64::MAX },
    };
    value.map(|value| u256(&value.bytes).map(narrow)).transpose()
}

pub fn gas(value: u64) -> v2::U128 {
    v2::U128 { x0: 0, x1: value }
}

impl v2::Address {
    /// Encodes the address as protobuf with every limb present.
    pub fn fixed(self) -> [u8; ADDRESS_LEN] {
        let mut encoded = [0; ADDRESS_LEN];
        put_limbs(&mut encoded, &[self.x0, self.x1]);
        encoded[18] = 3 << 3 | 5;
        encoded[19..].copy_from_slice(&self.x2.to_le_bytes());
        encoded
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [&self.x0.to_be_bytes()[..], &self.x1.to_be_bytes(), &self.x2.to_be_bytes()].concat()
    }
}

impl v2::B256 {
    /// Encodes the word as protobuf with every limb present.
    pub fn fixed(self) -> [u8; WORD_LEN] {
        let mut encoded = [0; WORD_LEN];
        put_limbs(&mut encoded, &[self.x0, self.x1, self.x2, self.x3]);
        encoded
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [self.x0, self.x1, self.x2, self.x3].map(u64::to_be_bytes).concat()
    }
}

/// Turns the fixed encoding of an address or a word back into its bytes.
pub fn unfix<const N: usize>(encoded: &[u8]) -> Option<[u8; N]> {
    let encoded = encoded.get(..N + N.div_ceil(8))?;
    let mut bytes = [0; N];
    for (limb, field) in bytes.chunks_mut(8).zip(encoded.chunks(9)) {
        limb.copy_from_slice(&field[1..]);
        limb.reverse();
    }
    Some(bytes)
}

/// Writes the limbs as `fixed64` fields that are numbered from 1.
fn put_limbs(encoded: &mut [u8], limbs: &[u64]) {
    for ((number, limb), field) in (1..).zip(limbs).zip(encoded.chunks_exact_mut(9)) {
        field[0] = number << 3 | 1;
        field[1..].copy_from_slice(&limb.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn the_fixed_encodings_are_valid_protobuf_for_the_same_limbs() {
        let bytes: Vec<u8> = (1..=32).collect();
        let found = address(&bytes[..20]).unwrap();
        assert_eq!((found.x0, found.x2), (0x0102_0304_0506_0708, 0x1112_1314));
        assert_eq!(v2::Address::decode(&found.fixed()[..]).unwrap().to_bytes(), bytes[..20]);
        assert_eq!(v2::B256::decode(&word(&bytes).unwrap().fixed()[..]).unwrap().to_bytes(), bytes);
        assert_eq!(v2::B256::decode(&word(&[9]).unwrap().fixed()[..]).unwrap().x3, 9);
    }

    #[test]
    fn a_value_that_does_not_fit_is_never_cut() {
        assert_eq!(pad(&[0, 0, 1, 2]), Ok([1, 2]));
        assert!(pad::<2>(&[0, 3, 1, 2]).is_err());
    }
}
