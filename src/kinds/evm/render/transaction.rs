//! Writes the transactions that a block lists.

use super::{
    Block,
    object::{self, Fields, list, object},
};
use crate::{
    json::Document,
    kinds::evm::{
        consensus::{encode, layout},
        extras::name,
        pb,
        rows::creates_contract,
        rpc::parse_number,
    },
};

/// An entry in a block's list of transactions.
#[derive(Clone, Copy)]
pub(super) enum Listed<'a> {
    At(usize),
    /// The node's JSON of one that did not run there.
    Omitted(&'a [u8]),
}

pub(super) fn is_deposit(trace: &pb::TransactionTrace) -> bool {
    trace.r#type == layout::OP_DEPOSIT
}

pub(super) fn recipient(trace: &pb::TransactionTrace) -> &[u8] {
    if creates_contract(trace) { &[] } else { &trace.to }
}

/// Returns the `transactionIndex` in a transaction's or a receipt's JSON.
pub(super) fn index_in(json: &[u8]) -> Option<u64> {
    parse_number(Document::parse(json).ok()?.json().get(name::TRANSACTION_INDEX)).ok()
}

impl Block {
    /// Returns the block's list as the node gave it.
    pub(super) fn listing(&self) -> Vec<Listed<'_>> {
        let traces = self.body.transaction_traces.iter().enumerate();
        let listed = traces.filter(|(_, trace)| !trace.unlisted);
        let mut all = Vec::from_iter(listed.map(|(position, _)| Listed::At(position)));
        let body = &self.body;
        if !body.omitted_transactions.is_empty() || !body.repeated_transactions.is_empty() {
            let others = body.omitted_transactions.iter().chain(&body.repeated_transactions);
            all.extend(others.map(|json| Listed::Omitted(json)));
            all.sort_by_cached_key(|listed| self.index_of_listed(*listed).unwrap_or(u64::MAX));
        }
        all
    }

    fn index_of_listed(&self, listed: Listed) -> Option<u64> {
        match listed {
            Listed::At(position) => Some(self.index_of(position)),
            Listed::Omitted(json) => index_in(json),
        }
    }

    pub fn transaction_count(&self) -> usize {
        self.listing().len()
    }

    /// Appends the transaction that has this index, and returns whether there is one.
    pub fn write_transaction_with_index(&self, out: &mut Vec<u8>, index: u64) -> bool {
        let found = self.listing().into_iter().find(|it| self.index_of_listed(*it) == Some(index));
        found.map(|listed| self.write_listed(out, listed, true)).is_some()
    }

    /// Appends the transaction at a position, and returns whether the block lists it.
    pub fn write_transaction(&self, out: &mut Vec<u8>, position: usize) -> bool {
        let is_listed = !self.body.transaction_traces[position].unlisted;
        is_listed.then(|| self.write_listed(out, Listed::At(position), true)).is_some()
    }

    pub(super) fn write_listed(&self, out: &mut Vec<u8>, listed: Listed, is_full: bool) {
        match (listed, is_full) {
            (Listed::At(position), true) => {
                let trace = &self.body.transaction_traces[position];
                object(out, &trace.extras, |fields| {
                    self.transaction_fields(fields, position, trace)
                });
            }
            (Listed::At(position), false) => {
                object::data(out, &self.body.transaction_traces[position].hash);
            }
            (Listed::Omitted(json), true) => object::stored(out, json),
            (Listed::Omitted(json), false) => {
                let document = Document::parse(json).unwrap_or_default();
                let given = document.json();
                out.extend(if given.is_object() { given.get("hash") } else { given }.compact());
            }
        }
    }

    fn transaction_fields(
        &self,
        fields: &mut Fields,
        position: usize,
        trace: &pb::TransactionTrace,
    ) {
        fields.data("blockHash", &self.header.hash);
        fields.number("blockNumber", self.number());
        fields.number("blockTimestamp", self.seconds());
        fields.data("hash", &trace.hash);
        fields.number(name::TRANSACTION_INDEX, self.index_of(position));
        fields.number(name::TYPE, u64::from(trace.r#type));
        fields.data(name::FROM, &trace.from);
        fields.address(name::TO, recipient(trace));
        fields.number("nonce", trace.nonce);
        fields.number("gas", trace.gas_limit);
        fields.amount(name::GAS_PRICE, &trace.gas_price);
        fields.amount("value", &trace.value);
        fields.data("input", &trace.input);

        // Ethereum's own types always have their fields, which a payload leaves out if they are zero.
        let is_signed = layout::SIGNED.contains(&trace.r#type);
        let is_since = |r#type| is_signed && trace.r#type >= r#type;
        for (name, value, is_due) in [
            ("maxFeePerGas", &trace.max_fee_per_gas, is_since(2)),
            ("maxPriorityFeePerGas", &trace.max_priority_fee_per_gas, is_since(2)),
            ("maxFeePerBlobGas", &trace.blob_gas_fee_cap, trace.r#type == 3),
        ] {
            if is_due || value.is_some() {
                fields.amount(name, value);
            }
        }
        if is_since(1) || !trace.access_list.is_empty() {
            fields.with("accessList", |out| list(out, &trace.access_list, access));
        }
        if !trace.blob_hashes.is_empty() {
            fields.each_data("blobVersionedHashes", &trace.blob_hashes);
        }
        if trace.r#type == 4 || !trace.set_code_authorizations.is_empty() {
            let all = &trace.set_code_authorizations;
            fields.with("authorizationList", |out| list(out, all, authorization));
        }
        if is_since(1) {
            fields.number(name::CHAIN_ID, self.chain_id);
            fields.number(name::Y_PARITY, encode::parity(&trace.v, self.chain_id));
        } else if is_signed {
            fields.number(name::CHAIN_ID, layout::chain_id_in(&trace.v));
        }
        for (name, value) in [("v", &trace.v), ("r", &trace.r), ("s", &trace.s)] {
            fields.wide(name, value);
        }
    }
}

fn access(out: &mut Vec<u8>, tuple: &pb::AccessTuple) {
    object(out, &[], |fields| {
        fields.data("address", &tuple.address);
        fields.each_data("storageKeys", &tuple.storage_keys);
    });
}

fn authorization(out: &mut Vec<u8>, authorization: &pb::SetCodeAuthorization) {
    object(out, &[], |fields| {
        fields.wide(name::CHAIN_ID, &authorization.chain_id);
        fields.data("address", &authorization.address);
        fields.number("nonce", authorization.nonce);
        fields.number(name::Y_PARITY, u64::from(authorization.v));
        fields.wide("r", &authorization.r);
        fields.wide("s", &authorization.s);
    });
}
