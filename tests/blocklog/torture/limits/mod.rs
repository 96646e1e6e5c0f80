//! Limits tried just past their values, with the process's memory and processor time capped. The rest
//! are tried beside the features that they belong to.

mod chain;
mod input;
mod requests;
mod slow;

use std::process::Stdio;

use crate::{
    filters,
    harness::{Home, Node, assert_has, evm},
};

/// Writable memory, touched or not: the default budget, and the stacks of threads.
const CAP: &str = "export MIMALLOC_ARENA_RESERVE=32MiB && ulimit -d 1310720 && ulimit -t 120";

#[track_caller]
fn refused(home: &Home, args: &str, causes: &[&str]) {
    let output = crate::harness::finish(&mut home.command_after("", CAP, args));
    assert!(matches!(output.status.code(), Some(1 | 2)), "{args}: {output:?}");
    assert_has(String::from_utf8_lossy(&output.stderr), causes);
}

fn capped(home: &Home, flags: &str) -> Node {
    capped_with(home, flags, &filters::lines(1..=3, [0, 0], 1))
}

fn capped_with(home: &Home, flags: &str, lines: &str) -> Node {
    home.write("in", evm::INIT.to_owned() + lines);
    home.run("backfill in");
    Node::start(home.command_after("", CAP, &format!("serve {flags}")).stdin(Stdio::piped()))
}

/// A few kilobytes of zstd that hold `start`, and then `mebibytes` of one byte.
fn bomb(start: &[u8], byte: u8, mebibytes: usize) -> Vec<u8> {
    let pack = |bytes: &[u8]| zstd::bulk::compress(bytes, 1).unwrap();
    [pack(start), pack(&vec![byte; 1 << 20]).repeat(mebibytes)].concat()
}
