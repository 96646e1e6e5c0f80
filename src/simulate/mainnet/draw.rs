//! Draws addresses, amounts and inputs.

use alloy_primitives::{Address, B256, U256};
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

/// It takes part in most trades, as WETH does.
pub const WRAPPED_COIN: Address = super::super::activity::address(4, 0);
const CONTRACTS: f64 = 5e6;
/// Besides these, most accounts are seen in only one transaction.
const REGULAR_ACCOUNTS: f64 = 1e4;

pub fn seed_of(bytes: impl AsRef<[u8]>) -> u64 {
    xxh3_64(bytes.as_ref())
}

pub fn random<const N: usize>(rng: &mut Rng) -> [u8; N] {
    let mut bytes = [0; N];
    rng.fill(&mut bytes);
    bytes
}

/// Draws from the exponential distribution.
pub fn long_tailed(rng: &mut Rng, mean: f64) -> usize {
    (-mean * (1.0 - rng.f64()).ln()).round() as usize
}

/// Makes the address that a seed stands for. It starts as all simulated ones do.
fn address(seed: u64) -> Address {
    let mut bytes = random(&mut Rng::with_seed(seed));
    bytes[..2].fill(0x51);
    Address::new(bytes)
}

/// Draws a contract from a power law, so that a few take most of the calls and most are rare.
pub fn contract(rng: &mut Rng) -> Address {
    let rank = CONTRACTS.powf(rng.f64().powf(3.0)) as u64;
    address(seed_of(format!("contract {rank}")))
}

pub fn pool(token: Address, version: u8) -> Address {
    address(seed_of([&token[..], &[version]].concat()))
}

pub fn account(rng: &mut Rng) -> Address {
    match rng.bool() {
        true => address(rng.u64(..)),
        false => address(seed_of(format!("account {}", REGULAR_ACCOUNTS.powf(rng.f64()) as u64))),
    }
}

pub fn amount(rng: &mut Rng) -> B256 {
    U256::from(rng.u128(..) >> rng.u32(40..100)).into()
}

/// Makes the input of one of a contract's functions, with this many words.
pub fn input(rng: &mut Rng, contract: Address, words: usize) -> Vec<u8> {
    let mut input = (seed_of(contract) as u32 ^ (rng.u32(..4) / 3)).to_be_bytes().to_vec();
    for _ in 0..words {
        let word = match rng.u32(..10) {
            ..5 => B256::with_last_byte(rng.u8(..8) << 5),
            5..7 => amount(rng),
            7..9 => self::contract(rng).into_word(),
            _ => random(rng).into(),
        };
        input.extend(word);
    }
    input
}
