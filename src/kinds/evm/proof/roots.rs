//! Checks the roots of a block's transactions, receipts and withdrawals.

use std::collections::BTreeSet;

use alloy_primitives::keccak256;
use alloy_trie::root::{ordered_trie_root_encoded, ordered_trie_root_with_encoder};

use super::{Subject, compare};
use crate::{
    chain::kind::Verdict,
    kinds::evm::{
        consensus::{
            self,
            encode::{self, Unencodable},
            layout,
        },
        pb,
        rpc::KNOWN_TRANSACTION_FIELDS,
    },
};

/// The time from Ethereum's launch until its receipts first had a status.
const BEFORE_BYZANTIUM: std::ops::Range<i64> = 1_438_269_988..1_508_131_331;

type Traces<'a> = [&'a pb::TransactionTrace];

/// The outcome of checking one root.
pub struct Root<'a> {
    pub verdict: Verdict,
    /// Whether the root holds only without some system transactions, which nothing then proves.
    pub is_partial: bool,
    /// A transaction whose fields do not give its hash.
    pub wrong_hash: Option<&'a pb::TransactionTrace>,
}

impl Root<'_> {
    fn of(verdict: Verdict) -> Self {
        Self { verdict, is_partial: false, wrong_hash: None }
    }
}

/// Whether a transaction looks like one that a node adds to a block for its clients, as
/// Hyperliquid's do for transfers from outside the EVM.
pub fn is_added_by_node(trace: &pb::TransactionTrace) -> bool {
    let is_free = trace.receipt.as_ref().is_none_or(|receipt| receipt.cumulative_gas_used == 0);
    trace.r#type == layout::LEGACY && trace.gas_used == 0 && is_free
}

/// Applies a check to the block's transactions. If it fails, it is tried once more without those
/// that the node may have added.
fn over_transactions<'a>(
    subject: &Subject<'a>,
    check: impl Fn(&Traces<'a>) -> Root<'a>,
) -> Root<'a> {
    let all = subject.block.transaction_traces.iter();
    let mut traces: Vec<_> = all.filter(|it| !subject.is_outside_roots(it)).collect();
    // The root of an empty list is the same on every chain, and so shows nothing.
    let weigh = |traces: &Traces<'a>| match check(traces) {
        Root { verdict: Verdict::Holds, .. } if traces.is_empty() => Root::of(Verdict::Trivial),
        root => root,
    };
    let whole = weigh(&traces);
    let count = traces.len();
    traces.retain(|trace| !is_added_by_node(trace));
    if whole.verdict == Verdict::Fails && traces.len() < count {
        let part = weigh(&traces);
        if part.verdict.holds() {
            return Root { is_partial: true, ..part };
        }
    }
    whole
}

pub fn transactions<'a>(subject: &Subject<'a>) -> Root<'a> {
    over_transactions(subject, |traces| {
        let mut encoded = Vec::with_capacity(traces.iter().map(|it| it.input.len() + 256).sum());
        let mut spans = Vec::with_capacity(traces.len());
        let mut obstacle = None;
        let mut wrong_hashes = Vec::new();
        for trace in traces {
            let start = encoded.len();
            match encode::transaction(&mut encoded, trace, trace.r#type, subject.chain_id) {
                Ok(()) if keccak256(&encoded[start..]) == trace.hash[..] => {}
                Ok(()) => wrong_hashes.push((*trace, start..encoded.len())),
                Err(Unencodable::Parity) => return Root::of(Verdict::Fails),
                Err(Unencodable::Incomplete) => obstacle = Some(Verdict::Incomplete),
                Err(Unencodable::UnknownType) if has_another_type(subject, trace) => {
                    return Root { wrong_hash: Some(trace), ..Root::of(Verdict::Fails) };
                }
                Err(Unencodable::UnknownType) => obstacle = obstacle.or(Some(Verdict::Unknown)),
            }
            spans.push(start..encoded.len());
        }
        let given = &subject.header.transactions_root;
        let verdict = obstacle.filter(|_| !given.is_empty()).unwrap_or_else(|| {
            let items: Vec<_> = spans.into_iter().map(|span| &encoded[span]).collect();
            compare(ordered_trie_root_encoded(&items), given)
        });
        // A development node gives a made-up hash and signature to a transaction from an account
        // that it impersonates.
        if verdict == Verdict::Holds {
            wrong_hashes.retain(|(trace, span)| {
                let sender = consensus::sender(&encoded[span.clone()]);
                !layout::SIGNED.contains(&trace.r#type)
                    || sender.is_some_and(|it| it[..] == trace.from)
            });
        }
        match wrong_hashes.first().filter(|_| !given.is_empty()) {
            Some((trace, _)) => Root { wrong_hash: Some(trace), ..Root::of(Verdict::Fails) },
            None => Root::of(verdict),
        }
    })
}

/// Whether a transaction of an unknown type is really of a known one, as its hash shows.
fn has_another_type(subject: &Subject, trace: &pb::TransactionTrace) -> bool {
    let hashes_as = |r#type| {
        let mut encoded = Vec::new();
        encode::transaction(&mut encoded, trace, r#type, subject.chain_id).is_ok()
            && keccak256(encoded) == trace.hash[..]
    };
    trace.r#type != layout::ARBITRUM_CLASSIC && (0..=layout::OP_DEPOSIT).any(hashes_as)
}

/// Describes each field of these transactions that may be hashed in a way that blocklog does not
/// know.
pub fn unknown_fields(traces: &[pb::TransactionTrace]) -> Vec<String> {
    let mut names = BTreeSet::new();
    for trace in traces {
        let Some(fields) = layout::fields(trace.r#type) else { continue };
        let given = trace.extras.iter().filter(|extra| extra.json != "null");
        names.extend(given.map(|extra| String::from_utf8_lossy(&extra.name)).filter(|name| {
            !KNOWN_TRANSACTION_FIELDS.contains(&&**name)
                && fields.iter().all(|it| it.name() != Some(name))
        }));
    }
    names.into_iter().map(|name| format!("transaction field {name}")).collect()
}

pub fn receipts<'a>(subject: &Subject<'a>) -> Root<'a> {
    over_transactions(subject, |traces| {
        let check = |with_root| {
            let encode = |trace: &&_, out: &mut _| encode::receipt(out, trace, with_root);
            compare(ordered_trie_root_with_encoder(traces, encode), &subject.header.receipt_root)
        };
        let mut verdict = check(true);
        if verdict == Verdict::Fails && traces.iter().any(|it| encode::has_state_root(it)) {
            verdict = check(false);
        }
        // Firehose's own blocks have no place for the nonce of a deposit.
        let is_bare_deposit =
            |it: &&pb::TransactionTrace| it.r#type == layout::OP_DEPOSIT && it.extras.is_empty();
        if verdict == Verdict::Fails && traces.iter().any(is_bare_deposit) {
            verdict = Verdict::Incomplete;
        }
        // reth and Erigon give a status where the receipt had a state root, which is then lost.
        let seconds = subject.header.timestamp.unwrap_or_default().seconds;
        let has_lost_roots = BEFORE_BYZANTIUM.contains(&seconds)
            && !traces.iter().any(|it| encode::has_state_root(it));
        if verdict == Verdict::Fails && has_lost_roots {
            verdict = Verdict::Unknown;
        }
        Root::of(verdict)
    })
}

/// Returns `None` if the block has no root of withdrawals to check.
pub fn withdrawals(Subject { block, header, .. }: &Subject) -> Option<Verdict> {
    let given = &header.withdrawals_root;
    let encode = |withdrawal: &_, out: &mut _| encode::withdrawal(out, withdrawal);
    let verdict = compare(ordered_trie_root_with_encoder(&block.withdrawals, encode), given);
    let is_op = block.transaction_traces.first().is_some_and(|it| it.r#type == layout::OP_DEPOSIT);
    match verdict {
        _ if !block.withdrawals.is_empty() => Some(verdict),
        Verdict::Holds => Some(Verdict::Trivial),
        // Since Isthmus, OP chains keep the storage root of their bridge in this field.
        _ if given.is_empty() || is_op => None,
        // Older tracers do not list withdrawals.
        _ if block.detail_level() == pb::block::DetailLevel::DetaillevelExtended => {
            Some(Verdict::Incomplete)
        }
        _ => Some(verdict),
    }
}
