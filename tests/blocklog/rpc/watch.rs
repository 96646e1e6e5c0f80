//! Filters and subscriptions.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Client, Socket, backfill, lines, request};
use crate::harness::{Home, assert_has, evm, rpc::hex};

/// Describes a log by its block, with a minus if it was removed.
fn short(log: &Value) -> String {
    let is_on = |branch| (0..20).any(|number| log["blockHash"] == hex(evm::hash(branch, number)));
    let sign = if log["removed"] == true { "-" } else { "" };
    format!(
        "{sign}{}{}",
        if is_on(0) { 'a' } else { 'b' },
        &log["blockNumber"].as_str().unwrap()[2..]
    )
}

#[tokio::test]
async fn a_reorg_takes_logs_back_from_the_oldest_orphan_on_and_then_gives_the_new_ones() {
    let home = Home::new();
    backfill(&home, 1..=3);
    let mut node = home.serve("--stdin");
    let client = Client::of(&node);
    let filter = json!({"address": hex(evm::address(2))});
    let polled = client.call("eth_newFilter", json!([filter])).await;
    let idle = client.call("eth_newFilter", json!([filter])).await;
    let bounded =
        client.call("eth_newFilter", json!([{"fromBlock": "0x2", "toBlock": "0x4"}])).await;
    let blocks = client.call("eth_newBlockFilter", json!([])).await;
    let mut logs = Socket::subscribe(&client.url, json!(["logs", filter])).await;
    let mut heads = Socket::subscribe(&client.url, json!(["newHeads"])).await;
    let changes = async |id: &Value| {
        let all = client.call("eth_getFilterChanges", json!([id])).await;
        Vec::from_iter(all.as_array().unwrap().iter().map(short))
    };

    node.feed(evm::INIT);
    for (lines, head, expected) in [
        (lines(0, 4..=6, 0, 3), 6, &["a4", "a5", "a6"][..]),
        (lines(1, 5..=7, 0, 3), 7, &["-a5", "-a6", "b5", "b6", "b7"]),
    ] {
        node.feed(lines);
        node.wait_for("/head/number", head).await;
        assert_eq!(changes(&polled).await, expected);
        for step in expected {
            assert_eq!(short(&logs.notified().await), *step);
            if !step.starts_with('-') {
                assert_eq!(heads.notified().await["number"], format!("0x{}", &step[1..]));
            }
        }
    }
    assert!(changes(&polled).await.is_empty());
    assert_eq!(changes(&idle).await, ["a4", "b5", "b6", "b7"]);
    assert_eq!(changes(&bounded).await, ["a4", "a4"]);
    assert_eq!(
        client.call("eth_getFilterLogs", json!([bounded])).await.as_array().unwrap().len(),
        6
    );
    assert_eq!(client.call("eth_getFilterChanges", json!([blocks])).await[3], hex(evm::hash(1, 7)));
    for expected in [true, false] {
        assert_eq!(client.call("eth_uninstallFilter", json!([polled])).await, expected);
    }
    assert_eq!(
        client.error("eth_getFilterChanges", json!([polled])).await,
        "-32000 filter not found"
    );

    let mut socket = Socket::open(&client.url).await;
    let id = socket.send(request("eth_subscribe", json!(["logs"]))).await["result"].take();
    assert_eq!(socket.send(request("eth_unsubscribe", json!([id]))).await["result"], true);
    node.feed(lines(1, 8..=8, 1, 3));
    assert_eq!(heads.notified().await["parentHash"], hex(evm::hash(1, 7)));
    assert_eq!(
        socket.send(json!([request("eth_blockNumber", json!([]))])).await[0]["result"],
        "0x8"
    );
}

#[tokio::test]
async fn filters_and_subscriptions_are_bounded_and_an_idle_filter_gives_its_room_back() {
    let home = Home::new();
    backfill(&home, 1..=3);
    let node = home.serve("");
    let mut socket = Socket::open(&Client::of(&node).url).await;
    let subscribe = json!(vec![request("eth_subscribe", json!(["newHeads"])); 600]);
    assert!(socket.send(subscribe.clone()).await[599]["result"].is_string());
    assert_has(socket.send(subscribe).await.to_string(), &["at most 1024 subscriptions"]);
    let create = json!(vec![request("eth_newBlockFilter", json!([])); 1000]);
    for _ in 0..18 {
        assert!(Client::of(&node).send(&create).await[999]["result"].is_string());
    }
    assert_has(Client::of(&node).send(&create).await.to_string(), &["no room for more filters"]);
    drop(node);

    let node = home.serve("--jsonrpc-filter-timeout 1ms");
    let client = Client::of(&node);
    let id = client.call("eth_newBlockFilter", json!([])).await;
    tokio::time::sleep(Duration::from_millis(2)).await;
    assert_eq!(client.error("eth_getFilterChanges", json!([id])).await, "-32000 filter not found");
    for _ in 0..21 {
        assert!(client.send(&create).await[999]["result"].is_string());
    }
}
