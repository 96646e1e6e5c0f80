//! The factories and other contracts that one chain's views believe, and the proof that a pool is theirs.

use std::collections::BTreeSet;

use alloy_primitives::{Address, B256};
use foldhash::HashMap;

use super::family::{Code, Deployment, Family};

/// A contract whose events are believed.
#[derive(Clone, Copy)]
pub enum Known {
    BuiltIn(&'static dyn Family, &'static Deployment),
    /// The operator named it. Its events show its family.
    Configured,
}

impl Known {
    pub fn family(self) -> Option<&'static dyn Family> {
        if let Self::BuiltIn(family, _) = self { Some(family) } else { None }
    }

    pub fn exchange(self) -> Option<&'static str> {
        if let Self::BuiltIn(_, deployment) = self { Some(deployment.exchange) } else { None }
    }
}

/// A factory, with code that its pools may have.
pub struct Factory {
    pub address: Address,
    pub exchange: Option<&'static str>,
    pub code: Code,
}

pub struct Deployments {
    /// The families that are tracked.
    pub families: Vec<&'static dyn Family>,
    known: HashMap<Address, Known>,
    /// By the name of their family.
    factories: HashMap<&'static str, Vec<Factory>>,
}

impl Deployments {
    pub fn new(
        chain_id: u64,
        configured: &BTreeSet<Address>,
        families: Vec<&'static dyn Family>,
    ) -> Self {
        let mut known = HashMap::from_iter(configured.iter().map(|it| (*it, Known::Configured)));
        let mut factories = HashMap::<_, Vec<_>>::default();
        for (family, deployment) in built_in(chain_id, &families) {
            known.insert(deployment.address, Known::BuiltIn(family, deployment));
            let Deployment { address, exchange, .. } = *deployment;
            let factory =
                deployment.code.map(|code| Factory { address, exchange: Some(exchange), code });
            factories.entry(family.about().name).or_default().extend(factory);
        }
        // The operator's factories may run any of the code that is known from some chain.
        for about in families.iter().map(|family| family.about()) {
            let mut codes = Vec::from_iter(about.deployments.iter().filter_map(|it| it.code));
            codes.retain(|code| code.deployer.is_none());
            codes.sort_by_key(|code| code.hash);
            codes.dedup();
            for &address in configured.iter().filter(|it| known[*it].family().is_none()) {
                let all = codes.iter().map(|&code| Factory { address, exchange: None, code });
                factories.entry(about.name).or_default().extend(all);
            }
        }
        Self { families, known, factories }
    }

    pub fn get(&self, address: &Address) -> Option<Known> {
        self.known.get(address).copied()
    }

    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        self.known.keys().copied()
    }

    /// Returns the factory whose CREATE2 gives this address for this salt.
    pub fn maker(&self, family: &dyn Family, pool: Address, salt: B256) -> Option<&Factory> {
        let made =
            |it: &&Factory| it.code.deployer.unwrap_or(it.address).create2(salt, it.code.hash);
        self.factories.get(family.about().name)?.iter().find(|factory| made(factory) == pool)
    }
}

pub fn built_in<'a>(
    chain_id: u64,
    families: &'a [&'static dyn Family],
) -> impl Iterator<Item = (&'static dyn Family, &'static Deployment)> + 'a {
    let of = |family: &&'static dyn Family| {
        let family = *family;
        family.about().deployments.iter().map(move |deployment| (family, deployment))
    };
    families.iter().flat_map(of).filter(move |(_, it)| it.chain_ids.contains(&chain_id))
}
