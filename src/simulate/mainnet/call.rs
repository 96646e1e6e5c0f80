//! Makes a transaction's calls, with the logs and state changes that a tracer records for them.

use alloy_primitives::{Address, B256, U256, keccak256};
use bytes::Bytes;
use fastrand::Rng;
use prost::Message;

use super::{
    super::payload::{big, bytes},
    draw::{self, amount},
};
use crate::kinds::evm::pb;

/// What one call does, and to which contract.
#[derive(Clone, Copy)]
pub enum Action {
    Read(Address),
    Transfer(Address),
    SwapV2(Address),
    SwapV3(Address),
    /// It emits an event of the contract's own.
    Other(Address),
}

/// An entry of a call's map of keccak preimages. Both are hex.
#[derive(Message)]
struct Preimage {
    #[prost(string, tag = 1)]
    hash: String,
    #[prost(string, tag = 2)]
    value: String,
}

#[derive(Message)]
struct GasChange {
    #[prost(uint64, tag = 1)]
    old: u64,
    #[prost(uint64, tag = 2)]
    new: u64,
    #[prost(uint32, tag = 3)]
    reason: u32,
    #[prost(uint64, tag = 4)]
    ordinal: u64,
}

/// Counts through one block.
#[derive(Default)]
pub struct Tracer {
    ordinal: u64,
    logs: u32,
}

impl Tracer {
    fn tick(&mut self) -> u64 {
        self.ordinal += 1;
        self.ordinal
    }

    /// Returns a transaction's calls, and its logs.
    pub fn run(
        &mut self,
        rng: &mut Rng,
        from: Address,
        to: Address,
        input: &[u8],
        actions: &[Action],
    ) -> (Vec<pb::Call>, Vec<pb::Log>) {
        let mut root = self.call(rng, [from, to], input.to_vec(), 1);
        let mut balance = rng.u64(..) >> 2;
        for address in [from, from, to, draw::WRAPPED_COIN] {
            let old_value = Some(big(balance));
            balance -= balance >> rng.u32(4..20);
            let (new_value, ordinal) = (Some(big(balance)), self.tick());
            let address = bytes(address);
            root.balance_changes.push(pb::BalanceChange {
                address,
                old_value,
                new_value,
                reason: 5,
                ordinal,
            });
        }
        let parties = [from, to, draw::account(rng)];
        let mut calls = vec![root];
        let mut logs = Vec::new();
        for action in actions {
            let (Action::Read(at)
            | Action::Transfer(at)
            | Action::SwapV2(at)
            | Action::SwapV3(at)
            | Action::Other(at)) = *action;
            if actions.len() > 1 || at != to {
                // A nested call passes on parts of the transaction's input.
                let start = 4 + 32 * rng.usize(..=input.len() / 64);
                let passed = input.iter().skip(start).take(32 * draw::long_tailed(rng, 4.5));
                let input = draw::input(rng, at, 0).into_iter().chain(passed.copied()).collect();
                calls.push(self.call(rng, [to, at], input, calls.len() as u32 + 1));
            }
            let last = calls.len() - 1;
            self.act(rng, *action, parties, &mut calls[last], &mut logs);
        }
        (calls, logs)
    }

    fn call(
        &mut self,
        rng: &mut Rng,
        [caller, address]: [Address; 2],
        input: Vec<u8>,
        index: u32,
    ) -> pb::Call {
        let gas_limit = rng.u64(30_000..300_000);
        let mut gas = gas_limit;
        let mut spend = |reason| {
            let old = gas;
            gas -= [100, 2100, 2500, 1756][rng.usize(..4)];
            GasChange { old, new: gas, reason, ordinal: self.tick() }.encode_to_vec().into()
        };
        pb::Call {
            gas_changes: [12, 20, 1].map(&mut spend).into(),
            index,
            parent_index: u32::from(index > 1),
            depth: u32::from(index > 1),
            call_type: pb::CallType::Call.into(),
            caller: bytes(caller),
            address: bytes(address),
            gas_limit,
            gas_consumed: gas_limit - gas,
            executed_code: !input.is_empty(),
            input: input.into(),
            begin_ordinal: self.tick(),
            end_ordinal: self.tick(),
            ..Default::default()
        }
    }

    fn act(
        &mut self,
        rng: &mut Rng,
        action: Action,
        parties: [Address; 3],
        call: &mut pb::Call,
        logs: &mut Vec<pb::Log>,
    ) {
        let first = rng.usize(..3);
        let [one, other] = [first, (first + 1) % 3].map(|place| parties[place].into_word());
        let value = amount(rng);
        let tick = U256::from(rng.u32(70_000..80_000)).into();
        let event = |signature: &str, indexed: &[B256], data: &[B256]| {
            (Vec::from_iter([keccak256(signature)].iter().chain(indexed).map(bytes)), data.concat())
        };
        let (preimages, changes, events) = match action {
            Action::Read(_) => (1, 0, vec![]),
            Action::Transfer(_) => {
                (3, 3, vec![event("Transfer(address,address,uint256)", &[one, other], &[value])])
            }
            Action::SwapV2(_) => {
                let signature = "Swap(address,uint256,uint256,uint256,uint256,address)";
                let swap =
                    event(signature, &[one, other], &[value, B256::ZERO, B256::ZERO, amount(rng)]);
                (0, 4, vec![event("Sync(uint112,uint112)", &[], &[amount(rng), amount(rng)]), swap])
            }
            Action::SwapV3(_) => {
                let signature = "Swap(address,address,int256,int256,uint160,uint128,int24)";
                (
                    2,
                    3,
                    vec![event(
                        signature,
                        &[one, other],
                        &[value, amount(rng), amount(rng), amount(rng), tick],
                    )],
                )
            }
            Action::Other(at) => {
                let signature = format!("Event{}()", draw::seed_of(at) % 1000);
                (3, 1, vec![event(&signature, &[one, other][..rng.usize(..3)], &[value, other])])
            }
        };
        call.return_data = bytes(value);
        let mut keys = Vec::new();
        for slot in 0..preimages {
            let owner = [one, other][slot % 2];
            let mut value = [owner, B256::with_last_byte(slot as u8 / 2 + rng.u8(..3))].concat();
            // Some contracts hash a whole order or proof.
            if rng.u32(..12) == 0 {
                value.extend(draw::input(rng, parties[1], 11));
            }
            let hash = keccak256(&value);
            keys.push(hash);
            let entry = Preimage { hash: const_hex::encode(hash), value: const_hex::encode(value) };
            call.keccak_preimages.push(entry.encode_to_vec().into());
        }
        for slot in 0..changes {
            let old = amount(rng);
            let change = pb::StorageChange {
                address: call.address.clone(),
                key: bytes(keys.get(slot).copied().unwrap_or(B256::with_last_byte(slot as u8))),
                old_value: bytes(old),
                new_value: bytes(old ^ value),
                ordinal: self.tick(),
            };
            call.storage_changes.push(change.encode_to_vec().into());
        }
        for (topics, data) in events {
            let log = pb::Log {
                address: call.address.clone(),
                topics,
                data: Bytes::from(data),
                index: logs.len() as u32,
                block_index: self.logs,
                ordinal: self.tick(),
                extras: Vec::new(),
            };
            self.logs += 1;
            call.logs.push(log.encode_to_vec().into());
            logs.push(log);
        }
    }
}
