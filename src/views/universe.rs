//! Estimates how many addresses were seen in the last day, with a HyperLogLog for each hour of
//! block time.

use alloy_primitives::Address;
use xxhash_rust::xxh3::xxh3_64;

use crate::store::{
    Direction, Read, StoreError, Txn,
    kv::{ChainKey, Sketch, UniverseKey},
};

/// 2,048 registers give a standard error of 2.3%.
const BITS: u32 = 11;
const REGISTERS: usize = 1 << BITS;
const HOURS: u64 = 24;
const HOUR_MILLIS: u64 = 3_600_000;

pub fn add(
    txn: &mut Txn,
    chain: ChainKey,
    now: u64,
    addresses: impl Iterator<Item = Address>,
) -> Result<(), StoreError> {
    let hour = now / HOUR_MILLIS;
    let key = UniverseKey(chain, hour % HOURS);
    let stored =
        txn.get(&key)?.filter(|sketch| sketch.hour == hour && sketch.registers.len() == REGISTERS);
    let mut sketch = stored.unwrap_or_else(|| Sketch { hour, registers: vec![0; REGISTERS] });
    let mut has_changed = false;
    for hash in addresses.map(|address| xxh3_64(address.as_slice())) {
        let register = &mut sketch.registers[hash as usize % REGISTERS];
        let rank = ((hash >> BITS).trailing_zeros().min(u64::BITS - BITS) + 1) as u8;
        has_changed |= rank > *register;
        *register = rank.max(*register);
    }
    if has_changed {
        txn.put(&key, &sketch);
    }
    Ok(())
}

pub fn estimate(store: &impl Read, chain: ChainKey, now: u64) -> Result<u64, StoreError> {
    let sketches =
        store.scan(UniverseKey(chain, 0)..UniverseKey(chain, HOURS), Direction::Up, usize::MAX)?;
    let mut merged = [0; REGISTERS];
    for sketch in sketches.iter().filter(|sketch| sketch.hour + HOURS > now / HOUR_MILLIS) {
        merged.iter_mut().zip(&sketch.registers).for_each(|(all, one)| *all = *one.max(all));
    }
    let size = REGISTERS as f64;
    let empty = merged.iter().filter(|rank| **rank == 0).count() as f64;
    let harmonic: f64 = merged.iter().map(|rank| 0.5f64.powi((*rank).into())).sum();
    let raw = 0.7213 / (1.0 + 1.079 / size) * size * size / harmonic;
    // Counting the empty registers is more exact for a small set.
    let estimate = if raw <= 2.5 * size && empty > 0.0 { size * (size / empty).ln() } else { raw };
    Ok(estimate.round() as u64)
}
