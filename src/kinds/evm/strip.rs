//! Strips what can be computed again from a payload, so that it compresses about a third smaller.
//!
//! No length changes, so both directions work in place and walk the same fields. Stored blocks depend on
//! this form, so it must never change. `schema/rows.md` describes it. A payload that looks stripped already
//! would be restored to something else, which the caller finds out by trying.

use std::ops::Range;

use alloy_primitives::{B256, Bloom, keccak256};
use foldhash::HashMap;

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
const STORAGE_CHANGES_FIELD: u32 = 21;
const STORAGE_KEY_FIELD: u32 = 2;

/// A word that starts as the hash of one of its call's preimages does is replaced by these bytes and that
/// preimage's place. Its last byte stays, because the fields of a struct follow the hash.
const REFERENCE: [u8; 29] = [0xa5; 29];
const REPLACED_BYTES: usize = 31;
/// How deep preimages may hold the hashes of others, as those of nested mappings and Merkle proofs do.
const MAX_DEPTH: usize = 256;

/// Where the parts of one call lie in the payload.
struct Call {
    /// The key and the value of each preimage, which are both hex until they are stripped.
    preimages: Vec<[Range<usize>; 2]>,
    storage_keys: Vec<usize>,
}

/// Strips a payload, and returns whether it has anything to strip.
pub fn strip(payload: &mut [u8]) -> bool {
    let (has_blooms, calls) = prepare(payload);
    calls.iter().for_each(|call| call.strip(payload));
    has_blooms || !calls.is_empty()
}

pub fn restore(payload: &mut [u8]) {
    prepare(payload).1.iter().for_each(|call| call.restore(payload));
}

/// XORs each receipt's bloom filter with the computed one, which makes a right one zeros and turns zeros
/// back. Returns whether there are any, and the calls that have preimages.
fn prepare(payload: &mut [u8]) -> (bool, Vec<Call>) {
    let whole = &*payload;
    let place = |field: &[u8]| {
        let start = field.as_ptr().addr() - whole.as_ptr().addr();
        start..start + field.len()
    };
    let transactions = || contents(whole, TRANSACTIONS_FIELD);
    let bloom = |receipt| {
        let given = contents(receipt, BLOOM_FIELD).find(|it| it.len() == size_of::<Bloom>())?;
        let mut bloom = Bloom::ZERO;
        let parts = contents(receipt, LOGS_FIELD).flat_map(|log| fields(log).map_while(Result::ok));
        parts.filter(|it| BLOOMED_FIELDS.contains(&it.0)).for_each(|it| accrue(&mut bloom, it.2));
        Some((place(given), bloom))
    };
    let blooms =
        Vec::from_iter(transactions().flat_map(|it| contents(it, RECEIPT_FIELD)).filter_map(bloom));
    let call = |call| {
        let preimage = |entry| {
            let key = contents(entry, 1).find(|key| key.len() == 64)?;
            let value = contents(entry, 2).find(|value| value.len().is_multiple_of(2))?;
            Some([place(key), place(value)])
        };
        let preimages =
            Vec::from_iter(contents(call, PREIMAGES_FIELD).filter_map(preimage).take(1 << 16));
        let keys =
            contents(call, STORAGE_CHANGES_FIELD).flat_map(|it| contents(it, STORAGE_KEY_FIELD));
        let storage_keys = keys.filter(|key| key.len() == 32).map(|key| place(key).start);
        (!preimages.is_empty()).then(|| Call { preimages, storage_keys: storage_keys.collect() })
    };
    let calls = transactions()
        .flat_map(|it| contents(it, CALLS_FIELD))
        .chain(contents(whole, SYSTEM_CALLS_FIELD));
    let calls = calls.filter_map(call).collect();
    for (place, bloom) in &blooms {
        payload[place.clone()].iter_mut().zip(bloom.iter()).for_each(|(byte, mask)| *byte ^= mask);
    }
    (!blooms.is_empty(), calls)
}

/// Returns where the words of a stripped value start. Its bytes fill the first half of its place.
fn words(value: &Range<usize>) -> impl Iterator<Item = usize> + Clone + use<> {
    (value.start..).step_by(32).take(value.len() / 64)
}

/// Returns the place of the preimage that a word refers to, if it does.
fn referred(payload: &[u8], word: usize) -> Option<usize> {
    let place = payload[word..].strip_prefix(&REFERENCE)?.first_chunk()?;
    Some(u16::from_be_bytes(*place).into())
}

impl Call {
    fn strip(&self, payload: &mut [u8]) {
        let mut places = HashMap::default();
        let mut replaceable = self.storage_keys.clone();
        for (place, [key, value]) in self.preimages.iter().enumerate() {
            let digits = &payload[value.clone()];
            let Ok(bytes) = const_hex::decode(digits) else { continue };
            let hash = keccak256(&bytes);
            if const_hex::encode(hash).as_bytes() == &payload[key.clone()]
                && const_hex::encode(&bytes).as_bytes() == digits
            {
                payload[key.clone()].fill(0);
                payload[value.clone()].fill(0);
                payload[value.start..][..bytes.len()].copy_from_slice(&bytes);
                places.entry(hash[..REPLACED_BYTES].to_vec()).or_insert(place as u16);
                replaceable.extend(words(value));
            }
        }
        for word in replaceable {
            let start = &mut payload[word..][..REPLACED_BYTES];
            if let Some(place) = places.get(&*start) {
                start.copy_from_slice(&[&REFERENCE[..], &place.to_be_bytes()].concat());
            }
        }
    }

    fn restore(&self, payload: &mut [u8]) {
        let mut hashes: Vec<Option<B256>> = vec![None; self.preimages.len()];
        // Puts a hash back into a word, and returns false if that is not known yet.
        let resolve = |payload: &mut [u8], hashes: &[Option<B256>], word: usize| {
            let Some(hash) = referred(payload, word).and_then(|place| hashes.get(place)) else {
                return true;
            };
            hash.map(|hash| {
                payload[word..][..REPLACED_BYTES].copy_from_slice(&hash[..REPLACED_BYTES])
            })
            .is_some()
        };
        let is_stripped = |place: &usize| payload[self.preimages[*place][0].clone()] == [0; 64];
        let mut left = Vec::from_iter((0..self.preimages.len()).filter(is_stripped));
        let mut bytes = Vec::new();
        for _ in 0..MAX_DEPTH {
            left.retain(|place| {
                let [key, value] = &self.preimages[*place];
                if !words(value).all(|word| resolve(payload, &hashes, word)) {
                    return true;
                }
                bytes.clear();
                bytes.extend_from_slice(&payload[value.start..][..value.len() / 2]);
                let hash = hashes[*place].insert(keccak256(&bytes));
                let written = const_hex::encode_to_slice(hash, &mut payload[key.clone()]);
                written
                    .and(const_hex::encode_to_slice(&bytes, &mut payload[value.clone()]))
                    .is_err()
            });
        }
        for word in &self.storage_keys {
            resolve(payload, &hashes, *word);
        }
    }
}

#[cfg(test)]
mod tests {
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
    fn the_stripped_form_is_pinned() {
        let payload = |bloom: &[u8], preimages: [[&[u8]; 2]; 3], slot: &[u8]| {
            let log =
                field(4, &[&field(1, &[&[7; 20]]), &field(2, &[&[8; 32]]), &field(3, &[b"data"])]);
            let entries =
                preimages.map(|[key, value]| field(20, &[&field(1, &[key]), &field(2, &[value])]));
            let call = [entries.concat(), field(21, &[&field(2, &[slot])])].concat();
            let transaction =
                [field(31, &[&field(3, &[bloom]), &log]), field(32, &[&call])].concat();
            [field(10, &[&transaction]), field(21, &[&call])].concat()
        };
        let mut bloom = Bloom::ZERO;
        bloom.m3_2048(&[7; 20]);
        bloom.m3_2048(&[8; 32]);
        let inner = keccak256([0xc0, 0xde]);
        let outer = keccak256(inner);
        let [inner_hex, outer_hex] = [inner, outer].map(|it| const_hex::encode(it).into_bytes());
        let wrong = [&inner_hex[..], b"00"];
        let slot = [&outer[..31], &[9]].concat();
        let original =
            payload(&bloom[..], [[&outer_hex, &inner_hex], [&inner_hex, b"c0de"], wrong], &slot);

        let nested = [&REFERENCE[..], &[0, 1, inner[31]], &[0; 32]].concat();
        let slot = [&REFERENCE[..], &[0, 0, 9]].concat();
        let mut changed = original.clone();
        assert!(strip(&mut changed));
        assert_eq!(
            changed,
            payload(
                &[0; 256],
                [[&[0; 64], &nested], [&[0; 64], &[0xc0, 0xde, 0, 0]], wrong],
                &slot
            )
        );
        restore(&mut changed);
        assert_eq!(changed, original);
    }

    #[test]
    fn a_payload_comes_back_however_damaged_it_was() {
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
            let before = payload.clone();
            strip(&mut payload);
            changed += usize::from(payload != before);
            restore(&mut payload);
            assert!(payload == before);
        }
        assert!(changed > 400);
    }
}
