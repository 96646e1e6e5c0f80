//! Keeps the fields that no event gives right, or unknown, after each transaction.

use alloy_primitives::U256;
use prost::Message;
use serde_json::Value;

use super::{
    family::StoredField,
    log::word,
    protocols::{Activity, Protocols},
    state::{set, wide},
    transaction::Transaction,
};
use crate::kinds::evm::pb;

impl StoredField {
    /// Picks the field out of its slot.
    fn within(&self, slot: U256) -> U256 {
        (slot >> self.bits.start) & (U256::MAX >> (256 - self.bits.len()))
    }
}

impl Protocols<'_> {
    /// Takes fields from a transaction's storage changes. If its block has none, or if the layout of a
    /// contract is not established, it forgets those that the transaction may have changed.
    pub fn read_storage(
        &mut self,
        transaction: &Transaction,
        activities: &[Activity],
        has_storage: bool,
    ) {
        let mut changes = None;
        for activity in activities {
            let Some(touched) = self.touched.get_mut(&activity.address) else { continue };
            let fields = touched.family.stored_fields(touched.market_id());
            if !(has_storage && touched.has_known_layout()) {
                let stale =
                    fields.iter().filter(|it| it.is_storage_only && activity.changes_storage_only);
                set(&mut touched.state, stale.map(|field| (field.id, Value::Null)));
                continue;
            }
            for field in fields {
                let changes: &Vec<_> = changes.get_or_insert_with(|| storage_changes(transaction));
                let is_own = |it: &&pb::StorageChange| {
                    it.address == activity.contract[..] && word(&it.key) == field.slot
                };
                let last = changes.iter().rfind(is_own);
                set(
                    &mut touched.state,
                    last.map(|it| (field.id, wide(field.within(word(&it.new_value))))),
                );
            }
        }
    }
}

/// Lists the changes in their order, without those of reverted calls.
fn storage_changes(transaction: &Transaction) -> Vec<pb::StorageChange> {
    let calls = transaction.trace.calls.iter().cloned().map(pb::CallStorage::decode);
    let calls = calls.flatten().filter(|call| !call.state_reverted);
    let mut changes: Vec<_> = calls.flat_map(|call| call.storage_changes).collect();
    changes.sort_by_key(|change| change.ordinal);
    changes
}
