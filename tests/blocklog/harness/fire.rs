//! Scripted FIRE lines. Block `{branch}{number}` has its own name as its payload, and the branches
//! are letters past `f`, so that hashes stay text in DNA cursors.

use std::ops::RangeInclusive;

pub const INIT: &str = "FIRE INIT 3.0 test.Block\n";

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64_simd::STANDARD.encode_to_string(bytes)
}

pub fn line(number: u64, hash: &str, parent: &str, lib: u64, payload: impl AsRef<[u8]>) -> String {
    let parent_number = number.saturating_sub(1);
    let nanos = number * 1_000_000_000;
    format!(
        "FIRE BLOCK {number} {hash} {parent_number} {parent} {lib} {nanos} {}\n",
        base64(payload)
    )
}

/// A run of blocks whose lowest is the child of `{from}{number - 1}`.
pub fn fork(branch: char, numbers: RangeInclusive<u64>, from: char, lib: u64) -> String {
    let start = *numbers.start();
    let block = |number: u64| {
        let parent = format!("{}{}", if number == start { from } else { branch }, number - 1);
        let hash = format!("{branch}{number}");
        line(number, &hash, &parent, lib, &hash)
    };
    numbers.map(block).collect()
}

/// Blocks of the main branch, `m`.
pub fn main(numbers: RangeInclusive<u64>, lib: u64) -> String {
    fork('m', numbers, 'm', lib)
}

/// The same 3.0 line in the 3.1 layout.
pub fn with_index(index: u16, line: &str) -> String {
    let fields: Vec<_> = line.splitn(4, ' ').collect();
    format!("FIRE BLOCK {} {index} {}", fields[2], fields[3])
}
