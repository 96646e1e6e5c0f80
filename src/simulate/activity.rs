//! What happens in a simulated block: token transfers, and one swap on each of two pools.
//!
//! Pool state follows a wave over block numbers, and each swap moves a pool from its state at the
//! parent block to its state at this one, so the events add up on every branch.

use alloy_primitives::{Address, B256, I256, Log, U256, keccak256};
use fastrand::Rng;

use super::Slot;

const ACCOUNTS: u8 = 32;
pub const TOKENS: [Address; 2] = [address(1, 0), address(1, 1)];
const V2_PAIR: Address = address(2, 0);
const V3_POOL: Address = address(2, 1);
const WHOLE_TOKEN: u128 = 10u128.pow(18);
const V3_LIQUIDITY: u128 = 50_000 * WHOLE_TOKEN;

/// A transaction, before it is encoded.
pub struct Call {
    pub from: Address,
    pub to: Address,
    pub input: Vec<u8>,
    pub reverted: bool,
    pub logs: Vec<Log>,
}

/// Makes a simulated address. All start with `0x5151`, so that nobody takes them for real ones.
pub const fn address(kind: u8, index: u8) -> Address {
    let mut bytes = [0; 20];
    bytes[0] = 0x51;
    bytes[1] = 0x51;
    bytes[18] = kind;
    bytes[19] = index;
    Address::new(bytes)
}

pub fn calls(slot: Slot) -> Vec<Call> {
    let Some(parent) = slot.parent() else { return Vec::new() };
    let rng = &mut slot.rng("calls");
    let mut calls: Vec<_> = (0..rng.u32(2..20)).map(|_| token_transfer(rng)).collect();
    calls.push(v2_swap(account(rng), wave(parent, 90), wave(slot, 90)));
    calls.push(v3_swap(account(rng), wave(parent, 140), wave(slot, 140)));
    rng.shuffle(&mut calls);
    calls
}

fn account(rng: &mut Rng) -> Address {
    address(0, rng.u8(..ACCOUNTS))
}

/// A noisy triangle wave, in basis points around zero.
fn wave(slot: Slot, half_period: u64) -> i32 {
    let phase = (slot.number % (2 * half_period)).abs_diff(half_period);
    (phase * 400 / half_period) as i32 - 200 + slot.rng("wave").i32(-25..=25)
}

fn event(emitter: Address, signature: &str, indexed: &[Address], words: &[U256]) -> Log {
    let indexed = indexed.iter().map(Address::into_word);
    let topics = [keccak256(signature)].into_iter().chain(indexed).collect();
    Log::new_unchecked(emitter, topics, words.iter().flat_map(|w| B256::from(*w).0).collect())
}

fn transfer(token: Address, from: Address, to: Address, amount: U256) -> Log {
    event(token, "Transfer(address,address,uint256)", &[from, to], &[amount])
}

fn token_transfer(rng: &mut Rng) -> Call {
    let from = account(rng);
    let to = account(rng);
    let token = TOKENS[usize::from(rng.bool())];
    let amount = U256::from(rng.u128(1..5_000) * WHOLE_TOKEN / 100);
    let selector = keccak256("transfer(address,uint256)");
    let input = [&selector[..4], &to.into_word()[..], &B256::from(amount)[..]].concat();
    let reverted = rng.u8(..20) == 0;
    let logs = if reverted { Vec::new() } else { vec![transfer(token, from, to, amount)] };
    Call { from, to: token, input, reverted, logs }
}

/// A swap that changes the pool's two balances by these amounts, with its token transfers first.
fn swap(trader: Address, pool: Address, changes: [i128; 2], events: Vec<Log>) -> Call {
    let moved = |(token, change): (Address, i128)| {
        let (from, to) = if change < 0 { (pool, trader) } else { (trader, pool) };
        transfer(token, from, to, U256::from(change.unsigned_abs()))
    };
    let logs = TOKENS.into_iter().zip(changes).map(moved).chain(events).collect();
    Call { from: trader, to: pool, input: Vec::new(), reverted: false, logs }
}

fn v2_swap(trader: Address, before: i32, after: i32) -> Call {
    // The product of the two reserves stays the same.
    let reserves = |wave: i32| {
        let whole = WHOLE_TOKEN as i128;
        let scale = i128::from(10_000 + wave);
        [1_000 * whole * scale / 10_000, 2_000_000 * whole * 10_000 / scale]
    };
    let before = reserves(before);
    let after = reserves(after);
    let changes = [after[0] - before[0], after[1] - before[1]];
    let amount = |value: i128| U256::from(value.max(0).unsigned_abs());
    let amounts = [changes[0], changes[1], -changes[0], -changes[1]].map(amount);
    let signature = "Swap(address,uint256,uint256,uint256,uint256,address)";
    let events = vec![
        event(V2_PAIR, "Sync(uint112,uint112)", &[], &after.map(amount)),
        event(V2_PAIR, signature, &[trader, trader], &amounts),
    ];
    swap(trader, V2_PAIR, changes, events)
}

fn v3_swap(trader: Address, before: i32, after: i32) -> Call {
    // About the V2 pair's price.
    const BASE_TICK: i32 = 76_000;
    // Halfway into the tick, so that rounding cannot put the price in the tick below.
    let sqrt_price = |wave: i32| (1.0001f64.powi(BASE_TICK + wave) * 1.000_05).sqrt();
    let from = sqrt_price(before);
    let to = sqrt_price(after);
    let liquidity = V3_LIQUIDITY as f64;
    let changes =
        [(liquidity * (1.0 / to - 1.0 / from)) as i128, (liquidity * (to - from)) as i128];
    let signed = |value: i128| I256::unchecked_from(value).into_raw();
    let words = [
        signed(changes[0]),
        signed(changes[1]),
        U256::from((to * 2f64.powi(96)) as u128),
        U256::from(V3_LIQUIDITY),
        signed((BASE_TICK + after).into()),
    ];
    let signature = "Swap(address,address,int256,int256,uint160,uint128,int24)";
    swap(trader, V3_POOL, changes, vec![event(V3_POOL, signature, &[trader, trader], &words)])
}
