//! Which checks have held on a chain, and which of its blocks were stored unproven.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use bincode::{Decode, Encode};

use super::ChainKey;
use crate::{
    block::BlockRef,
    ranges::Ranges,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

/// A source chooses the names of unknown fields, so their number and length are limited.
const MAX_UNKNOWN: usize = 64;
const MAX_UNKNOWN_LEN: usize = 128;

/// The checks that have held on a chain. Each comes with the unknown fields and types that the
/// blocks on which it held had.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Evidence(BTreeMap<String, BTreeSet<String>>);

impl Evidence {
    pub fn checks(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Whether a check has held, and has done so in spite of each of these.
    pub fn covers(&self, check: &str, unknown: &[String]) -> bool {
        self.0.get(check).is_some_and(|known| unknown.iter().all(|it| known.contains(it)))
    }

    /// Records that a check has held, and returns whether that adds anything.
    pub fn add<'a>(&mut self, check: &str, unknown: impl IntoIterator<Item = &'a String>) -> bool {
        let mut has_grown = !self.0.contains_key(check);
        let known = self.0.entry(check.to_owned()).or_default();
        for item in unknown {
            if known.len() < MAX_UNKNOWN && item.len() <= MAX_UNKNOWN_LEN && !known.contains(item) {
                has_grown |= known.insert(item.clone());
            }
        }
        has_grown
    }

    /// Adds all of `other`, and returns whether that adds anything.
    pub fn merge(&mut self, other: &Self) -> bool {
        other.0.iter().filter(|(check, unknown)| self.add(check, *unknown)).count() > 0
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Proofs {
    pub evidence: Evidence,
    /// How many canonical blocks have an [`UnprovenKey`]. It is `None` if no block ever had one.
    pub unproven: Option<u64>,
}

impl Record for Proofs {}

/// In `meta`: (chain) → the chain's evidence and its count of unproven blocks.
pub struct ProofsKey(pub ChainKey);

impl Key for ProofsKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Proofs;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'p').u32(self.0.0).finish()
    }
}

/// In `forks`: (chain, block) → the same block, if it was stored unproven.
pub struct UnprovenKey(pub ChainKey, pub BlockRef);

impl UnprovenKey {
    /// The keys of all blocks with these numbers, canonical or not.
    pub fn numbered(chain: ChainKey, numbers: &Range<u64>) -> Range<Self> {
        let bound = |number| Self(chain, BlockRef::lowest_at(number));
        bound(numbers.start)..bound(numbers.end)
    }
}

impl Key for UnprovenKey {
    const FAMILY: ColumnFamily = ColumnFamily::Forks;
    type Value = BlockRef;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'u').u32(self.0.0).block(&self.1).finish()
    }
}

/// In `meta`: (chain) → the numbers of the blocks whose payloads a job has replaced, until that job
/// has finished.
pub struct ReplacedKey(pub ChainKey);

impl Key for ReplacedKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Ranges;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'r').u32(self.0.0).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_cannot_make_the_evidence_grow_without_bound() {
        let mut evidence = Evidence::default();
        let names: Vec<_> = (0..=MAX_UNKNOWN).map(|number| number.to_string()).collect();
        let long = ["x".repeat(MAX_UNKNOWN_LEN + 1)];
        assert!(evidence.add("check", &long) && !evidence.covers("check", &long));
        assert!(evidence.add("check", &names) && !evidence.add("check", &names));
        assert!(
            evidence.covers("check", &names[..MAX_UNKNOWN]) && !evidence.covers("check", &names)
        );
    }
}
