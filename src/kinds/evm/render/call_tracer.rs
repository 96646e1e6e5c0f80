//! Writes a transaction's calls as geth's `callTracer` does.

use alloy_sol_types::{Revert, SolError};
use prost::Message;
use serde::Deserialize;

use super::{
    Block,
    frames::Frame,
    object::{Fields, close, list, object},
};
use crate::kinds::evm::{
    extras::{Extras, name},
    pb,
};

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TracerConfig {
    pub only_top_call: bool,
    pub with_log: bool,
}

impl Block {
    /// Whether the payload has all that a trace with these settings needs.
    pub fn can_trace(&self, config: TracerConfig) -> bool {
        let has_logs = self.is_extended() || self.body.transaction_traces.is_empty();
        self.has_calls() && (has_logs || !config.with_log)
    }

    /// Appends the answer to `debug_traceBlockBy…`.
    pub fn write_call_trees(&self, out: &mut Vec<u8>, config: TracerConfig) -> Result<(), String> {
        let all = self.body.transaction_traces.iter().enumerate();
        let mut outcome = Ok(());
        list(out, all.filter(|(_, trace)| !trace.calls.is_empty()), |out, (position, trace)| {
            object(out, &[], |fields| {
                fields.data("txHash", &trace.hash);
                fields.with("result", |out| {
                    outcome = outcome.clone().and(self.write_call_tree(out, position, config));
                });
            });
        });
        outcome
    }

    /// Appends the answer to `debug_traceTransaction`. A tree may be too deep to write by recursion.
    pub fn write_call_tree(
        &self,
        out: &mut Vec<u8>,
        position: usize,
        config: TracerConfig,
    ) -> Result<(), String> {
        let mut frames = self.frames(position)?;
        let Some(root) = frames.first_mut() else {
            out.extend(b"null");
            return Ok(());
        };
        // Firehose leaves the transaction's intrinsic gas and refunds out of its first call.
        if self.is_extended() {
            let trace = &self.body.transaction_traces[position];
            root.call.gas_limit = trace.gas_limit;
            root.call.gas_consumed = trace.gas_used;
        }
        frames.truncate(if config.only_top_call { 1 } else { usize::MAX });
        for (place, frame) in frames.iter().enumerate() {
            out.push(b'{');
            let fields = &mut Fields { out, extras: &[] };
            call_fields(fields, frame);
            if config.with_log && !frame.call.state_reverted && !frame.call.logs.is_empty() {
                let within =
                    frames[place + 1..].iter().take_while(|it| it.call.depth > frame.call.depth);
                let children = within.filter(|it| it.parent == Some(place));
                log_fields(
                    fields,
                    &frame.call,
                    &Vec::from_iter(children.map(|it| it.call.begin_ordinal)),
                )?;
            }
            let next = frames.get(place + 1).map(|next| next.call.depth);
            if next > Some(frame.call.depth) {
                out.extend(b"\"calls\":[");
                continue;
            }
            close(out, b'}');
            (next.unwrap_or(0)..frame.call.depth).for_each(|_| out.extend(b"]}"));
            out.extend(next.map(|_| b','));
        }
        Ok(())
    }
}

fn call_fields(fields: &mut Fields, frame: &Frame) {
    let call = &frame.call;
    let kind = match call.call_type() {
        _ if frame.is_self_destruct => "SELFDESTRUCT",
        pb::CallType::Create if call.extras.json(name::TYPE) == Some(b"\"CREATE2\"") => "CREATE2",
        pb::CallType::Create => "CREATE",
        pb::CallType::Callcode => "CALLCODE",
        pb::CallType::Delegate => "DELEGATECALL",
        pb::CallType::Static => "STATICCALL",
        pb::CallType::Call | pb::CallType::Unspecified => "CALL",
    };
    fields.text(name::TYPE, kind);
    fields.data(name::FROM, &call.caller);
    if !(frame.is_creation() && call.status_failed) {
        fields.any_data(name::TO, &call.address);
    }
    if call.call_type() != pb::CallType::Static {
        fields.amount("value", &call.value);
    }
    fields.number("gas", call.gas_limit);
    fields.number("gasUsed", call.gas_consumed);
    fields.data("input", &call.input);
    fields.any_data("output", &call.return_data);
    if call.status_reverted {
        fields.text("error", "execution reverted");
        if let Ok(revert) = Revert::abi_decode(&call.return_data) {
            fields.text("revertReason", &revert.reason);
        }
    } else if call.status_failed {
        fields.text("error", &String::from_utf8_lossy(&call.failure_reason));
    }
}

/// Adds a call's logs. `children` are the ordinals at which the calls within it began.
fn log_fields(fields: &mut Fields, call: &pb::Call, children: &[u64]) -> Result<(), String> {
    let logs = call.logs.iter().map(|log| pb::Log::decode(log.clone()));
    let logs = logs.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
    let write = |out: &mut Vec<u8>, log: &pb::Log| {
        object(out, &[], |fields| {
            fields.data("address", &log.address);
            fields.each_data("topics", &log.topics);
            fields.data("data", &log.data);
            fields
                .number("position", children.iter().filter(|it| **it < log.ordinal).count() as u64);
        });
    };
    fields.with("logs", |out| list(out, &logs, write));
    Ok(())
}
