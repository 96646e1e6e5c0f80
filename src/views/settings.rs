//! What an operator decides about one chain's views, and the tables that follow from that.

use std::{collections::BTreeSet, sync::Arc};

use alloy_primitives::Address;
use xxhash_rust::xxh3::Xxh3;

use super::{
    deployments::{self, Deployments},
    families,
    family::{Family, chains::ETHEREUM},
    tokens::{TokenTable, list::ListedToken},
};

/// Raise this whenever a record, or a rule outside `families/`, changes, so that every node rebuilds its
/// views. A change to a family's file has that effect by itself.
const RULES_VERSION: u64 = 2;

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub positions: BTreeSet<Address>,
    pub targets: BTreeSet<Address>,
    /// The contracts that are believed besides those that are built in.
    pub factories: BTreeSet<Address>,
    /// The names of the families that are tracked.
    pub families: BTreeSet<&'static str>,
    pub tokens: Arc<[ListedToken]>,
    pub scope_capacity: u32,
    pub price_move_percent: f64,
    /// An operation is rare if it is this many times the protocol's usual size.
    pub rare_size: f64,
    /// A transaction that sends this many whole coins is large.
    pub large_value: f64,
    /// How far below finality history and triage are kept.
    pub history_blocks: u64,
    /// This is not the operator's to set. [`super::Handle::settings`] takes it from the chain.
    pub chain_id: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            positions: BTreeSet::new(),
            targets: BTreeSet::new(),
            factories: BTreeSet::new(),
            families: families::names().into_iter().collect(),
            tokens: Arc::default(),
            scope_capacity: 10_000,
            price_move_percent: 1.0,
            rare_size: 10.0,
            large_value: 100.0,
            history_blocks: 100_000,
            chain_id: None,
        }
    }
}

/// The contracts and the tokens that are known on one chain.
pub struct Directory {
    pub(super) chain_id: Option<u64>,
    pub deployments: Deployments,
    pub tokens: TokenTable,
}

impl Settings {
    /// Returns the chain whose built-in tables apply. Block files do not say which chain they are of, and
    /// Ethereum's addresses are unlikely to mean something else on another.
    fn tables(&self) -> u64 {
        self.chain_id.unwrap_or(ETHEREUM)
    }

    fn tracked(&self) -> Vec<&'static dyn Family> {
        families::all().filter(|family| self.families.contains(family.about().name)).collect()
    }

    pub(super) fn directory(&self) -> Directory {
        Directory {
            chain_id: self.chain_id,
            deployments: Deployments::new(self.tables(), &self.factories, self.tracked()),
            tokens: TokenTable::new(self.tables(), &self.tokens),
        }
    }

    /// Returns the contracts that are always in the scope.
    pub(super) fn contracts(&self) -> BTreeSet<Address> {
        let families = self.tracked();
        let built_in =
            self.chain_id.into_iter().flat_map(|id| deployments::built_in(id, &families));
        built_in.map(|(_, it)| it.address).chain(self.factories.iter().copied()).collect()
    }

    /// Hashes everything that decides what protocol state the same blocks give. Stored views with
    /// another fingerprint are rebuilt. The other settings apply from the next block on.
    pub(super) fn fingerprint(&self) -> u64 {
        self.fingerprint_with(&Vec::from_iter(&self.families))
    }

    pub(super) fn fingerprint_with(&self, families: &[impl AsRef<str>]) -> u64 {
        let mut hash = Xxh3::with_seed(RULES_VERSION);
        hash.update(&self.tables().to_be_bytes());
        hash.update(&(self.factories.len() as u64).to_be_bytes());
        self.factories.iter().for_each(|address| hash.update(address.as_slice()));
        families::hash_code(families, &mut hash);
        hash.digest()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fingerprint_covers_the_families_the_factories_and_the_chain_and_nothing_else() {
        let usual = Settings::default;
        let others = [
            usual(),
            Settings { families: ["UniswapV2Pair"].into(), ..usual() },
            Settings { families: ["UniswapV3Pool"].into(), ..usual() },
            Settings { factories: [Address::ZERO].into(), ..usual() },
            Settings { chain_id: Some(10), ..usual() },
        ];
        assert_eq!(
            BTreeSet::from_iter(others.iter().map(Settings::fingerprint)).len(),
            others.len()
        );
        let watching = Settings { targets: [Address::ZERO].into(), rare_size: 2.0, ..usual() };
        assert_eq!(watching.fingerprint(), usual().fingerprint());
    }
}
