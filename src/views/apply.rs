//! Stages what one block does to a chain's views, or takes blocks back. Every method blocks the
//! thread.

use std::{collections::BTreeMap, sync::Arc};

use alloy_primitives::Address;
use serde_json::{Value, json};

use super::{
    Directory, Settings,
    ahead::Decoded,
    describe::Describer,
    family::Family,
    protocols::{Activity, Protocols},
    scope::InterestSet,
    shapes,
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
            Account, Event, EventKind, Protocol, ProtocolKey, Reason, Summary, SummaryKey,
            TokenFacts, TokenKey, TriageKey, Triaged, UndoKey, ViewHead, ViewHeadKey,
        },
    },
};

/// A block that has been read, and of which nothing is staged yet.
pub struct DecodedBlock<'a> {
    block: &'a pb::Block,
    transactions: Vec<(Transaction<'a>, Vec<Activity>)>,
    pub protocols: Protocols<'a>,
    /// What the upstream has said of tokens.
    pub tokens: Vec<(Address, TokenFacts)>,
}

/// Holds the changes to one chain's views until the follower commits them.
pub struct Builder {
    pub chain: Arc<Chain>,
    pub settings: Settings,
    pub directory: Arc<Directory>,
    pub txn: Txn,
    pub head: Option<ViewHead>,
    /// The staged events. They get their sequences when they are written.
    pub events: Vec<Event>,
    /// The transactions of blocks below this number are judged, but are too old to be announced.
    pub news_start: u64,
    scope: InterestSet,
    has_token_facts: bool,
}

impl Builder {
    pub fn load(
        chain: Arc<Chain>,
        settings: Settings,
        directory: Arc<Directory>,
    ) -> Result<Self, StoreError> {
        let txn = Txn::new(chain.store.clone());
        let head = txn.get(&ViewHeadKey(chain.key))?;
        let scope = InterestSet::load(&txn, chain.key, &settings)?;
        let tokens = TokenKey(chain.key, [0; 20])..TokenKey(chain.key, [0xff; 20]);
        let has_token_facts = txn.first(tokens)?.is_some();
        let events = Vec::new();
        Ok(Self {
            chain,
            settings,
            directory,
            txn,
            head,
            events,
            news_start: 0,
            scope,
            has_token_facts,
        })
    }

    /// `directory` is the builder's own. It is passed in so that the builder stays free to change.
    pub fn read<'a>(
        &self,
        directory: &'a Directory,
        block: &'a pb::Block,
        facts: &'a [Facts],
    ) -> Result<DecodedBlock<'a>, StoreError> {
        // A base block may have calls too, but they hold no storage changes.
        let has_storage = block.detail_level() == pb::block::DetailLevel::DetaillevelExtended
            && block.transaction_traces.iter().any(|trace| !trace.calls.is_empty());
        let mut protocols = Protocols::new(self.chain.key, &directory.deployments);
        let mut transactions = Vec::new();
        for (trace, facts) in block.transaction_traces.iter().zip(facts) {
            let transaction = Transaction { trace, facts };
            let activities = protocols.run(&self.txn, &transaction)?;
            protocols.read_storage(&transaction, &activities, has_storage);
            transactions.push((transaction, activities));
        }
        Ok(DecodedBlock { block, transactions, protocols, tokens: Vec::new() })
    }

    pub(super) fn describer(&self) -> Describer<'_, Txn> {
        Describer {
            store: &self.txn,
            chain: self.chain.key,
            table: &self.directory.tokens,
            has_facts: self.has_token_facts,
        }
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
            for (token, facts) in &decoded.tokens {
                self.txn.put(&TokenKey(key, token.into_array()), facts);
                self.has_token_facts = true;
            }
            for touched in decoded.protocols.touched.into_values() {
                summary.protocols.extend(self.update(header, touched, true)?);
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

    /// Stages what a block that was applied before does to the protocols of some more families. That is old
    /// news, so it gives no events.
    pub fn add(
        &mut self,
        header: &Header,
        decoded: &Decoded,
        families: &[&'static dyn Family],
    ) -> Result<(), StoreError> {
        let Some((block, facts)) = decoded else { return Ok(()) };
        let (key, number) = (self.chain.key, header.number());
        let directory = self.directory.clone();
        let touched = self.read(&directory, block, facts)?.protocols.touched.into_values();
        let mut summary = self.txn.get(&SummaryKey(key, number))?;
        let undo = self.txn.get(&UndoKey(key, number))?;
        if undo.is_some() {
            self.txn.record();
        }
        for touched in
            touched.filter(|it| families.iter().any(|new| new.about().name == it.record.family))
        {
            let changed = self.update(header, touched, summary.is_some())?;
            summary.iter_mut().for_each(|summary| summary.protocols.extend(changed));
        }
        summary.iter().for_each(|summary| self.txn.put(&SummaryKey(key, number), summary));
        if let Some((mut undo, more)) = undo.zip(self.txn.take_undo()?) {
            undo.extend(more);
            self.txn.put(&UndoKey(key, number), &undo);
        }
        self.events.clear();
        Ok(())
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
                self.scope.add(&mut self.txn, activity.contract, Reason::ProtocolContract, now);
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
            self.announce_restored(&orphaned, restored.as_ref(), ancestor.number)?;
        }
        self.announce_scope(count);
        Ok(true)
    }

    fn announce_scope(&mut self, count_before: usize) {
        let count = self.scope.count();
        let capacity = self.settings.scope_capacity;
        if count != count_before {
            let payload = json!({"interest_count": count, "bloom_capacity": capacity});
            self.emit(EventKind::ChainScopeAdjusted, payload);
        }
    }

    pub(super) fn emit(&mut self, kind: EventKind, payload: Value) {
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
