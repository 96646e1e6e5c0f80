//! Following a real EVM node among bad upstreams, and over sockets.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::anvil::{Indexer, LOGGER, emit, log, start};
use crate::{
    filters::client::quantity,
    harness::{Anvil, Home, assert_has, free_address, relay},
};

/// A provider that gives each block's receipts with something wrong in them.
async fn liar(anvil: &Anvil) -> String {
    let random = Arc::new(Mutex::new(fastrand::Rng::with_seed(2)));
    relay::start(&anvil.url, move |call, node| {
        let lie = random.lock().u8(..3);
        async move {
            let mut reply = node.send(&call).await;
            let receipt = match call["method"].as_str() {
                Some("eth_getBlockReceipts") => reply.pointer_mut("/result/0"),
                Some("eth_getTransactionReceipt") => reply.get_mut("result"),
                _ => None,
            };
            match (receipt.filter(|it| it["logs"][0].is_object()), lie) {
                (Some(receipt), 0) => receipt["logs"] = json!([]),
                (Some(receipt), 1) => receipt["logs"][0]["data"] = json!("0xbad0"),
                (Some(receipt), _) => receipt["status"] = json!("0x0"),
                (None, _) => {}
            }
            reply
        }
    })
    .await
}

/// A provider that is two blocks behind.
async fn laggard(anvil: &Anvil) -> String {
    relay::start(&anvil.url, async |mut call, node| {
        let head =
            node.send(&json!({"jsonrpc": "2.0", "id": 1, "method": "eth_blockNumber"})).await;
        let head = head.get("result").map_or(0, quantity).saturating_sub(2);
        if call["method"] == "eth_getBlockByNumber" {
            match call["params"][0].as_str() {
                Some("latest") => call["params"][0] = json!(format!("{head:#x}")),
                Some(number) if number.starts_with("0x") && quantity(&call["params"][0]) > head => {
                    return json!({"id": call["id"], "result": Value::Null});
                }
                _ => {}
            }
        }
        node.send(&call).await
    })
    .await
}

async fn ends_equal_to_anvil(order: [usize; 4]) {
    let Some(anvil) = start("").await else { return };
    let dead = format!("http://{}", free_address());
    let urls = [dead, liar(&anvil).await, laggard(&anvil).await, anvil.url.clone()];
    let flags = String::from_iter(order.map(|index| format!("--rpc {} ", urls[index])));
    let home = Home::new();
    let mut indexer = Indexer::new();
    emit(&anvil, 1..=6).await;
    let node = home.serve(&format!("{flags} --poll-interval 20ms --no-views"));
    indexer.check(&node, &anvil).await;
    for round in 0..3 {
        anvil.call("anvil_reorg", json!([3, [[log(10 + round), 0], [log(20 + round), 2]]])).await;
        indexer.check(&node, &anvil).await;
        emit(&anvil, 30..=32).await;
        indexer.check(&node, &anvil).await;
    }
    assert!(indexer.undone >= 9);
    let status = node.wait_for("/source/state", "running").await;
    let upstream = |index| &status["upstreams"][order.iter().position(|it| *it == index).unwrap()];
    assert_eq!([&upstream(0)["state"], &upstream(3)["failed_proofs"]], [&json!("down"), &json!(0)]);
    assert_eq!(status["proofs"]["unproven_blocks"], 0);
    node.kill();
    assert_has(home.run("verify --proofs"), &["0 unproven, 0 failing"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_end_equal_to_the_one_honest_upstream_behind_a_dead_a_lying_and_a_lagging_one() {
    ends_equal_to_anvil([0, 1, 2, 3]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn they_do_so_too_if_the_lagging_one_is_preferred() {
    ends_equal_to_anvil([2, 0, 1, 3]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn over_a_websocket_or_ipc_new_heads_wake_the_source_also_after_the_node_restarts() {
    for is_ipc in [false, true] {
        let Some(mut anvil) = start("--ipc anvil.ipc").await else { return };
        let path = anvil.home.path("anvil.ipc").display().to_string();
        let url = if is_ipc { path } else { anvil.url.replace("http:", "ws:") };
        let home = Home::new();
        let mut indexer = Indexer::new();
        emit(&anvil, 1..=3).await;
        // A source that only polled would not see another block in this test.
        let node = home.serve(&format!("--rpc {url} --poll-interval 1h --no-views"));
        indexer.check(&node, &anvil).await;
        emit(&anvil, 4..=6).await;
        indexer.check(&node, &anvil).await;

        anvil.stop();
        node.wait_for("/source/state", "restarting").await;
        anvil.resume().await;
        node.wait_for("/upstreams/0/calls/eth_subscribe", 2).await;
        emit(&anvil, 7..=8).await;
        indexer.check(&node, &anvil).await;
        let other = Home::new();
        assert_has(other.run(&format!("backfill --range 0..9 {url}")), &["Stored 10 blocks"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_from_an_impersonated_account_is_no_lie() {
    let Some(anvil) = start("--auto-impersonate").await else { return };
    emit(&anvil, [1]).await;
    let sent = json!({"from": LOGGER.replace("aa", "bb"), "to": LOGGER, "data": "0x02"});
    anvil.call("anvil_setBalance", json!([sent["from"], "0xffffffffffffffff"])).await;
    anvil.call("eth_sendTransactionSync", json!([sent])).await;
    let home = Home::new();
    Indexer::new().check(&home.serve(&format!("--rpc {}", anvil.url)), &anvil).await;
}
