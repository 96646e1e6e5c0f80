//! Finding wrong blocks in a store, and replacing them.

use serde_json::{Value, json};

use super::proofs::{alter_a_log, drop_logs, honest_blocks};
use crate::{
    filters::client,
    harness::{
        Home, Node, assert_has, data,
        era::{self, Encoded},
        eventually, finish,
        recorded::{self, Entry, TEST_CHAIN_ID},
        rpc::MockNode,
    },
};

/// Stores blocks 3 to 54 with wrong logs in 22 and 54, in segments of 10.
async fn spoiled(home: &Home, chain: &[Entry]) {
    spoiled_from(home, chain, "--segment-size 10 --range 3..").await;
}

async fn spoiled_from(home: &Home, chain: &[Entry], flags: &str) {
    let mut lies = chain.to_vec();
    drop_logs(&mut lies[22 - 3]);
    alter_a_log(&mut lies[54 - 3]);
    let liar = MockNode::with(&lies, TEST_CHAIN_ID).await;
    home.run(&format!("backfill {flags} --allow-unproven all {}", liar.url));
}

fn output(home: &Home, args: &str) -> (bool, String) {
    let output = finish(&mut home.command(args));
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// Every log, and those that the index finds for the first address in block 22.
async fn logs(node: &Node, chain: &[Entry]) -> [Vec<Value>; 2] {
    let receipts = chain[22 - 3].receipts.as_array().unwrap();
    let log = receipts.iter().find_map(|receipt| receipt["logs"].get(0)).unwrap();
    let filtered = format!("finalized/logs?topic0={}", log["topics"][0].as_str().unwrap());
    [client::logs(node, "finalized/logs?").await, client::logs(node, &filtered).await]
}

async fn honest_logs(chain: &[Entry], honest: &MockNode) -> [Vec<Value>; 2] {
    let home = Home::new();
    home.run(&format!("backfill --range 3.. {}", honest.url));
    logs(&home.serve(""), chain).await
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_names_the_wrong_blocks_and_refetch_replaces_them_and_all_that_was_derived() {
    let Some(chain) = recorded::test_chain(3) else { return };
    let home = Home::new();
    spoiled(&home, &chain).await;
    let honest = MockNode::with(&chain, TEST_CHAIN_ID).await;
    home.run("compact");
    home.serve("").wait_for("/views/position/number", 54).await;
    assert_has(home.run("verify"), &["sound"]);
    assert_has(
        home.run("verify --proofs --range 23..53"),
        &["35 blocks checked", "31 blocks proven"],
    );
    assert_has(home.run("verify --proofs --allow-unproven 22,54"), &["2 unproven, 0 failing"]);
    assert_has(home.fail("verify --range 100..200"), &["no block in --range 100..200"]);
    let (is_sound, report) = output(&home, "verify --proofs");
    let parts = [
        "50 blocks proven, 0 unproven, 2 failing",
        "22..22, 54..54",
        "receipts-root",
        "backfill --refetch --range 22..54",
    ];
    assert_has(report, &parts);
    assert!(!is_sound);

    assert_has(home.run(&format!("backfill --range 3.. {}", honest.url)), &["Stored 0 blocks"]);
    home.run("export wrong.fire");
    let (is_done, report) = output(&home, "backfill --refetch wrong.fire");
    assert_has(report, &["No block was replaced", "blocks 22..22, 54..54 still fail"]);
    assert!(!is_done);

    honest.script().calls.clear();
    let report = home.run(&format!("backfill --refetch --range 3.. {}", honest.url));
    let stale = ["/v1/stream/chains/default/finalized/*", "/v1/stream/chains/default/accepted/*"];
    assert_has(report, &["Replaced 2 blocks: 22..22, 54..54", "stale", stale[0], stale[1]]);
    assert!(honest.count("eth_getBlockReceipts") <= 3);
    assert!(home.blocks("") == honest_blocks(&chain, TEST_CHAIN_ID).await);
    assert_has(home.run("verify --proofs"), &["52 blocks proven", "sound"]);
    assert_eq!(home.status()["proofs"]["unproven_blocks"], 0);
    assert_has(
        home.run(&format!("backfill --refetch --range 3.. {}", honest.url)),
        &["No block was replaced"],
    );
    let node = home.serve("");
    assert_eq!(logs(&node, &chain).await, honest_logs(&chain, &honest).await);
    node.wait_for("/views/position/number", 54).await;
    assert_has(node.log(), &["building the views again"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_block_reaches_the_archive_and_new_replicas() {
    let Some(chain) = recorded::test_chain(3) else { return };
    let home = Home::new();
    spoiled(&home, &chain).await;
    let archive = format!("--no-views --archive file://{}", home.path("bucket").display());
    let serve = || home.serve(&format!("{archive} --local-budget 1B"));
    serve().wait_for("/archive/evicted", json!([[10, 49]])).await;
    assert_has(output(&home, "verify --proofs").1, &["22..22, 54..54"]);

    let (name, content) = era::write(3, &Vec::from_iter(chain.iter().map(Encoded::of)), true);
    home.write(&name, content);
    assert_has(
        home.run(&format!("backfill --refetch {name}")),
        &["Replaced 2 blocks", "archived again"],
    );
    assert_has(home.run("verify --proofs"), &["52 blocks proven", "sound"]);
    let primary = serve();
    primary.wait_for("/archive/evicted", json!([[10, 49]])).await;
    let other = Home::new();
    let replica =
        other.serve(&format!("--replica --firehose http://{} {archive}", primary.grpc[0]));
    replica.wait_for("/finalized/number", 54).await;
    let honest = MockNode::with(&chain, TEST_CHAIN_ID).await;
    assert_eq!(logs(&replica, &chain).await, honest_logs(&chain, &honest).await);
    replica.kill();
    assert_has(other.fail(&format!("backfill --refetch {}", honest.url)), &["on the primary"]);
}

/// The lowest segment has only one neighbour, so it is not summarized again.
#[tokio::test(flavor = "multi_thread")]
async fn a_refetch_withdraws_what_the_archive_derived_from_the_old_block() {
    let Some(chain) = recorded::test_chain(3) else { return };
    let [home, other] = [(); 2].map(|()| Home::new());
    spoiled_from(&home, &chain, "--segment-size 1 --range 22..").await;
    let archive = format!("--archive file://{}", home.path("bucket").display());
    let derived =
        ["summary", "views"].map(|it| home.path(&format!("bucket/chains/default/{it}/latest")));
    let primary = home.serve(&archive);
    primary.wait_for("/archive/published", json!([[22, 54]])).await;
    eventually(async || derived.iter().all(|it| it.exists()).then_some(()).ok_or(primary.log()))
        .await;
    drop(primary);

    let honest = MockNode::with(&chain, TEST_CHAIN_ID).await;
    home.run(&format!("backfill --refetch --range 22.. {}", honest.url));
    let primary = home.serve(&format!("--no-views {archive}"));
    let replica =
        other.serve(&format!("--replica --firehose http://{} {archive}", primary.grpc[0]));
    replica.wait_for("/finalized/number", 54).await;
    assert_eq!(logs(&replica, &chain).await, logs(&primary, &chain).await);
    replica.wait_for("/views/start", 55).await;
}

#[test]
fn extended_firehose_blocks_pass_every_check_that_their_fields_allow() {
    let Some(blocks) = data::real("ethereum/one-block") else { return };
    let home = Home::new();
    home.link("blocks", &blocks);
    home.run("backfill blocks");
    assert_eq!(home.status()["proofs"], Value::Null);
    let held =
        "0 failing. These checks hold: header-hash, receipts-root, transactions-root, uncles-hash";
    assert_has(
        home.run("verify --proofs"),
        &[held, "23 blocks: it lacks a field that the withdrawals-root"],
    );
}
