//! Looks for parts of a block that disagree with each other, where no hash settles the matter.
//!
//! A contradiction is something that no real block of any known chain shows. A doubt is something
//! that a faulty node often shows, but that some real blocks show too.

use alloy_primitives::Bloom;

use super::{
    RECEIPTS_ROOT, Subject, TRANSACTIONS_ROOT, UNCLES_HASH, is_zero, roots::is_added_by_node,
};
use crate::{
    chain::kind::{Contradiction, Doubt, Proof, Verdict},
    kinds::evm::{
        consensus::{self, bloom, encode, layout},
        extras::{Extras, name},
        pb,
    },
};

pub fn examine(subject: &Subject, wrong_hash: Option<&pb::TransactionTrace>, proof: &mut Proof) {
    let verdict = |name| proof.verdict(name).unwrap_or(Verdict::Trivial);
    let has_receipts =
        verdict(RECEIPTS_ROOT).holds() && verdict(TRANSACTIONS_ROOT) != Verdict::Fails;
    // Ethereum's own rules apply to a block that has its header and only known types.
    let is_plain = subject.is_authentic && subject.unknown_types.is_empty();
    let about = |check| move |cause: String| Contradiction { check, cause };

    let has_usual_bloom =
        subject.is_authentic && !subject.unknown_types.contains(&layout::ARBITRUM_CLASSIC);
    let of_receipts = emptied_receipt(subject).or_else(|| match has_receipts {
        true => is_plain.then(|| wrong_gas(subject))?,
        false => missing_logs(subject)
            .or_else(|| has_usual_bloom.then(|| differs_from_bloom(subject))?)
            .or_else(|| is_plain.then(|| differs_from_gas(subject))?),
    });
    let of_receipts = of_receipts.or_else(|| subject.is_authentic.then(|| misplaced(subject))?);
    let is_signed = |it: &&pb::TransactionTrace| !is_zero(&it.r);
    let of_hash = wrong_hash.filter(is_signed).filter(|_| subject.is_authentic);
    let of_hash =
        of_hash.map(|trace| format!("the fields of {} do not give its hash", named(trace)));
    let of_uncles = subject.is_authentic && verdict(UNCLES_HASH) == Verdict::Fails;
    let of_uncles = of_uncles.then(|| "its uncles are not those that its header names".to_owned());
    let contradiction = (of_receipts.map(about(RECEIPTS_ROOT)))
        .or_else(|| of_hash.or_else(|| wrong_sender(subject)).map(about(TRANSACTIONS_ROOT)))
        .or_else(|| of_uncles.map(about(UNCLES_HASH)));

    let has_mismatch = proof.checks.iter().any(|check| check.verdict == Verdict::Fails);
    let lacks_state_sync = lacks_state_sync(subject);
    proof.is_partial |= lacks_state_sync;
    let unfinished = (!has_receipts).then(|| seems_unfinished(subject)).flatten();
    let may_be_late = unfinished
        .or(lacks_state_sync.then_some("its state-sync logs are missing"))
        .or_else(|| {
            (is_plain && has_mismatch).then_some("its header is sound, but does not match its body")
        });
    let doubt = may_be_late.map(|cause| Doubt { cause, may_be_late: true });
    proof.doubt =
        doubt.or_else(|| oddity(subject).map(|cause| Doubt { cause, may_be_late: false }));
    proof.contradiction = contradiction;
}

fn named(trace: &pb::TransactionTrace) -> String {
    format!("transaction {}", const_hex::encode_prefixed(&trace.hash))
}

fn logs(trace: &pb::TransactionTrace) -> &[pb::Log] {
    trace.receipt.as_ref().map_or(&[], |receipt| &receipt.logs)
}

fn has_failed(trace: &pb::TransactionTrace) -> bool {
    use pb::TransactionTraceStatus::{Failed, Reverted};
    matches!(trace.status(), Failed | Reverted)
}

/// Returns a bloom filter if it tells of any logs. Some nodes set every bit, which tells nothing.
fn telling(bytes: &[u8]) -> Option<Bloom> {
    Bloom::try_from(bytes).ok().filter(|it| *it != Bloom::ZERO && *it != Bloom::repeat_byte(0xff))
}

fn own_bloom(trace: &pb::TransactionTrace) -> Option<Bloom> {
    telling(&trace.receipt.as_ref()?.logs_bloom).filter(|_| !has_failed(trace))
}

/// Whether the header's bloom filter has bits that no log sets.
fn has_unexplained_bits(Subject { block, header, .. }: &Subject) -> bool {
    let all = block.transaction_traces.iter().flat_map(logs);
    telling(&header.logs_bloom).is_some_and(|given| !bloom(all).contains(&given))
}

/// The transactions that the header's gas and bloom filter account for.
fn executed<'a>(subject: &Subject<'a>) -> impl Iterator<Item = &'a pb::TransactionTrace> {
    let all = subject.block.transaction_traces.iter();
    all.filter(|it| !subject.is_outside_roots(it) && !is_added_by_node(it))
}

fn cumulative_gas(trace: &pb::TransactionTrace) -> u64 {
    trace.receipt.as_ref().map_or(0, |receipt| receipt.cumulative_gas_used)
}

fn emptied_receipt(subject: &Subject) -> Option<String> {
    let mut traces = subject.block.transaction_traces.iter();
    let trace = traces.find(|it| logs(it).is_empty() && own_bloom(it).is_some())?;
    Some(format!("the receipt of {} has a bloom filter, but no logs", named(trace)))
}

/// Looks for a receipt that names another block. Only Cronos, whose headers never hash, has those.
fn misplaced(subject: &Subject) -> Option<String> {
    let names_another = |it: &pb::TransactionReceipt| it.extras.has(name::BLOCK_NUMBER);
    let mut traces = subject.block.transaction_traces.iter();
    let trace = traces.find(|it| it.receipt.as_ref().is_some_and(names_another))?;
    Some(format!("the receipt of {} has another block's number", named(trace)))
}

fn lacks_logs(trace: &pb::TransactionTrace) -> bool {
    own_bloom(trace).is_some_and(|given| !bloom(logs(trace)).contains(&given))
}

/// Whether Polygon's state-sync transaction lacks its receipt or some logs, which no root shows.
fn lacks_state_sync(subject: &Subject) -> bool {
    let is_named = |json: &bytes::Bytes| {
        memchr::memmem::find(json, const_hex::encode(subject.state_sync_hash).as_bytes()).is_some()
    };
    subject.block.omitted_transactions.iter().any(is_named)
        || subject
            .block
            .transaction_traces
            .iter()
            .any(|it| subject.is_outside_roots(it) && lacks_logs(it))
}

fn missing_logs(Subject { block, header, .. }: &Subject) -> Option<String> {
    let traces = &block.transaction_traces;
    if traces.is_empty() && block.omitted_transactions.len() > 1 {
        return Some("none of its transactions has a receipt".to_owned());
    }
    // Cronos leaves the bits of a failed transaction's logs in the header, and a receipt with no
    // filter of its own may be only a stub.
    let may_explain = |trace: &pb::TransactionTrace| {
        has_failed(trace) || trace.receipt.as_ref().is_none_or(|it| it.logs_bloom.is_empty())
    };
    let has_none = traces.iter().all(|trace| logs(trace).is_empty() && !may_explain(trace));
    (has_none && telling(&header.logs_bloom).is_some())
        .then(|| "its header has a bloom filter, but it has no logs".to_owned())
}

fn differs_from_bloom(subject: &Subject) -> Option<String> {
    let given = Bloom::try_from(&subject.header.logs_bloom[..]).ok()?;
    (has_unexplained_bits(subject) || !given.contains(&bloom(executed(subject).flat_map(logs))))
        .then(|| "its logs do not match the bloom filter in its header".to_owned())
}

fn differs_from_gas(subject: &Subject) -> Option<String> {
    let header = subject.header;
    let used = executed(subject).map(cumulative_gas).max().unwrap_or_default();
    (used != header.gas_used)
        .then(|| format!("its receipts used {used} gas, and its header says {}", header.gas_used))
}

/// Checks the gas that each transaction used against the cumulative gas, which the root proves.
fn wrong_gas(subject: &Subject) -> Option<String> {
    let mut before = 0;
    let wrong = executed(subject).find(|trace| {
        let after = cumulative_gas(trace);
        after.checked_sub(std::mem::replace(&mut before, after)) != Some(trace.gas_used)
    });
    wrong.map(|trace| format!("the gas used by {} does not fit its receipt", named(trace)))
}

/// Settles by the signature who sent a transaction whose receipt names another sender. Recovering
/// every sender would take longer than all the rest of ingest. On Cronos a receipt may be the one that
/// is wrong, for good.
fn wrong_sender(subject: &Subject) -> Option<String> {
    let is_disputed = |trace: &&pb::TransactionTrace| {
        layout::SIGNED.contains(&trace.r#type)
            && trace.receipt.as_ref().is_some_and(|receipt| receipt.extras.has(name::FROM))
    };
    let wrong = subject.block.transaction_traces.iter().filter(is_disputed).find(|trace| {
        let mut encoded = Vec::new();
        encode::transaction(&mut encoded, trace, trace.r#type, subject.chain_id).is_ok()
            && alloy_primitives::keccak256(&encoded) == trace.hash[..]
            && consensus::sender(&encoded)
                .is_some_and(|sender| subject.is_authentic || sender[..] != trace.from)
    });
    wrong.map(|trace| format!("{} or its receipt names a sender who did not sign it", named(trace)))
}

/// Looks for the signs of a node that is still indexing the block.
fn seems_unfinished(subject: &Subject) -> Option<&'static str> {
    let traces = &subject.block.transaction_traces;

    if !subject.block.omitted_transactions.is_empty() {
        Some("a transaction has no receipt")
    } else if traces.is_empty() && subject.header.gas_used > 0 {
        Some("it used gas, but has no transactions")
    } else if traces.iter().any(lacks_logs) {
        Some("a receipt has fewer logs than its bloom filter shows")
    } else if !traces.iter().any(has_failed) && has_unexplained_bits(subject) {
        Some("it has fewer logs than its bloom filter shows")
    } else {
        None
    }
}

/// Looks for values that no hash covers and that differ from what the rest of the block implies.
fn oddity(subject: &Subject) -> Option<&'static str> {
    let has_any = |extras: &[pb::Extra], names: &[&str]| {
        !extras.is_empty() && names.iter().any(|name| extras.has(name))
    };
    executed(subject).filter(|it| layout::SIGNED.contains(&it.r#type)).find_map(|trace| {
        let receipt = &trace.receipt.as_ref()?.extras;
        let mut all =
            [&trace.extras, receipt].into_iter().chain(logs(trace).iter().map(|it| &it.extras));
        if all.any(|extras| has_any(extras, &[name::TRANSACTION_INDEX, name::LOG_INDEX])) {
            Some("its indexes do not count up from zero")
        } else if has_any(receipt, &[name::FROM, name::TO, name::TYPE, name::CONTRACT_ADDRESS]) {
            Some("a receipt differs from its transaction")
        } else if trace.extras.has(name::GAS_PRICE) {
            Some("a receipt has another gas price than its transaction")
        } else {
            None
        }
    })
}
