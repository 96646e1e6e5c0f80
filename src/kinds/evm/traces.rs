//! Converts a transaction's Firehose calls to Parity-style traces.

use prost::Message;

use super::{
    extras::{Extras, name},
    limbs::{self, Malformed, address, amount},
    pb::{self, balance_change::Reason},
    v2::{
        self,
        trace::{Action, Output},
    },
};

/// Returns a transaction's traces, or `None` if it has no calls, as in a base-detail block.
pub fn convert(
    position: u32,
    transaction: &pb::TransactionTrace,
) -> Result<Option<v2::TransactionTrace>, Malformed> {
    let mut tree = Tree::default();
    for call in &transaction.calls {
        let call = pb::Call::decode(call.clone())?;
        tree.leave_to(call.depth as usize)?;
        let place = tree.add(trace(&call, transaction)?);
        tree.open.push((place, call));
    }
    tree.leave_to(0)?;
    let transaction_hash = Some(limbs::word(&transaction.hash)?);
    let trace = v2::TransactionTrace {
        filter_ids: Vec::new(),
        transaction_index: super::rows::transaction_index(position, transaction),
        transaction_hash,
        traces: tree.traces,
    };
    Ok(Some(trace).filter(|trace| !trace.traces.is_empty()))
}

/// Builds the tree of traces from calls that come in execution order.
#[derive(Default)]
struct Tree {
    traces: Vec<v2::Trace>,
    /// The calls from the root down to the current one, each with its place in `traces`.
    open: Vec<(usize, pb::Call)>,
}

impl Tree {
    /// Adds a trace as the next child of the current call, and returns its index.
    fn add(&mut self, mut trace: v2::Trace) -> usize {
        if let Some((parent, _)) = self.open.last() {
            let parent = &mut self.traces[*parent];
            trace.trace_address = [&parent.trace_address[..], &[parent.subtraces]].concat();
            parent.subtraces += 1;
        }
        self.traces.push(trace);
        self.traces.len() - 1
    }

    /// Closes calls until only `depth` are open. A call that self-destructed gets a trace for that
    /// as its last child.
    fn leave_to(&mut self, depth: usize) -> Result<(), Malformed> {
        while let Some((_, call)) = self.open.last().filter(|_| self.open.len() > depth) {
            if call.suicide {
                let action = Some(self_destruct(call)?);
                self.add(v2::Trace { action, ..v2::Trace::default() });
            }
            self.open.pop();
        }
        Ok(())
    }
}

fn trace(call: &pb::Call, transaction: &pb::TransactionTrace) -> Result<v2::Trace, Malformed> {
    let from_address = Some(address(&call.caller)?);
    let target = Some(address(&call.address)?);
    let value = Some(amount(call.value.as_ref())?);
    let gas = call.gas_limit;
    let gas_used = call.gas_consumed;
    let is_root = call.depth == 0;
    let call_type = match call.call_type() {
        pb::CallType::Create => None,
        pb::CallType::Unspecified => Some(v2::CallType::Unspecified),
        pb::CallType::Call => Some(v2::CallType::Call),
        pb::CallType::Callcode => Some(v2::CallType::CallCode),
        pb::CallType::Delegate => Some(v2::CallType::DelegateCall),
        pb::CallType::Static => Some(v2::CallType::StaticCall),
    };
    let (action, output) = if let Some(call_type) = call_type {
        let input = call.input.clone();
        let action = v2::CallAction {
            from_address,
            r#type: call_type.into(),
            gas,
            input,
            to_address: target,
            value,
        };
        (
            Action::Call(action),
            Output::CallOutput(v2::CallOutput { gas_used, output: call.return_data.clone() }),
        )
    } else {
        // Older tracers record no input for a creation, and only `callTracer` tells CREATE from CREATE2.
        let init =
            if is_root && call.input.is_empty() { &transaction.input } else { &call.input }.clone();
        let method = match call.extras.json(name::TYPE) {
            Some(b"\"CREATE2\"") => v2::CreationMethod::Create2,
            None if !is_root => v2::CreationMethod::Unspecified,
            _ => v2::CreationMethod::Create,
        };
        let deployed = call.code_changes.iter().rfind(|change| change.address == call.address);
        let code = deployed.map_or(&call.return_data, |change| &change.new_code).clone();
        let action =
            v2::CreateAction { from_address, gas, init, value, creation_method: method.into() };
        (
            Action::Create(action),
            Output::CreateOutput(v2::CreateOutput { address: target, code, gas_used }),
        )
    };
    let error = match (call.status_reverted, call.status_failed) {
        (true, _) => Some("Reverted".to_owned()),
        (_, true) => Some(String::from_utf8_lossy(&call.failure_reason).into_owned()),
        _ => None,
    };
    // A revert still returns data. Any other failure returns nothing.
    let output = Some(output).filter(|_| call.status_reverted || !call.status_failed);
    Ok(v2::Trace { action: Some(action), error, output, subtraces: 0, trace_address: Vec::new() })
}

/// Makes the action for a call that self-destructed. If there was no balance to move, the payload
/// does not record the beneficiary, which is left as zero.
fn self_destruct(call: &pb::Call) -> Result<Action, Malformed> {
    let change = |reason| call.balance_changes.iter().rfind(|change| change.reason() == reason);
    let withdrawn = change(Reason::SuicideWithdraw);
    let refunded = change(Reason::SuicideRefund);
    // Delegated code runs as its caller, so the caller is the account that is destroyed.
    let is_delegated = matches!(call.call_type(), pb::CallType::Delegate | pb::CallType::Callcode);
    Ok(Action::SelfDestruct(v2::SelfDestructAction {
        address: Some(address(if is_delegated { &call.caller } else { &call.address })?),
        balance: Some(amount(withdrawn.and_then(|change| change.old_value.as_ref()))?),
        refund_address: Some(address(refunded.map_or(&[], |change| &change.address))?),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_get_their_paths_and_a_self_destruct_comes_last_among_its_siblings() {
        let call = |depth, suicide| pb::Call { depth, suicide, ..Default::default() };
        let failed =
            pb::Call { status_failed: true, failure_reason: "out of gas".into(), ..call(1, false) };
        let calls = [call(0, false), call(1, true), call(2, false), failed];
        let calls = calls.iter().map(|call| call.encode_to_vec().into()).collect();
        let traces = convert(0, &pb::TransactionTrace { calls, ..Default::default() })
            .unwrap()
            .unwrap()
            .traces;

        let shape: Vec<_> =
            traces.iter().map(|trace| (&trace.trace_address[..], trace.subtraces)).collect();
        assert_eq!(shape, [(&[][..], 2), (&[0], 2), (&[0, 0], 0), (&[0, 1], 0), (&[1], 0)]);
        assert!(matches!(traces[3].action, Some(Action::SelfDestruct(_))));
        assert_eq!((traces[4].error.as_deref(), &traces[4].output), (Some("out of gas"), &None));
    }
}
