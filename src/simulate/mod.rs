//! A made-up EVM chain for demos and tests, with forks and lagging finality.
//!
//! Every block is a pure function of the seed, its number and its branch, so the chain can be
//! resumed at any height without replaying it.

mod activity;
mod mainnet;
mod payload;

use alloy_primitives::{Address, B256};
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

pub use self::payload::is_signed;
use crate::block::{BlockRef, Header};

/// The node name that the simulators of earlier releases put on their INIT lines. It marks the
/// chain as simulated.
pub const NODE_NAME: &str = "blocklog-simulator";
pub const DEFAULT_SEED: u64 = 1;

/// An account that the demo watches, so that triage has something to show.
pub const WATCHED: Address = activity::address(0, 3);
/// The demo's two tokens, each with a symbol. Both have 18 decimals.
pub const TOKENS: [(Address, &str); 2] =
    [(activity::TOKENS[0], "SIMETH"), (activity::TOKENS[1], "SIMUSD")];

/// The length of an epoch in blocks. Finality moves once an epoch and stays two epochs behind, and
/// an epoch has at most one fork.
const EPOCH: u64 = 8;
const MAX_FORK_DEPTH: u64 = 3;

/// What the simulated blocks hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    /// A dozen transactions among a few accounts, whose swaps add up.
    Demo,
    /// Extended blocks with the sizes and the spread of addresses of Ethereum's.
    Mainnet,
}

/// One block of the simulated tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    seed: u64,
    pub number: u64,
    /// Whether the block is on a branch that loses.
    orphan: bool,
}

/// The blocks up to `last`, in the order a node would print them, from the start of the epoch
/// that holds `from`. A losing branch comes first and is then overtaken.
pub fn slots(seed: u64, from: u64, last: u64) -> impl Iterator<Item = Slot> {
    (from / EPOCH * EPOCH..=last).flat_map(move |number| {
        let winner = Slot { seed, number, orphan: false };
        let end = Some(number + winner.fork_depth()).filter(|end| *end <= last).unwrap_or(number);
        (number..end).map(move |number| Slot { seed, number, orphan: true }).chain([winner])
    })
}

impl Slot {
    /// The block's header and its `sf.ethereum.type.v2.Block` payload.
    pub fn build(self, profile: Profile, unix_seconds: u64) -> (Header, Vec<u8>) {
        let position = |number, hash: B256| BlockRef {
            number,
            hash: const_hex::encode(hash).parse().expect("hex is a valid hash"),
        };
        let header = Header {
            id: position(self.number, self.hash()),
            parent: position(self.number.saturating_sub(1), self.parent_hash()),
            lib: (self.number / EPOCH).saturating_sub(2) * EPOCH,
            timestamp_nanos: unix_seconds.saturating_mul(1_000_000_000),
        };
        (header, payload::encode(self, profile, unix_seconds))
    }

    /// How many losing blocks start at this height.
    fn fork_depth(self) -> u64 {
        if self.number == 0 || !self.number.is_multiple_of(EPOCH) {
            return 0;
        }
        Self { orphan: false, ..self }.rng("fork").u64(0..=MAX_FORK_DEPTH)
    }

    fn parent(self) -> Option<Self> {
        let orphan = self.orphan && !self.number.is_multiple_of(EPOCH);
        Some(Self { number: self.number.checked_sub(1)?, orphan, ..self })
    }

    fn hash(self) -> B256 {
        word(&mut self.rng("hash"))
    }

    fn parent_hash(self) -> B256 {
        self.parent().map_or(B256::ZERO, Self::hash)
    }

    fn rng(self, purpose: &str) -> Rng {
        let Self { seed, number, orphan } = self;
        Rng::with_seed(xxh3_64(format!("{seed} {number} {orphan} {purpose}").as_bytes()))
    }
}

fn word(rng: &mut Rng) -> B256 {
    B256::new(std::array::from_fn(|_| rng.u8(..)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resuming_gives_the_same_blocks_as_running_through() {
        let whole: Vec<_> = slots(3, 0, 99).collect();
        let resumed: Vec<_> = slots(3, 45, 99).collect();
        assert_eq!(resumed[0].number, 40);
        assert!(whole.ends_with(&resumed));
        assert!(resumed.iter().any(|slot| slot.orphan));
    }

    #[test]
    fn the_last_block_always_wins() {
        for last in 0..40 {
            let highest = slots(1, 0, last).find(|slot| slot.number == last).unwrap();
            assert!(!highest.orphan);
        }
    }
}
