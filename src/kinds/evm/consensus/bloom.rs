//! Computes the bloom filter of logs.

use std::cell::RefCell;

use alloy_primitives::{B256, Bloom, keccak256};

use crate::kinds::evm::pb;

const CACHE_SLOTS: usize = 1024;

/// An address or a topic, and its hash.
#[derive(Clone, Copy, Default)]
struct Hashed {
    len: usize,
    value: [u8; 32],
    hash: B256,
}

thread_local! {
    /// Most addresses and topics were seen a moment ago, and hashing them is all of the work.
    static RECENT: RefCell<Vec<Hashed>> = RefCell::new(vec![Hashed::default(); CACHE_SLOTS]);
}

pub fn bloom<'a>(logs: impl IntoIterator<Item = &'a pb::Log>) -> Bloom {
    let mut bloom = Bloom::ZERO;
    for log in logs {
        std::iter::once(&log.address).chain(&log.topics).for_each(|it| accrue(&mut bloom, it));
    }
    bloom
}

/// Sets the bits of one address or topic.
pub fn accrue(bloom: &mut Bloom, value: &[u8]) {
    if !(1..=32).contains(&value.len()) {
        return bloom.m3_2048(value);
    }
    RECENT.with_borrow_mut(|recent| {
        let slot = &mut recent[xxhash_rust::xxh3::xxh3_64(value) as usize % CACHE_SLOTS];
        if slot.value[..slot.len] != *value {
            slot.len = value.len();
            slot.value[..value.len()].copy_from_slice(value);
            slot.hash = keccak256(value);
        }
        bloom.m3_2048_hashed(&slot.hash);
    });
}
