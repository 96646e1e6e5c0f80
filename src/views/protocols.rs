//! What one block does to the protocols: discovery, their logs, and their storage.

use std::collections::{BTreeMap, HashSet};

use alloy_primitives::Address;
use prost::Message;
use serde_json::Value;

use super::{
    Settings,
    families::{self, Family},
    log::{Log, address, word},
    state::{self, State, wide},
    transaction::Transaction,
};
use crate::{
    kinds::evm::pb,
    store::{
        Read, StoreError, Txn,
        kv::{ChainKey, Protocol, ProtocolKey, Sizes},
    },
};

/// An operation's size is judged only after this many were seen. The moving average covers about
/// twice as many.
const SIZE_SAMPLES: u32 = 8;

/// A protocol that the block touches.
pub struct Touched {
    pub family: &'static dyn Family,
    /// The stored record as it was before the block. Only its `sizes` are kept current.
    pub record: Protocol,
    /// The state before the block, which is empty for a protocol that this block discovered.
    pub before: State,
    pub state: State,
    has_storage_only_change: bool,
}

/// What one transaction did to one protocol.
pub struct Activity {
    pub address: Address,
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
    price_before: Option<f64>,
}

/// A function to call for a field that the block does not give.
pub struct EthCallRequest {
    pub address: Address,
    pub field: &'static str,
    pub selector: [u8; 4],
}

pub struct Protocols {
    chain: ChainKey,
    pub touched: BTreeMap<Address, Touched>,
    untracked: HashSet<Address>,
}

impl Protocols {
    pub fn new(chain: ChainKey) -> Self {
        Self { chain, touched: BTreeMap::new(), untracked: HashSet::new() }
    }

    /// Applies a transaction's logs, and returns what it did to each protocol.
    pub fn run(
        &mut self,
        txn: &Txn,
        settings: &Settings,
        transaction: &Transaction,
    ) -> Result<Vec<Activity>, StoreError> {
        let mut activities = Vec::new();
        for log in transaction.logs() {
            let emitter = log.emitter();
            let is_factory = settings.factories.contains(&emitter);
            let announced = |family: &'static dyn Family| Some((family, family.created(log)?));
            if let Some((family, created)) =
                families::ALL.iter().copied().filter(|_| is_factory).find_map(announced)
                && !self.load(txn, created.address)?
            {
                let found = self.discover(created.address, family, created.event);
                found.record.parent = Some(emitter.into_array());
                found.state.extend(created.known);
                let activity = activity(&mut activities, created.address, found);
                activity.is_new = true;
                activity.tokens = created.tokens.into();
            }
            let detected = |family: &'static dyn Family| Some((family, family.detects(log)?));
            if !self.load(txn, emitter)?
                && let Some((family, event)) = families::ALL.iter().copied().find_map(detected)
            {
                self.discover(emitter, family, event);
            }
            if let Some(touched) = self.touched.get_mut(&emitter) {
                apply(log, touched, activity(&mut activities, emitter, touched));
            }
        }
        Ok(activities)
    }

    /// Loads the protocol at this address into `touched`, and returns whether there is one.
    fn load(&mut self, txn: &Txn, address: Address) -> Result<bool, StoreError> {
        if !self.touched.contains_key(&address) && !self.untracked.contains(&address) {
            match txn.get(&ProtocolKey(self.chain, address.into_array()))? {
                None => drop(self.untracked.insert(address)),
                Some(record) => {
                    let family = families::stored(&record.family)?;
                    let state = state::parse(&record.state)?;
                    let before = state.clone();
                    let touched =
                        Touched { family, record, before, state, has_storage_only_change: false };
                    self.touched.insert(address, touched);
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
    ) -> &mut Touched {
        let record = Protocol {
            address: address.into_array(),
            family: family.about().name.to_owned(),
            parent: None,
            discovered_via: via.to_owned(),
            updated_block: 0,
            updated_time: 0,
            state: String::new(),
            sizes: Sizes::default(),
        };
        let before = State::new();
        let state = family.unknown();
        let touched = Touched { family, record, before, state, has_storage_only_change: false };
        self.touched.entry(address).or_insert(touched)
    }

    /// Takes fields from an extended block's storage changes. Ordinals give their order within a
    /// transaction, and those of reverted calls did not happen.
    pub fn read_storage(&mut self, transaction: &Transaction, activities: &[Activity]) {
        if activities.iter().all(|activity| activity.family.stored_fields().is_empty()) {
            return;
        }
        let calls = transaction.trace.calls.iter().cloned().map(pb::CallStorage::decode);
        let calls = calls.flatten().filter(|call| !call.state_reverted);
        let mut changes: Vec<_> = calls.flat_map(|call| call.storage_changes).collect();
        changes.sort_by_key(|change| change.ordinal);
        for change in changes {
            let Some(touched) = address(&change.address).and_then(|at| self.touched.get_mut(&at))
            else {
                continue;
            };
            let slot = u64::try_from(word(&change.key)).ok();
            if let Some(field) =
                touched.family.stored_fields().iter().find(|f| Some(f.slot) == slot)
            {
                touched
                    .state
                    .insert(field.id.to_owned(), wide(word(&change.new_value) & field.mask));
            }
        }
    }

    /// Handles a block that has no storage changes. It forgets the fields that the block may have
    /// changed, and returns the calls that would give them.
    pub fn forget_storage_only(&mut self) -> Vec<EthCallRequest> {
        let mut requests = Vec::new();
        for (address, touched) in
            self.touched.iter_mut().filter(|(_, it)| it.has_storage_only_change)
        {
            for field in touched.family.stored_fields() {
                let Some(selector) = field.getter else { continue };
                touched.state.insert(field.id.to_owned(), Value::Null);

                requests.push(EthCallRequest { address: *address, field: field.id, selector });
            }
        }
        requests
    }

    pub fn answer(&mut self, request: &EthCallRequest, returned: &[u8]) {
        if let Some(touched) =
            self.touched.get_mut(&request.address).filter(|_| returned.len() == 32)
        {
            touched.state.insert(request.field.to_owned(), wide(word(returned)));
        }
    }
}

fn activity<'a>(
    all: &'a mut Vec<Activity>,
    address: Address,
    touched: &Touched,
) -> &'a mut Activity {
    let index = all.iter().position(|activity| activity.address == address).unwrap_or_else(|| {
        all.push(Activity {
            address,
            family: touched.family,
            is_new: false,
            tokens: Vec::new(),
            price_move: 0.0,
            rarity: 0.0,
            swaps: Vec::new(),
            price_before: touched.family.price(&touched.state),
        });
        all.len() - 1
    });
    &mut all[index]
}

fn apply(log: Log, touched: &mut Touched, activity: &mut Activity) {
    let Some(operation) = touched.family.apply(log, &mut touched.state) else { return };
    touched.has_storage_only_change |= operation.changes_storage_only;
    activity.is_new |= operation.is_initialization;
    activity.swaps.extend(operation.sells_first);
    if let Some((before, after)) = activity.price_before.zip(touched.family.price(&touched.state)) {
        activity.price_move = before.max(after) / before.min(after) - 1.0;
    }
    if let Some(size) = operation.size {
        let Sizes { count, mean } = &mut touched.record.sizes;
        if *count >= SIZE_SAMPLES && *mean > 0.0 {
            activity.rarity = activity.rarity.max(size / *mean);
        }
        *count = (*count + 1).min(2 * SIZE_SAMPLES);
        *mean += (size - *mean) / f64::from(*count);
    }
}
