//! Filtered streams, and the frontends that came with them: DNA v2, Firehose gRPC and JSON logs.

pub mod client;
mod dna;
mod firehose;
mod logs;
mod mainnet;
mod property;

use std::ops::RangeInclusive;

use crate::harness::{Home, Node, evm};

/// Every tenth block has a log of contract 1, and every block one of contract 2.
pub fn lines(numbers: RangeInclusive<u64>, branches: [u64; 2], lib: u64) -> String {
    let first = *numbers.start();
    let line = |number: u64| {
        let rare = number.is_multiple_of(10).then(|| evm::log(1, &[number]));
        let transactions =
            rare.into_iter().chain([evm::log(2, &[7])]).map(|log| evm::transaction(vec![log]));
        let parent = branches[usize::from(number == first)];
        evm::line(
            &evm::block(number, [branches[0], parent], transactions.collect()),
            lib.min(number),
        )
    };
    numbers.map(line).collect()
}

/// A node that has indexed these lines in segments of 8, and is ready for more.
fn node_with(home: &Home, lines: &str) -> Node {
    home.write("blocks.fire", format!("{}{lines}", evm::INIT));
    home.run("backfill --segment-size 8 blocks.fire");
    let mut node = home.serve("--stdin");
    node.feed(evm::INIT);
    node
}
