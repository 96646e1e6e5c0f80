//! Checks a block against the hashes in its own header.

mod consistency;
mod header;
mod roots;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use alloy_primitives::{B256, keccak256};

use super::{consensus::layout, extras::Extras, pb};
use crate::chain::kind::{Check, Proof, Verdict};

pub const HEADER_HASH: &str = "header-hash";
pub const TRANSACTIONS_ROOT: &str = "transactions-root";
pub const RECEIPTS_ROOT: &str = "receipts-root";
pub const WITHDRAWALS_ROOT: &str = "withdrawals-root";
pub const UNCLES_HASH: &str = "uncles-hash";
pub const CHECKS: [&str; 5] =
    [HEADER_HASH, TRANSACTIONS_ROOT, RECEIPTS_ROOT, WITHDRAWALS_ROOT, UNCLES_HASH];

/// A block that is being checked, and what is known of it so far.
struct Subject<'a> {
    block: &'a pb::Block,
    header: &'a pb::BlockHeader,
    chain_id: Option<u64>,
    /// Whether the header hashes to the block's hash, so that its fields mean what they do on
    /// Ethereum.
    is_authentic: bool,
    unknown_types: Vec<u32>,
    state_sync_hash: B256,
}

impl Subject<'_> {
    /// Whether a transaction is known to be no part of the block that the roots commit to. Besides
    /// Polygon's, there is the one in which Firehose puts the genesis block's balances.
    fn is_outside_roots(&self, trace: &pb::TransactionTrace) -> bool {
        trace.hash == self.state_sync_hash[..] || self.header.number == 0 && is_zero(&trace.hash)
    }
}

/// Applies every check to a block. A payload does not hold the chain id that typed transactions
/// are signed for, so without `chain_id` it is taken from the block's legacy transactions.
pub fn prove(block: &pb::Block, chain_id: Option<u64>) -> Proof {
    let absent = pb::BlockHeader::default();
    let header = block.header.as_ref().unwrap_or(&absent);
    let traces = &block.transaction_traces;
    let legacy = traces.iter().filter(|trace| trace.r#type == layout::LEGACY);
    let chain_id = chain_id.or_else(|| legacy.clone().find_map(|it| layout::chain_id_in(&it.v)));
    let state_sync_hash = state_sync_hash(header);
    let types = traces.iter().filter(|it| it.hash != state_sync_hash[..]).map(|trace| {
        // A node from before Arbitrum's Nitro upgrade marks its transactions in another way.
        if trace.extras.has("arbType") { layout::ARBITRUM_CLASSIC } else { trace.r#type }
    });
    let unknown_types =
        Vec::from_iter(BTreeSet::from_iter(types.filter(|it| layout::fields(*it).is_none())));

    let hash = header::hash(block, header);
    let is_authentic = hash == Verdict::Holds;
    let subject = Subject { block, header, chain_id, is_authentic, unknown_types, state_sync_hash };
    let transactions = roots::transactions(&subject);
    let receipts = roots::receipts(&subject);
    let uncles = header::uncles(block, header);

    // A field that is not hashed is no sign of a fork, so it excuses none of the other checks.
    let new_fields = header::unknown_fields(header);
    let forked = if is_authentic { Vec::new() } else { new_fields.clone() };
    let of_transactions = [forked.clone(), roots::unknown_fields(traces)].concat();
    let mut of_receipts =
        if transactions.verdict.holds() { &forked } else { &of_transactions }.clone();
    of_receipts.extend(subject.unknown_types.iter().map(|it| format!("transaction type {it:#x}")));
    let check = |name, verdict, unknown| Check { name, verdict, unknown };
    let checks = [
        Some(check(HEADER_HASH, hash, new_fields)),
        Some(check(TRANSACTIONS_ROOT, transactions.verdict, of_transactions)),
        Some(check(RECEIPTS_ROOT, receipts.verdict, of_receipts)),
        roots::withdrawals(&subject)
            .map(|verdict| check(WITHDRAWALS_ROOT, verdict, forked.clone())),
        Some(check(UNCLES_HASH, uncles, forked)),
    ];
    let mut proof = Proof {
        checks: checks.into_iter().flatten().collect(),
        is_partial: transactions.is_partial || receipts.is_partial,
        contradiction: None,
        doubt: None,
    };
    consistency::examine(&subject, transactions.wrong_hash, &mut proof);
    proof
}

/// Returns the hash that Polygon gives to the transaction which holds a block's state-sync events.
/// That transaction and its receipt lie outside both roots.
pub fn state_sync_hash(header: &pb::BlockHeader) -> B256 {
    keccak256([b"matic-bor-receipt-", &header.number.to_be_bytes()[..], &header.hash].concat())
}

/// Whether a header is sealed as Polygon's are, with no miner and a signature in its extra data.
pub fn may_have_state_sync(header: &pb::BlockHeader) -> bool {
    const VANITY_AND_SEAL: usize = 32 + 65;
    header.extra_data.len() >= VANITY_AND_SEAL && is_zero(&header.coinbase)
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// Compares a computed hash with the header's, which may be absent.
fn compare(computed: B256, given: &[u8]) -> Verdict {
    match given {
        [] => Verdict::Incomplete,
        _ if computed == *given => Verdict::Holds,
        _ => Verdict::Fails,
    }
}
