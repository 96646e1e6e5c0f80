//! What an operator decides about one chain's views.

use std::collections::BTreeSet;

use alloy_primitives::{Address, address};
use xxhash_rust::xxh3::Xxh3;

use super::families;

/// Raise this whenever a rule or a record changes, so that every node rebuilds its views. Adding or
/// removing a family has that effect by itself.
const RULES_VERSION: u64 = 1;
/// A fingerprint that names no families stands for these. Stores hold such fingerprints, so do not
/// add to this list.
const IMPLIED_FAMILIES: [&str; 4] =
    ["UniswapV2Pair", "UniswapV3Pool", "ERC4626Vault", "AaveV3Market"];

/// These are the factories of Uniswap V2, SushiSwap and Uniswap V3.
const MAINNET_FACTORIES: [Address; 3] = [
    address!("5C69bEe701ef814a2B6a3EDD4B1652CB9cc5aA6f"),
    address!("C0AEe478e3658e2610c5F7A4A2E1777cE9e4f2Ac"),
    address!("1F98431c8aD98523631AE4a59f267346ea31F984"),
];

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub positions: BTreeSet<Address>,
    pub targets: BTreeSet<Address>,
    pub factories: BTreeSet<Address>,
    pub scope_capacity: u32,
    pub price_move_percent: f64,
    /// An operation is rare if it is this many times the protocol's usual size.
    pub rare_size: f64,
    /// A transaction that sends this many whole coins is large.
    pub large_value: f64,
    /// How far below finality history and triage are kept.
    pub history_blocks: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            positions: BTreeSet::new(),
            targets: BTreeSet::new(),
            factories: BTreeSet::new(),
            scope_capacity: 10_000,
            price_move_percent: 1.0,
            rare_size: 10.0,
            large_value: 100.0,
            history_blocks: 100_000,
        }
    }
}

impl Settings {
    pub(super) fn for_chain(&self, chain_id: Option<u64>) -> Self {
        let mut settings = self.clone();
        if chain_id == Some(1) && settings.factories.is_empty() {
            settings.factories = MAINNET_FACTORIES.into();
        }
        settings
    }

    /// Hashes everything that decides what protocol state the same blocks give. Stored views with
    /// another fingerprint are rebuilt. The other settings apply from the next block on.
    pub(super) fn fingerprint(&self) -> u64 {
        Self { factories: self.factories.clone(), ..Self::default() }.whole_fingerprint()
    }

    /// Earlier releases stored this fingerprint, which covers every setting.
    pub(super) fn whole_fingerprint(&self) -> u64 {
        self.fingerprint_with(&families::names())
    }

    fn fingerprint_with(&self, families: &[&str]) -> u64 {
        let mut hash = Xxh3::with_seed(RULES_VERSION);
        for list in [&self.positions, &self.targets, &self.factories] {
            hash.update(&(list.len() as u64).to_be_bytes());
            list.iter().for_each(|address| hash.update(address.as_slice()));
        }
        let capacity = self.scope_capacity.into();
        for number in [capacity, self.price_move_percent, self.rare_size, self.large_value] {
            hash.update(&number.to_be_bytes());
        }
        if families != IMPLIED_FAMILIES {
            hash.update(format!("[{}]", families.join(",")).as_bytes());
        }
        hash.digest()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adding_removing_or_reordering_families_changes_the_fingerprint() {
        let [a, b, c, d] = IMPLIED_FAMILIES;
        let lists: [&[&str]; 4] = [&[a, b, c, d], &[a, b, c, d, "New"], &[a, b, c], &[b, a, c, d]];
        let fingerprints = lists.map(|families| Settings::default().fingerprint_with(families));
        assert_eq!(BTreeSet::from(fingerprints).len(), lists.len());
    }
}
