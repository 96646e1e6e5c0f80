//! Transactions with the statistics of Ethereum's blocks 17686110..17686132, at extended detail.
//!
//! Those blocks average 1.3 MB, 192 transactions, 1,047 calls, 426 logs, 952 storage changes and
//! 1,440 keccak preimages, and zstd shrinks them about fourfold. The numbers in this module are
//! fitted to that. Amounts and prices are random, so they do not add up.

mod call;
mod draw;

use alloy_primitives::Address;
use fastrand::Rng;
use prost::Message;

use self::{
    call::{Action, Tracer},
    draw::{account, contract, long_tailed, random},
};
use super::{
    Slot,
    payload::{GWEI, big, bytes},
};
use crate::kinds::evm::{consensus::bloom, pb};

pub fn transactions(slot: Slot, base_fee: u64) -> Vec<pb::TransactionTrace> {
    let rng = &mut slot.rng("mainnet");
    let count = 130 + long_tailed(rng, 62.0).min(300);
    let mut tracer = Tracer::default();
    let mut gas_so_far = 0;
    let transaction = |index| {
        let from = account(rng);
        let (to, input, actions) = intent(rng);
        let (calls, logs) = tracer.run(rng, from, to, &input, &actions);
        let gas_used = 21_000 + 15_000 * actions.len() as u64 + rng.u64(..9000);
        gas_so_far += gas_used;
        pb::TransactionTrace {
            to: bytes(to),
            from: bytes(from),
            nonce: long_tailed(rng, 3000.0) as u64,
            gas_price: Some(big(base_fee + GWEI / 10)),
            max_fee_per_gas: Some(big(base_fee + rng.u64(..base_fee))),
            max_priority_fee_per_gas: Some(big(GWEI / 10)),
            gas_limit: gas_used + rng.u64(..gas_used),
            value: actions.is_empty().then(|| big(rng.u64(..) >> 4)),
            input: input.into(),
            v: bytes([rng.u8(..2)]),
            r: bytes(random::<32>(rng)),
            s: bytes(random::<32>(rng)),
            hash: bytes(random::<32>(rng)),
            gas_used,
            r#type: 2,
            index,
            status: pb::TransactionTraceStatus::Succeeded.into(),
            calls: calls.iter().map(|call| call.encode_to_vec().into()).collect(),
            receipt: Some(pb::TransactionReceipt {
                cumulative_gas_used: gas_so_far,
                logs_bloom: bytes(bloom(&logs)),
                logs,
                ..Default::default()
            }),
            ..Default::default()
        }
    };
    (0..count as u32).map(transaction).collect()
}

/// Chooses a transaction's recipient, its input, and what its calls do.
fn intent(rng: &mut Rng) -> (Address, Vec<u8>, Vec<Action>) {
    match rng.u32(..100) {
        ..30 => (account(rng), Vec::new(), Vec::new()),
        30..58 => {
            let token = contract(rng);
            (token, draw::input(rng, token, 2), vec![Action::Transfer(token)])
        }
        _ => {
            let router = contract(rng);
            let tokens = [draw::WRAPPED_COIN, contract(rng), contract(rng)];
            let action = |_| {
                let token = tokens[rng.usize(..tokens.len())];
                match rng.u32(..100) {
                    ..21 => Action::Transfer(token),
                    21..26 => Action::SwapV2(draw::pool(token, 2)),
                    26..28 => Action::SwapV3(draw::pool(token, 3)),
                    28..35 => Action::Other(token),
                    _ => Action::Read(token),
                }
            };
            let count =
                1 + long_tailed(&mut Rng::with_seed(draw::seed_of(tokens[1..].concat())), 10.0);
            let actions = (0..count).map(action).collect();
            // One in a hundred is a rollup's batch, which is compressed already.
            let input = match rng.u32(..100) {
                0 => (0..long_tailed(rng, 40_000.0).min(128 << 10)).map(|_| rng.u8(..)).collect(),
                _ => {
                    let words = long_tailed(rng, 25.0);
                    draw::input(rng, router, words)
                }
            };
            (router, input, actions)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::simulate::{Profile, slots};

    #[test]
    fn the_blocks_have_the_statistics_of_the_real_ones() {
        const BLOCKS: usize = 46;
        let mut totals = [0; 8];
        let mut emitters = HashMap::<_, usize>::new();
        let mut senders = HashMap::<_, usize>::new();
        for slot in slots(1, 8, 1000).take(BLOCKS) {
            let (_, payload) = slot.build(Profile::Mainnet, 0);
            totals[0] += payload.len();
            totals[1] += zstd::bulk::compress(&payload, 3).unwrap().len();
            for trace in pb::Block::decode(&payload[..]).unwrap().transaction_traces {
                totals[2] += 1;
                totals[3] += trace.input.len();
                *senders.entry(trace.from).or_default() += 1;
                for call in trace.calls.into_iter().map(|it| pb::Call::decode(it).unwrap()) {
                    totals[4] += 1;
                    totals[5] += call.keccak_preimages.len();
                    totals[6] += call.storage_changes.len();
                }
                for log in trace.receipt.unwrap().logs {
                    totals[7] += 1;
                    *emitters.entry(log.address).or_default() += 1;
                }
            }
        }
        let real = [1_303_000, 335_000, 192, 100_000, 1047, 1440, 952, 426];
        let share = |part: usize, whole: usize| part as f64 / whole as f64;
        let mut ratios =
            Vec::from_iter(totals.iter().zip(real).map(|(own, real)| share(*own, BLOCKS * real)));
        ratios.push(share(*emitters.values().max().unwrap(), totals[7]) / 0.21);
        ratios.push(share(emitters.len(), totals[7]) / 0.126);
        ratios.push(share(senders.len(), totals[2]) / 0.63);
        assert!(ratios.iter().all(|ratio| (0.75..1.25).contains(ratio)), "{ratios:.2?}");
    }
}
