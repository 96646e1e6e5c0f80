//! Stages what a block did to one protocol, and makes the events that tell of it. Every method blocks the
//! thread.

use serde_json::{Value, json};

use super::{
    apply::Builder,
    families, names,
    protocols::Touched,
    shapes,
    state::{self, State},
};
use crate::{
    block::Header,
    store::{
        StoreError,
        kv::{Account, ActivityKey, Change, EventKind, HistoryKey, Named, Protocol, ProtocolKey},
    },
};

impl Builder {
    /// Stages a protocol's new state, and returns its address if the block changed it or traded in it.
    pub(super) fn update(
        &mut self,
        header: &Header,
        touched: Touched,
        keeps_history: bool,
    ) -> Result<Option<Account>, StoreError> {
        let Touched { family, mut record, before, state, volume, is_discovered, is_renamed } =
            touched;
        let key = self.chain.key;
        let address = record.address;
        let number = header.number();
        let delta = state::delta(&before, &state);
        let has_changed = !delta.is_empty() || volume.trades > 0 || is_discovered;
        if let Some(name) = is_renamed.then(|| names::key(key, family, &record)).flatten() {
            self.txn.put(&name, &Named(address));
        }
        if before.is_empty() {
            record.first_block = number;
        }
        if is_discovered {
            let found = json!({
                "address": shapes::address(address),
                "protocol_family": record.family,
                "discovered_via": record.discovered_via,
                "parent_address": record.parent.map(shapes::address),
                "block_number": number,
                "verified": record.proof.is_some(),
                "tokens": self.describer().tokens(family, &record, &state)?,
            });
            self.emit(EventKind::ProtocolDiscovered, found);
        }
        if has_changed {
            if !before.is_empty() {
                self.txn.delete(&ActivityKey(key, record.updated_block, address));
            }
            self.txn.put(&ActivityKey(key, number, address), &address);
            let time = header.timestamp_millis();
            let delta = Value::from(delta);
            let change = Change {
                block: number,
                time,
                delta: delta.to_string(),
                price: family.price(&state),
                price_before: family.price(&before),
                volume,
            };
            if keeps_history {
                self.txn.put(&HistoryKey(key, address, number), &change);
            }
            let mut update = self.describer().update(family, &record, &state, Some(&volume))?;
            update["state_delta"] = delta;
            update["block_number"] = number.into();
            self.emit(EventKind::ProtocolStateUpdate(address), update);

            record.updated_block = number;
            record.updated_time = time;
            record.volume.add(&volume);
            record.state = Value::from(state).to_string();
        }
        self.txn.put(&ProtocolKey(key, address), &record);
        Ok(has_changed.then_some(address))
    }

    /// Tells of a protocol that a reorg has put back, or has removed.
    pub(super) fn announce_restored(
        &mut self,
        orphaned: &Protocol,
        restored: Option<&Protocol>,
        ancestor: u64,
    ) -> Result<(), StoreError> {
        let state = restored.map_or(Ok(State::new()), |it| state::parse(&it.state))?;
        let record = restored.unwrap_or(orphaned);
        let family = families::stored(&record.family)?;
        let mut update = self.describer().update(family, record, &state, None)?;
        update["state_delta"] = state::delta(&state::parse(&orphaned.state)?, &state).into();
        update["block_number"] = ancestor.into();
        update["removed"] = restored.is_none().into();
        self.emit(EventKind::ProtocolStateUpdate(record.address), update);
        Ok(())
    }
}
