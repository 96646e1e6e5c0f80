//! The addresses that matter now, each with a score that may decay with block time.
//!
//! The watch list and the factories come from the settings. The rest is stored, and mirrored in
//! memory by the follower.

use std::collections::BTreeSet;

use alloy_primitives::Address;
use foldhash::HashMap;

use super::Settings;
use crate::store::{
    Direction, Read, StoreError, Txn,
    kv::{ChainKey, Interest, InterestKey, Reason},
};

pub const ACTIVE_SCORE: f64 = 0.5;
const MIN_SCORE: f64 = 0.05;
const HOUR_MILLIS: f64 = 3_600_000.0;
const DECAYING: [Reason; 3] =
    [Reason::RecentCounterparty, Reason::HighCuriosity, Reason::Discovered];

/// Returns an interest's score at this block time, after its decay.
pub fn score(interest: &Interest, now: u64) -> f64 {
    let (score, half_life_hours) = match interest.reason {
        Reason::ActivePosition | Reason::ProtocolContract => (1.0, f64::INFINITY),
        Reason::StrategyTarget => (0.9, f64::INFINITY),
        Reason::RecentCounterparty => (0.8, 24.0),
        Reason::HighCuriosity => (0.5, 3.0),
        Reason::Discovered => (0.3, 1.0),
    };
    let hours = now.saturating_sub(interest.since) as f64 / HOUR_MILLIS;
    score * 0.5f64.powf(hours / half_life_hours)
}

pub struct InterestSet {
    chain: ChainKey,
    capacity: usize,
    configured: HashMap<Address, Interest>,
    stored: HashMap<Address, Interest>,
    /// The stored interests, ordered by reason and then from oldest to newest.
    by_age: BTreeSet<Interest>,
    protocols: usize,
}

impl InterestSet {
    pub fn load(
        store: &impl Read,
        chain: ChainKey,
        settings: &Settings,
    ) -> Result<Self, StoreError> {
        let lists = [
            (&settings.contracts(), Reason::ProtocolContract),
            (&settings.targets, Reason::StrategyTarget),
            (&settings.positions, Reason::ActivePosition),
        ];
        let configured = lists.into_iter().flat_map(|(list, reason)| {
            list.iter()
                .map(move |at| (*at, Interest { reason, since: 0, address: at.into_array() }))
        });
        let configured: HashMap<_, _> = configured.collect();
        let mut stored = store.scan(InterestKey::all_of(chain), Direction::Up, usize::MAX)?;
        // An address may have been put on the watch list after it was found.
        stored.retain(|it| !configured.contains_key(&Address::from(it.address)));
        Ok(Self {
            chain,
            capacity: settings.scope_capacity as usize,
            configured,
            protocols: stored.iter().filter(|it| it.reason == Reason::ProtocolContract).count(),
            stored: stored.iter().map(|interest| (interest.address.into(), *interest)).collect(),
            by_age: stored.into_iter().collect(),
        })
    }

    pub fn count(&self) -> usize {
        self.configured.len() + self.stored.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interest> {
        self.configured.values().chain(self.stored.values())
    }

    pub fn get(&self, address: &Address) -> Option<&Interest> {
        self.configured.get(address).or_else(|| self.stored.get(address))
    }

    /// Returns why the address is on the watch list, if it is.
    pub fn watched(&self, address: &Address) -> Option<Reason> {
        let reason = self.configured.get(address)?.reason;
        (reason != Reason::ProtocolContract).then_some(reason)
    }

    /// Adds or renews an address, unless it scores higher as it is.
    pub(super) fn add(&mut self, txn: &mut Txn, address: Address, reason: Reason, now: u64) {
        let interest = Interest { reason, since: now, address: address.into_array() };
        let is_better =
            |old: &Interest| *old == interest || score(old, now) > score(&interest, now);
        if address.is_zero()
            || address == Address::repeat_byte(0xff)
            || self.configured.contains_key(&address)
            || self.stored.get(&address).is_some_and(is_better)
        {
            return;
        }
        self.forget(&address);
        self.protocols += usize::from(reason == Reason::ProtocolContract);
        self.stored.insert(address, interest);
        self.by_age.insert(interest);
        txn.put(&InterestKey(self.chain, interest.address), &interest);
    }

    /// Drops what has decayed, and then the lowest scores until the rest fit. Protocols never
    /// decay, so they may fill only half of a full scope, and those that have been idle longest go
    /// first.
    pub(super) fn trim(&mut self, txn: &mut Txn, now: u64) {
        loop {
            let decaying = DECAYING.into_iter().filter_map(|reason| self.oldest(reason));
            let weakest = decaying.min_by(|a, b| score(a, now).total_cmp(&score(b, now)));
            let idlest = self.oldest(Reason::ProtocolContract);
            let is_full = self.count() > self.capacity;
            let dropped = match weakest {
                Some(weakest) if score(&weakest, now) < MIN_SCORE => Some(weakest),
                _ if !is_full => None,
                _ if self.protocols > self.capacity / 2 => idlest,
                _ => weakest.or(idlest),
            };
            let Some(dropped) = dropped else { return };
            self.forget(&dropped.address.into());
            txn.delete(&InterestKey(self.chain, dropped.address));
        }
    }

    fn oldest(&self, reason: Reason) -> Option<Interest> {
        let lowest = Interest { reason, since: 0, address: [0; 20] };
        self.by_age.range(lowest..).next().filter(|found| found.reason == reason).copied()
    }

    fn forget(&mut self, address: &Address) {
        if let Some(old) = self.stored.remove(address) {
            self.protocols -= usize::from(old.reason == Reason::ProtocolContract);
            self.by_age.remove(&old);
        }
    }
}
