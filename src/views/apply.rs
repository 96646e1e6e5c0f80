//! Stages what one block does to a chain's views, or takes blocks back. Every method blocks the
//! thread.

use std::{collections::BTreeMap, sync::Arc};

use alloy_primitives::Address;
use serde_json::{Value, json};

use super::{
    Settings,
    families::{self, Family},
    protocols::{Activity, EthCallRequest, Protocols, Touched},
    scope::InterestSet,
    shapes,
    state::{self, State},
    transaction::{Facts, Transaction},
    triage::{self, ALERT_SCORE, EVENT_SCORE},
    universe,
};
use crate::{
    block::{BlockRef, Header},
    chain::Chain,
    kinds::evm::{self, pb},
    store::{
        Read, StoreError, Txn,
        kv::{
            Account, ActivityKey, Change, Event, EventKind, HistoryKey, Protocol, ProtocolKey,
            Reason, Summary, SummaryKey, TriageKey, Triaged, UndoKey, ViewHead, ViewHeadKey,
        },
    },
};

/// A block that has been read, and of which nothing is staged yet.
pub struct DecodedBlock<'a> {
    block: &'a pb::Block,
    transactions: Vec<(Transaction<'a>, Vec<Activity>)>,
    pub protocols: Protocols,
    pub requests: Vec<EthCallRequest>,
}

/// Holds the changes to one chain's views until the follower commits them.
pub struct Builder {
    chain: Arc<Chain>,
    pub settings: Settings,
    pub txn: Txn,
    pub head: Option<ViewHead>,
    /// The staged events. They get their sequences when they are written.
    pub events: Vec<Event>,
    /// The transactions of blocks below this number are judged, but are too old to be announced.
    pub news_start: u64,
    scope: InterestSet,
}

impl Builder {
    pub fn load(chain: Arc<Chain>, settings: Settings) -> Result<Self, StoreError> {
        let txn = Txn::new(chain.store.clone());
        let head = txn.get(&ViewHeadKey(chain.key))?;
        let scope = InterestSet::load(&txn, chain.key, &settings)?;
        Ok(Self { chain, settings, txn, head, events: Vec::new(), news_start: 0, scope })
    }

    pub fn read<'a>(
        &self,
        block: &'a pb::Block,
        facts: &'a [Facts],
    ) -> Result<DecodedBlock<'a>, StoreError> {
        let mut protocols = Protocols::new(self.chain.key);
        let mut transactions = Vec::new();
        for (trace, facts) in block.transaction_traces.iter().zip(facts) {
            let transaction = Transaction { trace, facts };
            let activities = protocols.run(&self.txn, &self.settings, &transaction)?;
            protocols.read_storage(&transaction, &activities);
            transactions.push((transaction, activities));
        }
        // A base block may have calls too, but they hold no storage changes.
        let has_storage = block.detail_level() == pb::block::DetailLevel::DetaillevelExtended
            && block.transaction_traces.iter().any(|trace| !trace.calls.is_empty());
        let requests = if has_storage { Vec::new() } else { protocols.forget_storage_only() };
        Ok(DecodedBlock { block, transactions, protocols, requests })
    }

    /// Stages one block. `decoded` is `None` for a block that is not an EVM block, or does not
    /// decode as one.
    pub fn apply(
        &mut self,
        header: &Header,
        decoded: Option<DecodedBlock>,
        is_final: bool,
        may_be_undone: bool,
    ) -> Result<(), StoreError> {
        let key = self.chain.key;
        let old = self.head.take();
        let is_undecodable = decoded.is_none() && evm::is_evm(&self.chain);
        let head = ViewHead {
            position: header.id.clone(),
            time: header.timestamp_millis().max(old.as_ref().map_or(0, |old| old.time)),
            undecodable_blocks: old.map_or(0, |old| old.undecodable_blocks)
                + u64::from(is_undecodable),
        };
        if may_be_undone {
            self.txn.record();
        }
        self.txn.put(&ViewHeadKey(key), &head);
        self.head = Some(head);

        let protocols = Vec::new();
        let relevant = None;
        let mut summary = Summary { block: header.id.clone(), gas_gwei: None, protocols, relevant };
        if let Some(decoded) = decoded {
            let count = self.scope.count();
            summary.gas_gwei = evm::base_fee_gwei(decoded.block.header.as_ref());
            for touched in decoded.protocols.touched.into_values() {
                summary.protocols.extend(self.update(header, touched));
            }
            summary.relevant = Some(self.triage(header, &decoded.transactions));
            let addresses =
                decoded.transactions.iter().flat_map(|(it, _)| it.addresses.iter().copied());
            let now = self.now();
            universe::add(&mut self.txn, key, now, addresses)?;
            self.scope.trim(&mut self.txn, now);
            self.announce_scope(count);
        }
        self.txn.put(&SummaryKey(key, header.number()), &summary);
        self.emit(
            EventKind::BlockIngested,
            shapes::block(header, is_final, summary.gas_gwei, Some(&summary)),
        );
        if let Some(undo) = self.txn.take_undo()? {
            self.txn.put(&UndoKey(key, header.number()), &undo);
        }
        Ok(())
    }

    /// Stages a protocol's new state, and returns its address if the state changed.
    fn update(&mut self, header: &Header, touched: Touched) -> Option<Account> {
        let Touched { family, mut record, before, state, .. } = touched;
        let key = self.chain.key;
        let address = record.address;
        let number = header.number();
        let delta = state::delta(&before, &state);
        let has_changed = !delta.is_empty();
        if before.is_empty() {
            let found = json!({
                "address": shapes::address(address),
                "protocol_family": record.family,
                "discovered_via": record.discovered_via,
                "parent_address": record.parent.map(shapes::address),
                "block_number": number,
            });
            self.emit(EventKind::ProtocolDiscovered, found);
        }
        if has_changed {
            if !before.is_empty() {
                self.txn.delete(&ActivityKey(key, record.updated_block, address));
            }
            self.txn.put(&ActivityKey(key, number, address), &address);
            let time = header.timestamp_millis();
            let price = family.price(&state);
            let delta = Value::from(delta);
            let change = Change { block: number, time, delta: delta.to_string(), price };
            self.txn.put(&HistoryKey(key, address, number), &change);
            record.updated_block = number;
            record.updated_time = time;
            record.state = Value::from(state).to_string();
            self.announce_update(
                family,
                address,
                json!({"state_delta": delta, "price": price, "block_number": number}),
            );
        }
        self.txn.put(&ProtocolKey(key, address), &record);
        has_changed.then_some(address)
    }

    /// Judges the block's transactions, and returns the indexes of those that touch the scope. The
    /// scope grows as they are judged.
    fn triage(&mut self, header: &Header, all: &[(Transaction, Vec<Activity>)]) -> Vec<u32> {
        let now = self.now();
        let mut relevant = Vec::new();
        for (index, ((transaction, activities), sandwich)) in
            (0..).zip(all.iter().zip(triage::sandwiches(all)))
        {
            for activity in activities {
                self.scope.add(&mut self.txn, activity.address, Reason::ProtocolContract, now);
            }

            let verdict =
                triage::judge(transaction, activities, sandwich, &self.scope, &self.settings, now);
            self.widen_scope(transaction, activities, verdict.as_ref().map_or(0.0, |it| it.score));
            let Some(verdict) = verdict else { continue };

            let main = activities.iter().max_by(|a, b| a.price_move.total_cmp(&b.price_move));
            let entry = Triaged {
                block: header.number(),
                index,
                time: header.timestamp_millis(),
                hash: transaction.trace.hash.iter().copied().take(32).collect(),
                category: verdict.category.to_owned(),
                protocol_id: main.map(|it| shapes::protocol_id(it.family, it.address.into_array())),
                score: verdict.score,
                rules: verdict.rules.iter().map(|rule| (*rule).to_owned()).collect(),
            };
            let is_news = entry.block >= self.news_start;
            if is_news && entry.score > ALERT_SCORE {
                let mut alert = shapes::triaged(&entry);
                alert["reason"] = alert["summary"].clone();
                self.emit(EventKind::TriageAlert, alert);
            } else if is_news && entry.score >= EVENT_SCORE {
                self.emit(EventKind::ChainEvent, shapes::triaged(&entry));
            }
            self.txn.put(&TriageKey(self.chain.key, entry.block, index.into()), &entry);
            relevant.push(index);
        }
        relevant
    }

    fn widen_scope(&mut self, transaction: &Transaction, activities: &[Activity], score: f64) {
        let mut found: Vec<(Address, Reason)> = Vec::new();
        for [one, other] in transaction.dealings().flat_map(|[a, b]| [[a, b], [b, a]]) {
            found.extend(self.scope.watched(&one).map(|_| (other, Reason::RecentCounterparty)));
        }
        if score > EVENT_SCORE {
            found.extend([transaction.from, transaction.to].map(|at| (at, Reason::HighCuriosity)));
        }
        let deployed = (transaction.deploys && transaction.succeeded).then_some(transaction.to);
        let tokens = activities.iter().flat_map(|activity| activity.tokens.iter().copied());
        found.extend(tokens.chain(deployed).map(|address| (address, Reason::Discovered)));
        let now = self.now();
        for (address, reason) in found {
            self.scope.add(&mut self.txn, address, reason, now);
        }
    }

    /// Takes blocks back, newest first. It returns false if an undo record is gone, and what is
    /// staged must then be discarded.
    pub fn undo(&mut self, removed: &[Header]) -> Result<bool, StoreError> {
        let key = self.chain.key;
        let count = self.scope.count();
        let Some(ancestor) = removed.last().map(|lowest| &lowest.parent) else { return Ok(true) };
        let mut changed = BTreeMap::<Account, Option<Protocol>>::new();
        for number in removed.iter().map(Header::number) {
            let undo = self.txn.get(&UndoKey(key, number))?;
            let summary = self.txn.get(&SummaryKey(key, number))?;
            let Some((undo, summary)) = undo.zip(summary) else { return Ok(false) };
            for address in summary.protocols {
                let now = self.txn.get(&ProtocolKey(key, address))?;
                changed.entry(address).or_insert(now);
            }
            self.txn.undo(undo);
            self.txn.delete(&UndoKey(key, number));
        }
        self.head = self.txn.get(&ViewHeadKey(key))?;
        self.scope = InterestSet::load(&self.txn, key, &self.settings)?;

        self.events.push(reorg(&self.chain, Some(ancestor), removed, self.now()));
        for orphaned in changed.into_values().flatten() {
            let restored = self.txn.get(&ProtocolKey(key, orphaned.address))?;
            let state = restored.as_ref().map_or(Ok(State::new()), |it| state::parse(&it.state))?;
            let delta = state::delta(&state::parse(&orphaned.state)?, &state);
            let family = families::stored(&orphaned.family)?;
            let update = json!({
                "state_delta": delta,
                "price": family.price(&state),
                "block_number": ancestor.number,
                "removed": restored.is_none(),
            });
            self.announce_update(family, orphaned.address, update);
        }
        self.announce_scope(count);
        Ok(true)
    }

    fn announce_update(&mut self, family: &dyn Family, address: Account, mut update: Value) {
        update["protocol_id"] = shapes::protocol_id(family, address).into();
        update["address"] = shapes::address(address).into();
        // The field is always present, so that when two updates are merged the later one decides.
        update["removed"] = (update["removed"] == true).into();
        self.emit(EventKind::ProtocolStateUpdate(address), update);
    }

    fn announce_scope(&mut self, count_before: usize) {
        let count = self.scope.count();
        let capacity = self.settings.scope_capacity;
        if count != count_before {
            let payload = json!({"interest_count": count, "bloom_capacity": capacity});
            self.emit(EventKind::ChainScopeAdjusted, payload);
        }
    }

    fn emit(&mut self, kind: EventKind, payload: Value) {
        self.events.push(event(&self.chain, kind, payload, self.now()));
    }

    fn now(&self) -> u64 {
        self.head.as_ref().map_or(0, |head| head.time)
    }
}

/// Makes a `ChainReorg` event. One with no ancestor says that the views start again from nothing.
pub fn reorg(chain: &Chain, ancestor: Option<&BlockRef>, removed: &[Header], time: u64) -> Event {
    let removed: Vec<_> = removed.iter().map(|header| &header.id).collect();
    event(chain, EventKind::ChainReorg, json!({"ancestor": ancestor, "removed": removed}), time)
}

fn event(chain: &Chain, kind: EventKind, mut payload: Value, time: u64) -> Event {
    payload["chain_id"] = chain.state().record.chain_id.into();
    payload["chain"] = chain.name().into();
    Event { sequence: 0, chain: chain.key, kind, time, payload: payload.to_string() }
}
