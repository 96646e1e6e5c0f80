//! `eth_getLogs`: its rule for topics, its cap, and history that is missing.

use serde_json::{Value, json};

use super::{Client, backfill, request};
use crate::harness::{
    Home, assert_has, evm,
    rpc::{hex, quantity},
};

fn range(from: u64, to: u64) -> Value {
    json!([{"fromBlock": quantity(from), "toBlock": quantity(to)}])
}

#[tokio::test]
async fn a_log_needs_a_topic_in_each_position_that_the_filter_has() {
    let home = Home::new();
    backfill(&home, 1..=25);
    let node = home.serve("");
    let client = Client::of(&node);
    let [seven, three] = [7, 3].map(|id| hex(evm::word(id)));
    let addresses = Vec::from_iter((2..2002).map(|id| hex(evm::address(id))));
    for (filter, count) in [
        (json!({"topics": []}), 50),
        (json!({"topics": null, "address": []}), 50),
        (json!({"topics": [null]}), 50),
        (json!({"topics": [seven, null]}), 25),
        (json!({"topics": [[], [three, null]]}), 25),
        (json!({"topics": [null, [three, seven]]}), 2),
        (json!({"topics": [null, null, null]}), 0),
        (json!({"address": addresses}), 25),
    ] {
        let mut filter = filter;
        filter["fromBlock"] = json!("earliest");
        let logs = client.call("eth_getLogs", json!([filter])).await;
        assert_eq!(logs.as_array().unwrap().len(), count, "{:.200}", filter.to_string());
    }
    for (filter, expected) in [
        (json!({"topics": [null, null, null, null, null]}), "exceed max topics"),
        (json!({"address": vec![&addresses[0]; 20_001]}), "at most 20000"),
        (
            json!({"address": "0x12"}),
            "-32602 invalid argument 0: address: hex string has length 2, want 40",
        ),
        (json!({"fromBlock": "pending"}), "pending logs are not supported"),
        (json!({"fromBlock": "0x1a"}), "-32602 block range extends beyond current head block"),
        (json!({"blockHash": hex(evm::word(99))}), "-32000 unknown block"),
    ] {
        assert_has(client.error("eth_getLogs", json!([filter])).await, &[expected]);
    }
}

#[tokio::test]
async fn too_large_a_result_names_the_largest_range_that_fits() {
    let home = Home::new();
    backfill(&home, 1..=25);
    let node = home.serve("--jsonrpc-max-result 6kB");
    let client = Client::of(&node);
    assert_eq!(
        client.error("eth_getLogs", range(10, 25)).await,
        "-32005 query returned more than 12 results. Try with this block range [0xa, 0xf]."
    );
    let fitting = client.post(request("eth_getLogs", range(10, 15))).await.text().await.unwrap();
    assert!((5000..=6000).contains(&fitting.len()) && fitting.contains("result"), "{fitting}");
    assert_has(client.error("eth_getLogs", range(10, 16)).await, &["[0xa, 0xf]"]);
}

#[tokio::test]
async fn history_that_is_not_stored_is_an_error_and_never_an_empty_list() {
    let home = Home::new();
    backfill(&home, 30..=39);
    backfill(&home, 10..=19);
    let node = home.serve("");
    let client = Client::of(&node);
    let pruned = "4444 pruned history unavailable";
    for (from, to) in [(0, 12), (9, 9), (15, 20), (22, 23), (15, 35), (29, 39)] {
        assert_eq!(client.error("eth_getLogs", range(from, to)).await, pruned, "{from}..{to}");
        assert_eq!(client.error("trace_filter", range(from, to)).await, pruned, "{from}..{to}");
    }
    assert_eq!(client.call("eth_getLogs", range(10, 19)).await.as_array().unwrap().len(), 20);
    for method in
        ["eth_getBlockByNumber", "eth_getBlockReceipts", "trace_block", "debug_getRawBlock"]
    {
        assert_eq!(client.error(method, json!(["0x0"])).await, pruned, "{method}");
    }
    let reply = client.send(request("eth_getBlockByNumber", json!(["0x14"]))).await;
    assert_has(reply["error"]["data"].as_str().unwrap(), &["blocks 20..29 are not stored"]);
    assert_eq!(client.call("eth_getBlockByNumber", json!(["earliest"])).await["number"], "0xa");
    assert!(client.call("eth_getBlockByNumber", json!(["0x28"])).await.is_null());
}
