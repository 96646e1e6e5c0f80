//! Writes calls and mining rewards as the flat traces of Parity's `trace_` methods.

use bytes::Bytes;

use super::{
    Block,
    frames::Frame,
    object::{Fields, list, object},
};
use crate::kinds::evm::{
    base,
    consensus::decode::wide,
    extras::{Extras, name},
    pb::{self, balance_change::Reason},
};

pub struct Trace(Action);

enum Action {
    Call { frame: Box<Frame>, position: usize, path: Vec<u32>, subtraces: u32 },
    Reward { author: Bytes, value: Option<pb::BigInt>, kind: &'static str },
}

impl Trace {
    /// Returns the two addresses that `trace_filter` compares. A reward has no sender.
    pub fn addresses(&self) -> [&[u8]; 2] {
        match &self.0 {
            Action::Call { frame, .. } => [&frame.call.caller, &frame.call.address],
            Action::Reward { author, .. } => [&[], author],
        }
    }
}

impl Block {
    /// Whether a frame is a call of a precompiled contract that moves nothing. Nodes leave those out.
    fn is_left_out(&self, Frame { call, is_self_destruct, parent }: &Frame) -> bool {
        let highest = match &self.header {
            header if header.requests_hash.is_some() => 0x11,
            header if header.excess_blob_gas.is_some() => 0x0a,
            _ => 0x09,
        };
        let is_zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        parent.is_some()
            && !is_self_destruct
            && call
                .address
                .split_last()
                .is_some_and(|(low, high)| (1..=highest).contains(low) && is_zero(high))
            && call.value.as_ref().is_none_or(|value| is_zero(&value.bytes))
    }

    pub fn traces_of(&self, position: usize) -> Result<Vec<Trace>, String> {
        let mut all = Vec::<(Frame, Vec<u32>, u32)>::new();
        // For each frame, this is its place in `all`, or its parent's if it is left out.
        let mut places = Vec::<usize>::new();
        for frame in self.frames(position)? {
            let parent = frame.parent.map(|parent| places[parent]);
            if self.is_left_out(&frame) {
                places.extend(parent);
                continue;
            }
            let path = parent.map(|parent| {
                let (_, path, subtraces) = &mut all[parent];
                [&path[..], &[std::mem::replace(subtraces, *subtraces + 1)]].concat()
            });
            places.push(all.len());
            all.push((frame, path.unwrap_or_default(), 0));
        }
        let trace = |(frame, path, subtraces)| Action::Call {
            frame: Box::new(frame),
            position,
            path,
            subtraces,
        };
        Ok(all.into_iter().map(trace).map(Trace).collect())
    }

    /// Returns the traces of all the block's transactions, and then its rewards.
    pub fn traces(&self) -> Result<Vec<Trace>, String> {
        let mut all = Vec::new();
        for position in 0..self.body.transaction_traces.len() {
            all.extend(self.traces_of(position)?);
        }
        let decode = |bytes: &Bytes| <pb::BalanceChange as prost::Message>::decode(bytes.clone());
        let changes = self.body.balance_changes.iter().map(decode).collect::<Result<Vec<_>, _>>();
        let changes = changes.map_err(|error| error.to_string())?;
        let balance =
            |it: &Option<pb::BigInt>| it.as_ref().and_then(|it| wide(it).ok()).unwrap_or_default();
        for (reason, kind) in
            [(Reason::RewardMineBlock, "block"), (Reason::RewardMineUncle, "uncle")]
        {
            all.extend(changes.iter().filter(|change| change.reason() == reason).map(|change| {
                let value = balance(&change.new_value).saturating_sub(balance(&change.old_value));
                Trace(Action::Reward {
                    author: change.address.clone(),
                    value: Some(base::big(value)),
                    kind,
                })
            }));
        }
        Ok(all)
    }

    pub fn write_trace(&self, out: &mut Vec<u8>, trace: &Trace) {
        object(out, &[], |fields| {
            fields.data("blockHash", &self.header.hash);
            fields.raw("blockNumber", self.number().to_string());
            let (path, subtraces) = match &trace.0 {
                Action::Call { frame, position, path, subtraces } => {
                    fields.data("transactionHash", &self.body.transaction_traces[*position].hash);
                    fields.raw("transactionPosition", self.index_of(*position).to_string());
                    frame_fields(fields, frame);
                    (&path[..], *subtraces)
                }
                Action::Reward { author, value, kind } => {
                    fields.text(name::TYPE, "reward");
                    nested(fields, "action", |fields| {
                        fields.data("author", author);
                        fields.text("rewardType", kind);
                        fields.amount("value", value);
                    });
                    fields.raw("result", "null");
                    (&[][..], 0)
                }
            };
            fields.raw("subtraces", subtraces.to_string());
            fields.with("traceAddress", |out| {
                list(out, path, |out, it| out.extend(it.to_string().bytes()))
            });
        });
    }
}

fn nested(fields: &mut Fields, name: &str, fill: impl FnOnce(&mut Fields)) {
    fields.with(name, |out| object(out, &[], fill));
}

fn frame_fields(fields: &mut Fields, frame: &Frame) {
    let call = &frame.call;
    if frame.is_self_destruct {
        fields.text(name::TYPE, "suicide");
        nested(fields, "action", |fields| {
            fields.data("address", &call.caller);
            fields.data("refundAddress", &call.address);
            fields.amount("balance", &call.value);
        });
        return fields.raw("result", "null");
    }
    fields.text(name::TYPE, if frame.is_creation() { "create" } else { "call" });
    nested(fields, "action", |fields| {
        fields.data(name::FROM, &call.caller);
        fields.number("gas", call.gas_limit);
        fields.amount("value", &call.value);
        let call_type = match call.call_type() {
            pb::CallType::Create => {
                // Only `callTracer` tells the two ways to create a contract apart.
                match call.extras.json(name::TYPE) {
                    Some(b"\"CREATE2\"") => fields.text("creationMethod", "create2"),
                    None if frame.parent.is_some() => {}
                    _ => fields.text("creationMethod", "create"),
                }
                return fields.data("init", &call.input);
            }
            pb::CallType::Callcode => "callcode",
            pb::CallType::Delegate => "delegatecall",
            pb::CallType::Static => "staticcall",
            pb::CallType::Call | pb::CallType::Unspecified => "call",
        };
        fields.text("callType", call_type);
        fields.data(name::TO, &call.address);
        fields.data("input", &call.input);
    });
    if call.status_failed || call.status_reverted {
        fields.text("error", &error(call));
    }
    // A revert still returns data. Any other failure returns nothing.
    if call.status_failed && !call.status_reverted {
        return fields.raw("result", "null");
    }
    nested(fields, "result", |fields| {
        fields.number("gasUsed", call.gas_consumed);
        fields.data(if frame.is_creation() { "code" } else { "output" }, &call.return_data);
        if frame.is_creation() {
            fields.any_data("address", &call.address);
        }
    });
}

/// Words the commonest failures as Parity did.
fn error(call: &pb::Call) -> String {
    let reason = String::from_utf8_lossy(&call.failure_reason);
    let known = [
        ("out of gas", "Out of gas"),
        ("invalid jump", "Bad jump destination"),
        ("invalid opcode", "Bad instruction"),
    ];
    let known = known.into_iter().find(|(geth, _)| reason.starts_with(geth));
    if call.status_reverted { "Reverted" } else { known.map_or(&reason[..], |it| it.1) }.to_owned()
}
