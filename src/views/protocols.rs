//! What one block's logs do to the protocols: their discovery, and the changes to their state.

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256, U256, keccak256};
use foldhash::HashSet;

use super::{
    deployments::{Deployments, Known},
    families,
    family::Family,
    log::Log,
    state::{self, State},
    transaction::Transaction,
};
use crate::store::{
    Read, StoreError, Txn,
    kv::{ChainKey, Market, Proof, Protocol, ProtocolKey, Sizes, Volume},
};

/// An operation's size is judged only after this many were seen. The moving average covers about
/// twice as many.
const SIZE_SAMPLES: u32 = 8;
/// The most markets that one block can reveal in contracts that are not believed. Each costs only a log.
const MAX_UNBELIEVED_MARKETS: usize = 16;

/// A protocol that the block touches.
pub struct Touched {
    pub family: &'static dyn Family,
    /// The record, whose state, volume and time of change are still those from before the block.
    pub record: Protocol,
    /// The state before the block, which is empty for a protocol that this block discovered.
    pub before: State,
    pub state: State,
    /// What was traded in this block.
    pub volume: Volume,
    /// Whether this block showed the protocol, or showed it to be of another family.
    pub is_discovered: bool,
    /// Whether something that is part of its name has changed.
    pub is_renamed: bool,
}

/// What one transaction did to one protocol.
pub struct Activity {
    /// The address under which the protocol is stored.
    pub address: Address,
    pub contract: Address,
    pub family: &'static dyn Family,
    /// Whether the transaction created or initialized the protocol, and did not merely reveal it.
    pub is_new: bool,
    /// The protocol's tokens, if a factory announced it in this transaction.
    pub tokens: Vec<Address>,
    /// The relative change in price, as the higher of the prices before and after divided by the
    /// lower, minus 1.
    pub price_move: f64,
    /// The size of the largest operation, as a multiple of the protocol's moving average.
    pub rarity: f64,
    /// For each swap, whether the first token went in.
    pub swaps: Vec<bool>,
    /// Whether it may have changed fields that no event gives.
    pub changes_storage_only: bool,
    last_amounts: Option<[U256; 2]>,
    price_before: Option<f64>,
}

/// Returns the address under which a market is stored and served, since it has none of its own. No
/// contract or account can have it, because theirs are hashes of texts with other lengths.
pub fn stand_in(contract: Address, id: B256) -> Address {
    Address::from_word(keccak256([&contract[..], &id[..]].concat()))
}

pub struct Protocols<'a> {
    chain: ChainKey,
    pub deployments: &'a Deployments,
    pub touched: BTreeMap<Address, Touched>,
    untracked: HashSet<Address>,
    unbelieved_markets: usize,
}

impl<'a> Protocols<'a> {
    pub fn new(chain: ChainKey, deployments: &'a Deployments) -> Self {
        Self {
            chain,
            deployments,
            touched: BTreeMap::new(),
            untracked: HashSet::default(),
            unbelieved_markets: 0,
        }
    }

    /// Applies a transaction's logs, and returns what it did to each protocol.
    pub fn run(
        &mut self,
        txn: &Txn,
        transaction: &Transaction,
    ) -> Result<Vec<Activity>, StoreError> {
        let deployments = self.deployments;
        let mut activities = Vec::new();
        for log in transaction.logs() {
            let known = deployments.get(&log.emitter());
            if let Some(known) = known {
                self.take_announcement(txn, log, known, &mut activities)?;
            }
            if let Some(touched) = self.subject(txn, log, known)? {
                touched.refine(deployments, log);
                touched.apply(deployments, log, activity(&mut activities, touched));
            }
        }
        for activity in &activities {
            if let Some(touched) = self.touched.get_mut(&activity.address) {
                touched.infer(deployments, &transaction.transfers, activity.last_amounts);
            }
        }
        Ok(activities)
    }

    /// Discovers the protocol that a believed factory announces with this log, if it does.
    fn take_announcement(
        &mut self,
        txn: &Txn,
        log: Log,
        known: Known,
        activities: &mut Vec<Activity>,
    ) -> Result<(), StoreError> {
        let deployments = self.deployments;
        let announced = |family: &'static dyn Family| Some((family, family.created(log)?));
        let Some((family, created)) = self.suspects(log, Some(known)).find_map(announced) else {
            return Ok(());
        };
        if !self.load(txn, created.address)? {
            let found = self.discover(created.address, family, created.event, None);
            let tokens = created.identity.tokens;
            found.announce(deployments, log.emitter(), created.identity);
            let activity = activity(activities, found);
            activity.is_new = true;
            activity.tokens = tokens.into();
        }
        Ok(())
    }

    /// Lists the families that a log's emitter may belong to, the likeliest first.
    fn suspects<'b>(
        &self,
        log: Log<'b>,
        known: Option<Known>,
    ) -> impl Iterator<Item = &'static dyn Family> + use<'a, 'b> {
        let families = self.deployments.families.iter().copied();
        let others =
            families.filter(move |family| family.refines().is_none() || family.claims(log));
        known.and_then(Known::family).into_iter().chain(others)
    }

    /// Returns the protocol that a log is about, and discovers it if it is new.
    fn subject(
        &mut self,
        txn: &Txn,
        log: Log,
        known: Option<Known>,
    ) -> Result<Option<&mut Touched>, StoreError> {
        let contract = log.emitter();
        let detected = |family: &'static dyn Family| Some((family, family.detects(log)?));
        let detected = self.suspects(log, known).find_map(detected);
        let id = detected.and_then(|(family, _)| family.market(log));
        let address = id.map_or(contract, |id| stand_in(contract, id));
        if !self.load(txn, address)?
            && let Some((family, event)) = detected
        {
            if id.is_some() && known.is_none() {
                self.unbelieved_markets += 1;
                if self.unbelieved_markets > MAX_UNBELIEVED_MARKETS {
                    return Ok(None);
                }
            }
            let market = id.map(|id| Market { contract: contract.into_array(), id: id.0 });
            let found = self.discover(address, family, event, market);
            known.into_iter().for_each(|known| found.vouch(known));
        }
        Ok(self.touched.get_mut(&address))
    }

    /// Loads the protocol at this address into `touched`, and returns whether there is one.
    fn load(&mut self, txn: &Txn, address: Address) -> Result<bool, StoreError> {
        if !self.touched.contains_key(&address) && !self.untracked.contains(&address) {
            match txn.get(&ProtocolKey(self.chain, address.into_array()))? {
                None => drop(self.untracked.insert(address)),
                Some(record) => {
                    let family = families::stored(&record.family)?;
                    let state = state::parse(&record.state)?;
                    self.touched
                        .insert(address, Touched::new(family, record, state.clone(), state));
                }
            }
        }
        Ok(self.touched.contains_key(&address))
    }

    fn discover(
        &mut self,
        address: Address,
        family: &'static dyn Family,
        via: &str,
        market: Option<Market>,
    ) -> &mut Touched {
        let record = Protocol {
            address: address.into_array(),
            market,
            family: family.about().name.to_owned(),
            discovered_via: via.to_owned(),
            ..Protocol::default()
        };
        self.touched.entry(address).or_insert(Touched::new(
            family,
            record,
            State::new(),
            family.unknown(),
        ))
    }
}

fn activity<'a>(all: &'a mut Vec<Activity>, touched: &Touched) -> &'a mut Activity {
    let address = Address::from(touched.record.address);
    let index = all.iter().position(|activity| activity.address == address).unwrap_or_else(|| {
        all.push(Activity {
            address,
            contract: touched.contract(),
            family: touched.family,
            is_new: false,
            tokens: Vec::new(),
            price_move: 0.0,
            rarity: 0.0,
            swaps: Vec::new(),
            changes_storage_only: false,
            last_amounts: None,
            price_before: touched.family.price(&touched.state),
        });
        all.len() - 1
    });
    all[index].family = touched.family;
    &mut all[index]
}

impl Touched {
    fn new(family: &'static dyn Family, record: Protocol, before: State, state: State) -> Self {
        let is_discovered = before.is_empty();
        let volume = Volume::default();
        Self { family, record, before, state, volume, is_discovered, is_renamed: false }
    }

    /// Returns the contract that emits the protocol's logs.
    pub fn contract(&self) -> Address {
        self.record.contract().into()
    }

    pub fn market_id(&self) -> Option<B256> {
        self.record.market.map(|market| market.id.into())
    }

    /// Moves the protocol to a family that this log tells from its present one, unless its code is known.
    fn refine(&mut self, deployments: &Deployments, log: Log) {
        let name = self.family.about().name;
        let is_better = |it: &&&'static dyn Family| it.refines() == Some(name) && it.claims(log);
        let is_settled =
            self.record.proof == Some(Proof::Create2) || self.record.exchange.is_some();
        if !is_settled && let Some(&family) = deployments.families.iter().find(is_better) {
            self.family = family;
            self.record.family = family.about().name.to_owned();
            self.is_discovered = true;
            self.is_renamed = true;
            // What was guessed may now be proven, with the code of the right family.
            if self.record.proof.is_none() {
                self.record.tokens.clear();
                self.record.next_question = 0;
            }
        }
    }

    fn apply(&mut self, deployments: &Deployments, log: Log, activity: &mut Activity) {
        let Some(operation) = self.family.apply(log, &mut self.state) else {
            if !self.has_known_layout() && self.family.is_foreign(log) {
                self.state = self.family.unknown();
            }
            return;
        };
        if let Some(identity) = operation.identity {
            self.claim(deployments, identity);
        }
        if let Some(fits) = operation.fits_price {
            self.record.has_other_curve = !fits;
        }
        if let Some(amounts) = operation.amounts {
            self.volume.add(&Volume::of_one(amounts));
            activity.last_amounts = Some(amounts);
        }
        activity.changes_storage_only |= operation.changes_storage_only;
        activity.is_new |= operation.is_initialization;
        activity.swaps.extend(operation.sells_first);
        if let Some((before, after)) = activity.price_before.zip(self.family.price(&self.state)) {
            activity.price_move = before.max(after) / before.min(after) - 1.0;
        }
        if let Some(size) = operation.size {
            let Sizes { count, mean } = &mut self.record.sizes;
            if *count >= SIZE_SAMPLES && *mean > 0.0 {
                activity.rarity = activity.rarity.max(size / *mean);
            }
            *count = (*count + 1).min(2 * SIZE_SAMPLES);
            *mean += (size - *mean) / f64::from(*count);
        }
    }
}
