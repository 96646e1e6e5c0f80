//! What happens to subgraphs whose provider is blocklog.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::future::join_all;

use super::{
    graph_node::{Pointer, Provider, Subgraph},
    node_with, seal, unseal,
};
use crate::{
    filters::lines,
    harness::{Home, assert_has, eventually, evm},
};

fn at(branch: u64, number: u64) -> Pointer {
    Pointer { number, hash: evm::hash(branch, number) }
}

fn data(branch: u64, numbers: impl IntoIterator<Item = u64>) -> BTreeSet<(u64, Bytes)> {
    numbers.into_iter().map(|number| (number, evm::hash(branch, number))).collect()
}

#[tokio::test]
async fn a_subgraph_is_deployed_and_follows_a_reorg_that_happened_while_it_was_down() {
    let home = Home::new();
    let mut node = node_with(&home, evm::INIT, &lines(3..=41, [0, 0], 32), "");
    let provider = Provider::connect(&node.grpc[0]).await;
    assert_eq!(provider.check(true).await, Ok(const_hex::encode(evm::hash(0, 3))));
    let error = Subgraph::deploy(&provider, 1, 2).await.err().unwrap();
    assert_has(error.message(), &["blocks 1..2 are not stored"]);

    let mut subgraph = Subgraph::deploy(&provider, 1, 15).await.unwrap();
    subgraph.index(&provider, &at(0, 41)).await;
    assert_eq!(subgraph.data, data(0, [20, 30, 40]));
    assert_eq!(provider.refetch(&subgraph.cursor).await.transaction_traces.len(), 1);
    let head_cursor = provider.track_head(String::new(), &at(0, 41)).await;

    node.feed(lines(39..=52, [1, 0], 32));
    node.wait_for("/head/number", 52).await;
    node.kill();
    let node = home.serve("");
    let provider = Provider::connect(&node.grpc[0]).await;
    provider.track_head(head_cursor, &at(1, 52)).await;
    subgraph.index(&provider, &at(1, 52)).await;
    assert_eq!(subgraph.data, &data(0, [20, 30]) | &data(1, [40, 50]));
    assert_eq!((subgraph.rewinds, subgraph.errors.len()), (0, 0));
}

#[tokio::test]
async fn a_subgraph_with_no_cursor_is_rewound_only_if_it_is_on_a_fork() {
    let home = Home::new();
    let node = node_with(&home, evm::INIT, &lines(1..=250, [0, 0], 245), "");
    let provider = Provider::connect(&node.grpc[0]).await;
    for (branch, rewinds) in [(0, 0), (1, 1)] {
        // As when it comes from a JSON-RPC provider.
        let mut subgraph = Subgraph::deploy(&provider, 1, 5).await.unwrap();
        subgraph.pointer = at(branch, 223);
        subgraph.data = data(0, (10..=220).step_by(10));
        subgraph.index(&provider, &at(0, 250)).await;
        assert_eq!((subgraph.rewinds, subgraph.data), (rewinds, data(0, (10..=250).step_by(10))));
    }
}

#[tokio::test]
async fn a_subgraph_comes_from_firehose_core_and_can_go_back() {
    let home = Home::new();
    let node = node_with(&home, evm::INIT, &lines(1..=41, [0, 0], 32), "");
    let provider = Provider::connect(&node.grpc[0]).await;
    let id = |number| format!("{number}:{}", const_hex::encode(evm::hash(0, number)));

    let mut subgraph = Subgraph::deploy(&provider, 1, 5).await.unwrap();
    subgraph.pointer = at(0, 23);
    subgraph.cursor = seal(&format!("c1:1:{}:{}", id(23), id(7)));
    subgraph.index(&provider, &at(0, 41)).await;
    assert_eq!(subgraph.data, data(0, [30, 40]));
    assert_eq!(unseal(&subgraph.cursor), Some(format!("c1:1:{}:{}", id(41), id(32))));
}

#[tokio::test]
async fn base_blocks_pass_only_with_the_opt_out() {
    let home = Home::new();
    let node = node_with(&home, evm::INIT, &home.run("simulate --blocks 3"), "");
    let provider = Provider::connect(&node.grpc[0]).await;
    assert_eq!(provider.check(true).await, Err("the blocks are not extended"));
    assert_eq!(provider.check(false).await.unwrap().len(), 64);
}

/// What the stalled subgraphs leave unread is more than the node keeps for unsent responses.
#[tokio::test]
async fn a_hundred_subgraphs_share_a_connection_while_some_are_stalled() {
    const HEAD: u64 = 30;
    let mut random = fastrand::Rng::with_seed(1);
    let mut line = |number: u64| {
        let mut transactions = vec![evm::transaction(vec![evm::log(2, &[7])])];
        if number == 2 {
            let mut log = evm::log(1, &[7]);
            log.data =
                Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(1 << 20)).into();
            transactions.push(evm::transaction(vec![log]));
        }
        evm::line(&evm::block(number, [0, 0], transactions), number.min(HEAD - 4))
    };
    let home = Home::new();
    let lines: String = (1..=HEAD).map(&mut line).collect();
    let mut node = node_with(&home, evm::INIT, &lines, "--memory-budget 256MiB --no-views");
    let mut provider = Provider::connect(&node.grpc[0]).await;
    provider.takes_gzip = false;

    let deploy = async |contract, start| {
        let subgraph = Subgraph::deploy(&provider, contract, start).await.unwrap();
        let stream = subgraph.open(&provider).await;
        (subgraph, stream)
    };
    let run = async |(mut subgraph, stream): (Subgraph, _)| {
        subgraph.index_from(stream, &provider, &at(0, HEAD + 1)).await;
        subgraph
    };
    let stalled = join_all((0..36).map(|_| deploy(1, 2))).await;
    let is_full = async || match node.metric("unsent_bytes").await {
        bytes if bytes >= 32 << 20 => Ok(()),
        bytes => Err(format!("only {bytes} bytes are unsent")),
    };
    eventually(is_full).await;

    let active = join_all((0..64).map(|_| deploy(2, 6))).await;
    node.feed(line(HEAD + 1));
    for subgraph in join_all(active.into_iter().map(run)).await {
        assert!(subgraph.errors.is_empty(), "{:?}", subgraph.errors);
        assert_eq!(subgraph.data, data(0, 6..=HEAD + 1));
    }
    let resumed = join_all(stalled.into_iter().map(run)).await;
    assert!(resumed.iter().any(|subgraph| !subgraph.errors.is_empty()), "no stream was ended");
    for subgraph in resumed {
        assert_eq!((subgraph.rewinds, subgraph.data), (0, data(0, [2])));
    }
}
