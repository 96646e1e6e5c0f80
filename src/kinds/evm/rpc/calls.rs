//! Converts the call trees of geth's `callTracer` to Firehose calls.

use bytes::Bytes;
use prost::Message;

use super::json::{self, ADDRESS, Arena, Json, WORD};
use crate::kinds::evm::{
    base,
    extras::{self, name},
    pb::{self, balance_change::Reason},
};

/// The EVM allows 1,024 levels, and a tracer also reports the call that fails for being deeper.
const MAX_DEPTH: u32 = 1025;

/// Gives each transaction its calls from the trace of their block. One for which the answer has no
/// tree, or the tree of another transaction, is left without.
pub fn add_to_block(traces: &mut [pb::TransactionTrace], answer: Json) -> Result<(), String> {
    let arena = &mut Arena::for_answer(answer);
    let places: foldhash::HashMap<_, _> =
        traces.iter().map(|it| it.hash.clone()).zip(0..).collect();
    for (position, traced) in answer.items().enumerate() {
        // Older nodes leave the hash out, and the order is then that of the block.
        let place = match arena.hex(traced.get("txHash")) {
            Some(hash) => places.get(&hash).copied(),
            None => Some(position),
        };
        if let Some(trace) = place.and_then(|it| traces.get_mut(it)) {
            add(arena, trace, traced.get("result"))?;
        }
    }
    Ok(())
}

/// Gives a transaction its calls from the answer to `debug_traceTransaction`.
pub fn add_to_transaction(trace: &mut pb::TransactionTrace, answer: Json) -> Result<(), String> {
    add(&mut Arena::for_answer(answer), trace, answer)
}

/// Whether a transaction still lacks its calls. Nodes have no trace of a system transaction that
/// used no gas.
pub fn is_lacking(trace: &pb::TransactionTrace) -> bool {
    trace.calls.is_empty() && trace.gas_used > 0
}

fn add(arena: &mut Arena, trace: &mut pb::TransactionTrace, tree: Json) -> Result<(), String> {
    let calls = flatten(arena, tree)?;
    // A transaction of another type may be traced as calls that its own fields do not show.
    let is_own = |root: &pb::Call| {
        !crate::kinds::evm::consensus::layout::SIGNED.contains(&trace.r#type)
            || root.caller == trace.from && (trace.to.is_empty() || root.address == trace.to)
    };
    if calls.first().is_some_and(is_own) {
        trace.calls = calls.iter().map(|call| call.encode_to_vec().into()).collect();
    }
    Ok(())
}

/// Lists the calls of a tree depth first.
fn flatten(arena: &mut Arena, tree: Json) -> Result<Vec<pb::Call>, String> {
    let mut calls = Vec::<pb::Call>::new();
    let mut open = Vec::from_iter(tree.is_object().then_some((tree, None::<usize>)));
    while let Some((frame, parent)) = open.pop() {
        let kind = frame.get("type").to_text().unwrap_or_default().to_ascii_uppercase();
        let mut call = read(arena, frame, &kind);
        if let Some(parent) = parent.map(|place| &mut calls[place]) {
            if matches!(kind.as_str(), "SELFDESTRUCT" | "SUICIDE") {
                self_destruct(parent, call);
                continue;
            }
            call.parent_index = parent.index;
            call.depth = parent.depth + 1;
            call.state_reverted |= parent.state_reverted;
        }
        if call.depth > MAX_DEPTH {
            return Err(format!("a call tree is over {MAX_DEPTH} levels deep"));
        }
        let place = Some(calls.len());
        call.index = calls.len() as u32 + 1;
        calls.push(call);
        let children = Vec::from_iter(frame.get("calls").items()).into_iter().rev();
        open.extend(children.map(|child| (child, place)));
    }
    Ok(calls)
}

fn read(arena: &mut Arena, frame: Json, kind: &str) -> pb::Call {
    let mut bytes = |name, max| arena.hex(frame.get(name)).filter(|it: &Bytes| it.len() <= max);
    let error = frame.get("error").to_text().filter(|error| !error.is_empty());
    let call_type = match kind {
        "CALL" => pb::CallType::Call,
        "CALLCODE" => pb::CallType::Callcode,
        "DELEGATECALL" => pb::CallType::Delegate,
        "STATICCALL" => pb::CallType::Static,
        "CREATE" | "CREATE2" => pb::CallType::Create,
        _ => pb::CallType::Unspecified,
    };
    let mut call = pb::Call {
        call_type: call_type.into(),
        caller: bytes("from", ADDRESS).unwrap_or_default(),
        address: bytes("to", ADDRESS).unwrap_or_default(),
        value: bytes("value", WORD).map(|it| pb::BigInt { bytes: base::significant(it) }),
        gas_limit: json::number(frame.get("gas")).unwrap_or_default(),
        gas_consumed: json::number(frame.get("gasUsed")).unwrap_or_default(),
        input: bytes("input", json::ANY).unwrap_or_default(),
        return_data: bytes("output", json::ANY).unwrap_or_default(),
        status_failed: error.is_some(),
        status_reverted: error
            .as_ref()
            .is_some_and(|error| error.to_ascii_lowercase().contains("revert")),
        state_reverted: error.is_some(),
        failure_reason: error.unwrap_or_default().into(),
        ..Default::default()
    };
    // Firehose has one type for both ways to create a contract.
    if matches!(call_type, pb::CallType::Create | pb::CallType::Unspecified) {
        extras::put(&mut call.extras, name::TYPE, serde_json::json!(kind).to_string());
    }
    call
}

/// Records a self-destruct as Firehose does, which is on the call that it ends.
fn self_destruct(parent: &mut pb::Call, frame: pb::Call) {
    let change = |address, reason: Reason| pb::BalanceChange {
        address,
        reason: reason.into(),
        ..Default::default()
    };
    parent.suicide = true;
    parent.balance_changes = vec![
        pb::BalanceChange {
            old_value: frame.value,
            ..change(frame.caller, Reason::SuicideWithdraw)
        },
        change(frame.address, Reason::SuicideRefund),
    ];
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nested(depth: u32) -> String {
        let open = r#"{"type":"CALL","calls":["#.repeat(depth as usize);
        format!(r#"{open}{{"type":"CALL"}}{}"#, "]}".repeat(depth as usize))
    }

    #[test]
    fn a_tree_may_be_as_deep_as_the_evm_allows_and_no_deeper() {
        let calls = |depth| {
            let tree = json::Document::parse(nested(depth)).unwrap();
            flatten(&mut Arena::for_answer(tree.json()), tree.json())
        };
        let deepest = calls(MAX_DEPTH).unwrap().pop().unwrap();
        assert_eq!([deepest.depth, deepest.index, deepest.parent_index], [1025, 1026, 1025]);
        assert_eq!(calls(MAX_DEPTH + 1).unwrap_err(), "a call tree is over 1025 levels deep");
    }
}
