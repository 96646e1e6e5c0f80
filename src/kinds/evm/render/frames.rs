//! Turns a transaction's Firehose calls into the frames that both forms of trace are written from.

use bytes::Bytes;
use prost::Message;

use super::Block;
use crate::kinds::evm::{
    pb::{self, balance_change::Reason},
    rpc::calls::is_lacking,
};

/// A call, or the self-destruct that ends one.
pub(super) struct Frame {
    /// A self-destruct has its account as the caller, and its beneficiary as the address.
    pub call: pb::Call,
    pub is_self_destruct: bool,
    /// The place of its parent among the frames.
    pub parent: Option<usize>,
}

impl Frame {
    pub fn is_creation(&self) -> bool {
        self.call.call_type() == pb::CallType::Create
    }

    /// The account whose storage and balance the frame's code works on.
    fn account(&self) -> &Bytes {
        match self.call.call_type() {
            pb::CallType::Delegate | pb::CallType::Callcode => &self.call.caller,
            _ => &self.call.address,
        }
    }

    /// Makes the frame for a call's self-destruct. If there was no balance to move, the payload may
    /// not record the beneficiary, which is then zero.
    fn self_destruct(&self, place: usize) -> Self {
        let change = |reason| self.call.balance_changes.iter().rfind(|it| it.reason() == reason);
        let nobody = Bytes::from_static(&[0; 20]);
        let call = pb::Call {
            depth: self.call.depth + 1,
            caller: self.account().clone(),
            address: change(Reason::SuicideRefund).map_or(nobody, |it| it.address.clone()),
            value: change(Reason::SuicideWithdraw).and_then(|it| it.old_value.clone()),
            begin_ordinal: u64::MAX,
            ..Default::default()
        };
        Self { call, is_self_destruct: true, parent: Some(place) }
    }
}

impl Block {
    /// Whether every transaction that ran has its calls.
    pub fn has_calls(&self) -> bool {
        !self.body.transaction_traces.iter().any(is_lacking)
    }

    /// Lists a transaction's frames depth first.
    pub(super) fn frames(&self, position: usize) -> Result<Vec<Frame>, String> {
        let trace = &self.body.transaction_traces[position];
        let mut frames = Vec::<Frame>::new();
        let mut open = Vec::<usize>::new();
        let calls = trace.calls.iter().map(|call| pb::Call::decode(call.clone()).map(Some));
        for call in calls.chain([Ok(None)]) {
            let call = call.map_err(|error| error.to_string())?;
            // Only the first call is a root, whatever the others say.
            let depth = call.as_ref().map_or(0, |call| call.depth.max(1) as usize);
            while let Some(place) = open.pop_if(|place| frames[*place].call.depth as usize >= depth)
            {
                let ending = &frames[place];
                frames.extend(ending.call.suicide.then(|| ending.self_destruct(place)));
            }
            let Some(mut call) = call else { break };
            let parent = open.last().copied();
            call.depth = open.len() as u32;
            // Older tracers give a delegated call its parent's caller, and a creation no input.
            if let Some(parent) = parent.filter(|_| call.call_type() == pb::CallType::Delegate) {
                call.caller = frames[parent].account().clone();
            }
            if parent.is_none() && call.input.is_empty() {
                call.input = trace.input.clone();
            }
            let deployed = call.code_changes.iter().rfind(|it| it.address == call.address);
            if let Some(change) = deployed.filter(|_| call.call_type() == pb::CallType::Create) {
                call.return_data = change.new_code.clone();
            }
            open.push(frames.len());
            frames.push(Frame { call, is_self_destruct: false, parent });
        }
        Ok(frames)
    }
}
