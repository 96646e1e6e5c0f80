//! Strips what can be computed again from a payload, so that it compresses better: each receipt's bloom
//! filter, and the key of each keccak preimage. Those are a quarter of a compressed extended block.
//!
//! Each such field is XORed with its computed value. A right one becomes zeros, and a wrong one
//! stays recoverable. No length and no input of a computation changes, so doing it twice gives the payload
//! back, whatever that holds. Stored blocks depend on this, so what is stripped must never change.

use alloy_primitives::{Bloom, keccak256};

use super::{
    consensus::accrue,
    fields::{TRANSACTIONS_FIELD, contents, fields},
};

const SYSTEM_CALLS_FIELD: u32 = 21;
const RECEIPT_FIELD: u32 = 31;
const CALLS_FIELD: u32 = 32;
const BLOOM_FIELD: u32 = 3;
const LOGS_FIELD: u32 = 4;
/// A log's address and its topics.
const BLOOMED_FIELDS: [u32; 2] = [1, 2];
const PREIMAGES_FIELD: u32 = 20;

/// Where the fields lie in the payload, and their computed values back to back.
struct Masks<'a> {
    payload: &'a [u8],
    places: Vec<(usize, usize)>,
    values: Vec<u8>,
}

/// Strips a payload, or restores one that is stripped. Returns whether it has any such field.
pub fn toggle(payload: &mut [u8]) -> bool {
    let mut masks = Masks { payload, places: Vec::new(), values: Vec::new() };
    for transaction in contents(masks.payload, TRANSACTIONS_FIELD) {
        contents(transaction, RECEIPT_FIELD).for_each(|receipt| masks.add_bloom(receipt));
        contents(transaction, CALLS_FIELD).for_each(|call| masks.add_preimages(call));
    }
    contents(masks.payload, SYSTEM_CALLS_FIELD).for_each(|call| masks.add_preimages(call));

    let Masks { places, values, .. } = masks;
    let mut values = &values[..];
    for (start, len) in &places {
        let own;
        (own, values) = values.split_at(*len);
        payload[*start..].iter_mut().zip(own).for_each(|(byte, mask)| *byte ^= mask);
    }
    !places.is_empty()
}

impl Masks<'_> {
    fn add(&mut self, field: &[u8], value: &[u8]) {
        self.places.push((field.as_ptr().addr() - self.payload.as_ptr().addr(), value.len()));
        self.values.extend_from_slice(value);
    }

    fn add_bloom(&mut self, receipt: &[u8]) {
        let Some(given) = contents(receipt, BLOOM_FIELD).find(|it| it.len() == 256) else { return };
        let mut bloom = Bloom::ZERO;
        for log in contents(receipt, LOGS_FIELD) {
            let values =
                fields(log).map_while(Result::ok).filter(|it| BLOOMED_FIELDS.contains(&it.0));
            values.for_each(|(.., value)| accrue(&mut bloom, value));
        }
        self.add(given, bloom.as_slice());
    }

    /// The key and the value of a preimage are both hex.
    fn add_preimages(&mut self, call: &[u8]) {
        for entry in contents(call, PREIMAGES_FIELD) {
            if let Some(key) = contents(entry, 1).find(|key| key.len() == 64)
                && let Some(Ok(value)) = contents(entry, 2).next().map(const_hex::decode)
            {
                let mut digits = const_hex::Buffer::<32>::new();
                self.add(key, digits.format(&keccak256(value).0).as_bytes());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64;

    use super::*;
    use crate::{
        kinds::evm::rows::put_field,
        simulate::{Profile, slots},
    };

    fn field(number: u32, parts: &[&[u8]]) -> Vec<u8> {
        let mut out = Vec::new();
        put_field(&mut out, number, parts);
        out
    }

    #[test]
    fn a_right_bloom_and_a_right_key_become_zeros() {
        let payload = |bloom: &[u8], key: &[u8]| {
            let log =
                field(4, &[&field(1, &[&[7; 20]]), &field(2, &[&[8; 32]]), &field(3, &[b"data"])]);
            let call = field(20, &[&field(1, &[key]), &field(2, &[b"c0de"])]);
            let transaction =
                [field(31, &[&field(3, &[bloom]), &log]), field(32, &[&call])].concat();
            [field(10, &[&transaction]), field(21, &[&call])].concat()
        };
        let mut bloom = Bloom::ZERO;
        bloom.m3_2048(&[7; 20]);
        bloom.m3_2048(&[8; 32]);
        let mut stripped =
            payload(&bloom[..], const_hex::encode(keccak256([0xc0, 0xde])).as_bytes());
        assert!(toggle(&mut stripped));
        assert_eq!(stripped, payload(&[0; 256], &[0; 64]));
    }

    #[test]
    fn toggling_twice_gives_back_any_payload_however_damaged() {
        let (_, whole) = slots(1, 8, 8).next().unwrap().build(Profile::Mainnet, 0);
        let first =
            contents(&whole, TRANSACTIONS_FIELD).find(|it| (4000..9000).contains(&it.len()));
        let mut random = fastrand::Rng::with_seed(1);
        let mut changed = 0;
        for _ in 0..500 {
            let mut payload = field(TRANSACTIONS_FIELD, &[first.unwrap()]);
            for _ in 0..random.usize(..20) {
                let at = random.usize(..payload.len());
                payload[at] = random.u8(..);
            }
            let before = xxh3_64(&payload);
            toggle(&mut payload);
            changed += usize::from(xxh3_64(&payload) != before);
            toggle(&mut payload);
            assert_eq!(xxh3_64(&payload), before);
        }
        assert!(changed > 400);
    }
}
