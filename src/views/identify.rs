//! Establishes a protocol's tokens, fee and factory, with a proof where there can be one.
//!
//! Transfers and calls only suggest what a protocol is. A suggestion is proven if it gives the pool's
//! address by CREATE2, or the market's id by hashing. Anything else stays unverified.

use alloy_primitives::{Address, B256, U256};

use super::{
    deployments::{Deployments, Known},
    family::Identity,
    protocols::Touched,
    state::set,
    transaction::TokenTransfer,
};
use crate::store::kv::Proof;

/// The most tokens of one transaction that are tried as a protocol's.
const MAX_CANDIDATES: usize = 8;
/// A protocol whose tokens this many trades have not shown is an unusual one, and is not tried again.
const MAX_TRADES: u64 = 100;

impl Touched {
    /// Whether nothing more can be learned of what the protocol is.
    pub fn is_identified(&self) -> bool {
        self.record.proof.is_some() && !self.record.tokens.is_empty()
    }

    /// Whether the contract's code is known, so that its storage can be read.
    pub fn has_known_layout(&self) -> bool {
        matches!(self.record.proof, Some(Proof::Create2 | Proof::KnownContract))
    }

    /// Verifies a protocol whose own contract is believed. A factory is not its own pool.
    pub fn vouch(&mut self, known: Known) {
        let has_factories = self.family.about().deployments.iter().any(|it| it.code.is_some());
        if !has_factories && known.family().is_none_or(|it| it.about().name == self.record.family) {
            self.record.proof = Some(Proof::KnownContract);
            self.record.exchange = known.exchange().map(str::to_owned);
            self.record.parent = self.record.market.map(|market| market.contract);
        }
    }

    /// Takes what a factory that is believed has announced.
    pub fn announce(&mut self, deployments: &Deployments, factory: Address, identity: Identity) {
        self.record.proof = Some(Proof::FactoryEvent);
        self.record.parent = Some(factory.into_array());
        self.record.exchange =
            deployments.get(&factory).and_then(Known::exchange).map(str::to_owned);
        self.claim(deployments, identity);
    }

    /// Takes what a protocol says of itself. A market must have the id that follows from it.
    pub fn claim(&mut self, deployments: &Deployments, identity: Identity) {
        if let Err(unproven) = self.prove(deployments, identity)
            && self.record.market.is_none()
        {
            self.adopt(*unproven);
        }
    }

    /// Adopts an identity if it can be proven, and gives it back otherwise.
    fn prove(
        &mut self,
        deployments: &Deployments,
        identity: Identity,
    ) -> Result<(), Box<Identity>> {
        let mut fee = identity.fee;
        if let Some(market) = self.record.market {
            if B256::from(market.id) != identity.hash {
                return Err(identity.into());
            }
        } else if let Some(factory) = deployments.maker(self.family, self.contract(), identity.hash)
        {
            self.record.proof = Some(Proof::Create2);
            self.record.parent = Some(factory.address.into_array());
            self.record.exchange = factory.exchange.map(str::to_owned);
            fee = fee.or(factory.code.fee);
        } else {
            return Err(identity.into());
        }
        self.adopt(Identity { fee, ..identity });
        Ok(())
    }

    fn adopt(&mut self, identity: Identity) {
        let tokens = identity.tokens.into_iter();
        let tokens = tokens.take_while(|it| !it.is_zero() || self.family.holds_coin());
        self.record.tokens = tokens.map(Address::into_array).collect();
        self.record.fee = identity.fee;
        self.record.qualifier = identity.qualifier;
        set(&mut self.state, identity.fields);
        self.is_renamed = true;
    }

    /// Looks for the protocol's tokens among a transaction's transfers. `amounts` are those of its last
    /// trade there, if it had one.
    pub fn infer(
        &mut self,
        deployments: &Deployments,
        transfers: &[TokenTransfer],
        amounts: Option<[U256; 2]>,
    ) {
        let contract = self.contract();
        let own = || transfers.iter().filter(move |it| [it.from, it.to].contains(&contract));
        let is_market = self.record.market.is_some();
        let is_new = |it: &TokenTransfer| !self.record.tokens.contains(&it.token.into_array());
        let has_tokens = !self.record.tokens.is_empty();
        let is_unusual = !has_tokens && self.record.volume.trades > MAX_TRADES;
        if self.is_identified() || is_unusual || has_tokens && (is_market || !own().any(is_new)) {
            return;
        }

        // A token that takes a fee may report other ends than the pool, and the chain's coin has no log.
        let mut tokens = Vec::from_iter(self.family.holds_coin().then_some(Address::ZERO));
        for token in own().chain(transfers).map(|it| it.token).filter(|it| *it != contract) {
            if tokens.len() < MAX_CANDIDATES && !tokens.contains(&token) {
                tokens.push(token);
            }
        }
        for (index, &one) in tokens.iter().enumerate() {
            for &other in &tokens[..index] {
                let all = self.family.candidates([one.min(other), one.max(other)]);
                if all.into_iter().any(|identity| self.prove(deployments, identity).is_ok()) {
                    return;
                }
            }
        }
        if let Some(amounts) = amounts.filter(|_| !has_tokens && !is_market) {
            self.match_amounts(transfers, amounts);
        }
    }

    /// Takes the tokens of which exactly a trade's amounts were moved, if only one pair fits.
    fn match_amounts(&mut self, transfers: &[TokenTransfer], amounts: [U256; 2]) {
        let contract = self.contract();
        let [firsts, seconds] = amounts.map(|amount| {
            let is_own = |it: &&TokenTransfer| [it.from, it.to, it.token].contains(&contract);
            let moved = transfers.iter().filter(is_own).filter(|it| it.amount == amount);
            Vec::from_iter(moved.map(|it| it.token).take(MAX_CANDIDATES))
        });
        let pairs =
            firsts.iter().flat_map(|first| seconds.iter().map(move |second| [*first, *second]));
        let mut pairs = pairs.filter(|pair| self.family.may_hold(contract, *pair));
        if let Some(tokens) = pairs.next()
            && pairs.all(|other| other == tokens)
            && !amounts.contains(&U256::ZERO)
        {
            self.adopt(Identity { tokens, ..Identity::default() });
        }
    }
}
