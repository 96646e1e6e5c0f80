//! Calls that go to an upstream.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::{Client, backfill, request};
use crate::harness::{
    Home, assert_has, eventually, evm, free_address, relay,
    rpc::{MockNode, Reply, hex},
};

async fn upstream() -> MockNode {
    let mock = MockNode::start(30, Some(20)).await;
    mock.fail(|method, given| match (method, given["data"].as_str()) {
        ("eth_call", Some("0xbad")) => {
            Some(Reply::Error(-32000, "no state at /PRIVATEKEY".to_owned()))
        }
        ("eth_call" | "eth_sendRawTransaction", _) => Some(Reply::Result(json!("0x01"))),
        ("eth_getLogs", _) if given["fromBlock"] == "0x1" => Some(Reply::Result(Value::Null)),
        ("eth_getLogs", _) if given["fromBlock"] == "0x3" => {
            Some(Reply::Error(-32601, "no".into()))
        }
        ("eth_getLogs", _) => Some(Reply::Result(json!([given]))),
        _ => None,
    });
    mock
}

#[tokio::test(flavor = "multi_thread")]
async fn only_answers_that_cannot_change_are_cached_and_only_listed_methods_pass() {
    let mock = upstream().await;
    let home = Home::new();
    let node = home.serve(&format!(
        "--no-views --rpc http://{} --rpc {}/PRIVATEKEY",
        free_address(),
        mock.url
    ));
    node.wait_for("/head/number", 30).await;
    node.wait_for("/finalized/number", 20).await;
    let client = Client::of(&node);
    let hash = hex(evm::hash(0, 25));
    for (block, calls) in [
        (json!("0x14"), 1),
        (json!({"blockHash": hash}), 1),
        (json!("0x15"), 2),
        (json!("latest"), 2),
        (json!("finalized"), 2),
        (json!({"blockHash": hash, "requireCanonical": true}), 2),
    ] {
        let before = mock.count("eth_call");
        for _ in 0..2 {
            assert_eq!(client.call("eth_call", json!([{"data": "0x"}, block])).await, "0x01");
        }
        assert_eq!(mock.count("eth_call") - before, calls, "{block}");
    }
    assert_eq!(
        client.error("eth_call", json!([{"data": "0xbad"}, "0x1"])).await,
        "-32000 no state at /…"
    );

    for method in [
        "admin_peers",
        "personal_sign",
        "anvil_mine",
        "eth_sendTransaction",
        "eth_sign",
        "debug_setHead",
        "eth_sendRawTransaction",
    ] {
        assert_has(client.error(method, json!(["0x"])).await, &["-32601"]);
        assert_eq!(mock.count(method), 0);
    }
    let script = json!([hash, {"tracer": "{result: function() {}}"}]);
    assert_has(client.error("debug_traceBlockByHash", script).await, &["only callTracer"]);
    assert_eq!(mock.count("debug_traceBlockByHash"), 0);
    drop(node);

    let node = home.serve(&format!("--jsonrpc-allow-send --jsonrpc-upstream {}", mock.url));
    assert_eq!(Client::of(&node).call("eth_sendRawTransaction", json!(["0x02"])).await, "0x01");
}

#[tokio::test(flavor = "multi_thread")]
async fn missing_history_is_proxied_but_the_store_decides_wherever_it_has_blocks() {
    let mock = upstream().await;
    let home = Home::new();
    backfill(&home, 10..=15);
    let node = home.serve(&format!("--jsonrpc-upstream {}", mock.url));
    let client = Client::of(&node);
    assert_eq!(client.call("eth_getBlockByNumber", json!(["0x0", false])).await["number"], "0x0");
    let asked = client.call("eth_getLogs", json!([{"fromBlock": "0x2"}])).await;
    let own = client.call("eth_getLogs", json!([{"fromBlock": "0xa"}])).await;
    assert_eq!(asked[0], json!({"fromBlock": "0x2", "toBlock": "0x9"}));
    assert_eq!(asked.as_array().unwrap()[1..], own.as_array().unwrap()[..]);
    assert_eq!(own[0]["blockNumber"], "0xa");
    for from in ["0x1", "0x3"] {
        assert_has(client.error("eth_getLogs", json!([{"fromBlock": from}])).await, &["4444"]);
    }
    let [old, ahead] = [5, 25].map(|number| json!([{"blockHash": hex(evm::hash(0, number))}]));
    assert_eq!(client.call("eth_getLogs", old.clone()).await, old);
    assert_has(client.error("eth_getLogs", ahead).await, &["unknown block"]);
    for (number, expected) in [(5, json!("0x5")), (25, Value::Null)] {
        let block =
            client.call("eth_getBlockByHash", json!([hex(evm::hash(0, number)), false])).await;
        assert_eq!(block["number"], expected);
    }

    mock.script().chain_id = 8;
    drop(node);
    let node = home.serve(&format!("--jsonrpc-upstream {}", mock.url));
    assert_has(
        Client::of(&node).error("eth_call", json!([{}])).await,
        &["-32603", "chain id 8, and not on 7"],
    );
    drop(node);
    let node = home.serve("");
    assert_has(
        Client::of(&node).error("eth_call", json!([{}])).await,
        &["chain default has no upstream"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn equal_calls_in_flight_are_merged_and_a_revert_keeps_its_data() {
    let gate = Arc::new(Semaphore::new(0));
    let revert =
        json!({"code": 3, "message": "execution reverted: rate limit", "data": "0x08c379a0"});
    let (waiting, error) = (gate.clone(), revert.clone());
    let mock = upstream().await;
    let url = relay::start(&mock.url, move |call, node| {
        let (waiting, error) = (waiting.clone(), error.clone());
        async move {
            if call["method"] != "eth_call" {
                return node.send(&call).await;
            }
            drop(waiting.acquire().await);
            json!({"id": call["id"], "error": error})
        }
    });
    let home = Home::new();
    backfill(&home, 1..=3);
    let node = home.serve(&format!("--jsonrpc-upstream {}", url.await));
    let client = Client::of(&node);
    let sent = async |method: &str| {
        node.json("/status").await["chains"][0]["upstreams"][0]["calls"][method].clone()
    };

    // The calls of a batch start in order, so all have once the last has reached the upstream.
    let mut batch = vec![request("eth_call", json!([{}, "latest"])); 8];
    batch.push(request("eth_gasPrice", json!([])));
    let release = async {
        eventually(async || sent("eth_gasPrice").await.as_u64().ok_or("not yet".to_owned())).await;
        gate.add_permits(100);
    };
    let (replies, ()) = tokio::join!(client.send(json!(batch)), release);
    assert!((0..8).all(|index| replies[index]["error"] == revert), "{replies:?}");
    assert!(sent("eth_call").await.as_u64().unwrap() <= 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_whose_clients_have_gone_is_not_sent() {
    let mock = upstream().await;
    let home = Home::new();
    backfill(&home, 1..=3);
    let node = home.serve(&format!("--rpc-max-rate 1 --jsonrpc-upstream {}", mock.url));
    let client = Client::of(&node);
    let call = |index: u64| json!([{"data": format!("0x{index:02x}")}, "latest"]);
    let batch = Value::from_iter((0..16).map(|index| request("eth_call", call(index))));
    let first =
        eventually(async || (mock.count("eth_call") > 0).then_some(()).ok_or(String::new()));
    tokio::select! {
        replies = client.send(batch) => panic!("{replies}"),
        () = first => {}
    }
    assert_eq!(client.call("eth_call", call(99)).await, "0x01");
    assert!(mock.count("eth_call") < 17);
}
