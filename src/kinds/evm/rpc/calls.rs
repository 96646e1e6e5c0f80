//! Converts the call trees of geth's `callTracer` to Firehose calls.
//!
//! A tree may be 1,024 calls deep, which is beyond what a recursive parser allows. So it is read
//! one level at a time.

use bytes::Bytes;
use prost::Message;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::json::{self, ADDRESS, Arena, Json, WORD};
use crate::kinds::evm::{
    base,
    extras::{self, name},
    pb::{self, balance_change::Reason},
};

/// The EVM allows 1,024 levels, and a tracer also reports the call that fails for being deeper.
const MAX_DEPTH: u32 = 1025;

/// One entry of the answer to `debug_traceBlockBy…`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a, 'a: 'de"))]
struct Traced<'a> {
    /// Older nodes leave it out, and the order is then that of the block.
    #[serde(borrow, default)]
    tx_hash: Json<'a>,
    #[serde(borrow)]
    result: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a, 'a: 'de"))]
struct Frame<'a> {
    r#type: String,
    from: Json<'a>,
    to: Json<'a>,
    value: Json<'a>,
    gas: Json<'a>,
    gas_used: Json<'a>,
    input: Json<'a>,
    output: Json<'a>,
    error: Option<String>,
    calls: Option<Vec<&'a RawValue>>,
}

/// Gives each transaction its calls from the trace of their block. One for which the answer has no
/// tree, or the tree of another transaction, is left without.
pub fn add_to_block(traces: &mut [pb::TransactionTrace], text: &[u8]) -> Result<(), String> {
    let all: Vec<Traced> = serde_json::from_slice(text).map_err(|error| error.to_string())?;
    let arena = &mut Arena::for_text(text);
    let places: foldhash::HashMap<_, _> =
        traces.iter().map(|it| it.hash.clone()).zip(0..).collect();
    for (position, traced) in all.into_iter().enumerate() {
        let place = match arena.hex(&traced.tx_hash) {
            Some(hash) => places.get(&hash).copied(),
            None => Some(position),
        };
        if let Some((trace, tree)) = place.and_then(|it| traces.get_mut(it)).zip(traced.result) {
            add(arena, trace, tree.get().as_bytes())?;
        }
    }
    Ok(())
}

/// Gives a transaction its calls from the answer to `debug_traceTransaction`.
pub fn add_to_transaction(trace: &mut pb::TransactionTrace, text: &[u8]) -> Result<(), String> {
    add(&mut Arena::for_text(text), trace, text)
}

/// Whether a transaction still lacks its calls. Nodes have no trace of a system transaction that
/// used no gas.
pub fn is_lacking(trace: &pb::TransactionTrace) -> bool {
    trace.calls.is_empty() && trace.gas_used > 0
}

fn add(arena: &mut Arena, trace: &mut pb::TransactionTrace, tree: &[u8]) -> Result<(), String> {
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
fn flatten(arena: &mut Arena, tree: &[u8]) -> Result<Vec<pb::Call>, String> {
    let mut calls = Vec::<pb::Call>::new();
    let mut open = vec![(tree, None::<usize>)];
    while let Some((text, parent)) = open.pop() {
        let frame: Frame = serde_json::from_slice(text).map_err(|error| error.to_string())?;
        let kind = frame.r#type.to_ascii_uppercase();
        let mut call = read(arena, &frame, &kind);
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
        let children = frame.calls.into_iter().flatten().rev();
        open.extend(children.map(|child| (child.get().as_bytes(), place)));
    }
    Ok(calls)
}

fn read(arena: &mut Arena, frame: &Frame, kind: &str) -> pb::Call {
    let mut bytes = |value, max| arena.hex(value).filter(|it: &Bytes| it.len() <= max);
    let error = frame.error.as_deref().filter(|error| !error.is_empty());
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
        caller: bytes(&frame.from, ADDRESS).unwrap_or_default(),
        address: bytes(&frame.to, ADDRESS).unwrap_or_default(),
        value: bytes(&frame.value, WORD).map(|it| pb::BigInt { bytes: base::significant(it) }),
        gas_limit: json::number(&frame.gas).unwrap_or_default(),
        gas_consumed: json::number(&frame.gas_used).unwrap_or_default(),
        input: bytes(&frame.input, json::ANY).unwrap_or_default(),
        return_data: bytes(&frame.output, json::ANY).unwrap_or_default(),
        status_failed: error.is_some(),
        status_reverted: error.is_some_and(|error| error.to_ascii_lowercase().contains("revert")),
        state_reverted: error.is_some(),
        failure_reason: error.unwrap_or_default().to_owned().into(),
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
        let calls = |depth| flatten(&mut Arena::for_text(b""), nested(depth).as_bytes());
        let deepest = calls(MAX_DEPTH).unwrap().pop().unwrap();
        assert_eq!([deepest.depth, deepest.index, deepest.parent_index], [1025, 1026, 1025]);
        assert_eq!(calls(MAX_DEPTH + 1).unwrap_err(), "a call tree is over 1025 levels deep");
    }
}
