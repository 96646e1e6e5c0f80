//! The specification's cases, and real blocks of many chains.

use std::{collections::BTreeSet, fs};

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{Client, assert_same, differences, request};
use crate::{
    filters::client::quantity,
    harness::{
        Home, assert_has, data,
        recorded::{self, Entry, TEST_CHAIN_ID},
        rpc::MockNode,
    },
};

#[tokio::test(flavor = "multi_thread")]
async fn the_cases_of_execution_apis_pass_exactly_and_another_node_can_follow_with_every_proof() {
    let Some(chain) = recorded::test_chain(0) else { return };
    let home = Home::new();
    home.run(&format!(
        "backfill --segment-size 10 {}",
        MockNode::with(&chain, TEST_CHAIN_ID).await.url
    ));
    let node = home.serve("--no-views");
    let client = Client::of(&node);

    let mut count = 0;
    for folder in fs::read_dir(data::real("execution-apis/cases").unwrap()).unwrap() {
        for file in fs::read_dir(folder.unwrap().path()).unwrap().map(|it| it.unwrap().path()) {
            let text = fs::read_to_string(&file).unwrap();
            let line = |mark| text.lines().find_map(|line| line.strip_prefix(mark)).unwrap();
            let expected: Value = serde_json::from_str(line("<< ")).unwrap();
            let reply = client.send(line(">> ")).await;
            match expected.get("error") {
                Some(error) => {
                    assert_eq!(reply["error"]["code"], error["code"], "{file:?}: {reply}")
                }
                None => assert!(
                    reply == expected,
                    "{file:?}: {:#?}",
                    differences(&reply, &expected, "")
                ),
            }
            count += 1;
        }
    }
    assert_eq!(count, 69);

    let with_uncles = chain.iter().filter(|entry| !entry.uncles.is_empty());
    assert!(with_uncles.clone().count() > 0);
    for entry in with_uncles {
        let [number, hash] = ["number", "hash"].map(|name| &entry.block[name]);
        let count = client.call("eth_getUncleCountByBlockHash", json!([hash])).await;
        assert_eq!(quantity(&count), entry.uncles.len() as u64);
        let uncle = client.call("eth_getUncleByBlockNumberAndIndex", json!([number, "0x0"])).await;
        assert_eq!(uncle["hash"], entry.block["uncles"][0]);
        assert!(
            client.call("eth_getUncleByBlockHashAndIndex", json!([hash, count])).await.is_null()
        );
    }

    // Block 2 alone has 21 MB of logs.
    let range = |from: &str, to: &str| json!([{"fromBlock": from, "toBlock": to}]);
    assert_has(client.error("eth_getLogs", range("0x0", "0x4")).await, &["range [0x0, 0x1]."]);
    assert_has(client.error("eth_getLogs", range("0x2", "0x4")).await, &["range [0x2, 0x2]."]);
    let logs = client.post(request("eth_getLogs", range("0x2", "0x2"))).await;
    assert!(logs.content_length().unwrap() > 20_000_000);

    let copy = Home::new();
    let follower = copy
        .serve(&format!("--no-views --from-block 3 --rpc {}", client.url.replace("http", "ws")));
    let status = follower.wait_for("/finalized/number", 54).await;
    assert_eq!(status["proofs"], node.json("/status").await["chains"][0]["proofs"]);
    assert_eq!(
        (
            status["proofs"]["checks"].as_array().unwrap().len(),
            &status["proofs"]["unproven_blocks"]
        ),
        (5, &json!(0))
    );
    drop((follower, node));
    assert!(copy.blocks("") == home.blocks("--range 3.."));
}

/// Serves one recorded block, and lists how the answers differ from the recording.
async fn served(name: String, mut entry: Entry, chain_id: u64) -> BTreeSet<String> {
    let home = Home::new();
    let mock = MockNode::with(std::slice::from_ref(&entry), chain_id).await;
    let number = entry.number();
    let node = home.serve(&format!("--no-views --from-block {number} --rpc {}", mock.url));
    node.wait_for("/head/number", number).await;
    let client = Client::of(&node);
    let hash = entry.block["hash"].clone();

    // One node gives a block's two receipts in the wrong order.
    let receipts = entry.receipts.as_array_mut().unwrap();
    if name == "cronos-68216" {
        receipts.reverse();
    }
    let logs =
        Value::from_iter(receipts.iter().flat_map(|it| it["logs"].as_array().unwrap().clone()));
    let mut asked = vec![
        ("eth_getBlockByHash", json!([hash, true]), entry.block.clone()),
        ("eth_getBlockReceipts", json!([entry.block["number"]]), json!(receipts)),
        ("eth_getLogs", json!([{"blockHash": hash}]), logs),
    ];
    if let Some(receipt) = receipts.last() {
        let all = entry.block["transactions"].as_array().unwrap();
        let own = all.iter().find(|it| it["hash"] == receipt["transactionHash"]).unwrap();
        asked.push(("eth_getTransactionByHash", json!([own["hash"]]), own.clone()));
        asked.push((
            "eth_getTransactionByBlockHashAndIndex",
            json!([hash, own["transactionIndex"]]),
            own.clone(),
        ));
        asked.push(("eth_getTransactionReceipt", json!([own["hash"]]), receipt.clone()));
    }
    let mut found = BTreeSet::new();
    for (method, params, expected) in asked {
        for difference in differences(&client.call(method, params).await, &expected, "") {
            found.insert(format!("{name}: {}", difference.rsplit('/').next().unwrap()));
        }
    }
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn recorded_blocks_of_real_chains_come_back_field_for_field() {
    let (Some(folder), Some(mainnet)) = (data::real("evm-chains"), recorded::mainnet()) else {
        return;
    };
    let mut all = Vec::from_iter(mainnet.map(|entry| (entry.number().to_string(), entry, 1)));
    for path in fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()) {
        let mut given: Value = serde_json::from_slice(&recorded::read(&path)).unwrap();
        let name = path.file_name().unwrap().to_str().unwrap().trim_end_matches(".json.zst");
        let entry = serde_json::from_value(given["blocks"][0].take()).unwrap();
        all.push((name.to_owned(), entry, quantity(&given["chain_id"])));
    }
    assert!(all.len() > 25);
    let each =
        stream::iter(all).map(|(name, entry, id)| served(name, entry, id)).buffer_unordered(8);
    let found = each.collect::<Vec<_>>().await.into_iter().flatten().collect::<BTreeSet<_>>();

    // A stub of a receipt is completed from its transaction, and a log's index is never repeated.
    let stubs = ["stable-14692806", "stable-testnet-61696562"].into_iter().flat_map(|name| {
        ["blockNumber", "contractAddress", "from", "to", "type"]
            .map(|it| format!("{name}: {it} is added"))
    });
    let renumbered = r#"stable-testnet-42767022: logIndex is "0x4", not "0x0""#.to_owned();
    assert_eq!(found, stubs.chain([renumbered]).collect());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_logs_own_fields_are_served_although_its_row_lacks_them() {
    let mock = MockNode::start(0, Some(0)).await;
    mock.script().blocks[0].1[0]["logs"][0]["l1BatchNumber"] = json!("0x5");
    let home = Home::new();
    home.run(&format!("backfill {}", mock.url));
    let node = home.serve("");
    let logs = Client::of(&node).call("eth_getLogs", json!([{}])).await;
    assert_eq!(logs[0]["l1BatchNumber"], "0x5");
    assert_same(
        &logs,
        &Client::of(&node).call("eth_getBlockReceipts", json!(["latest"])).await[0]["logs"],
        "",
    );
}

#[tokio::test]
async fn malformed_requests_and_batches_get_geths_errors() {
    let home = Home::new();
    super::backfill(&home, 1..=3);
    let node = home.serve("");
    let client = Client::of(&node);
    let code = async |body: &str| client.send(body).await["error"]["code"].take();
    for (body, expected) in [
        ("{", -32700),
        ("[]", -32600),
        ("7", -32600),
        (r#"{"id":{},"method":"eth_chainId"}"#, -32600),
        (r#"{"id":1,"method":"eth_getBlockByNumber","params":{}}"#, -32602),
        (r#"{"id":1,"method":"eth_getBlockByNumber","params":[]}"#, -32602),
        (r#"{"id":1,"method":"eth_getBlockByHash","params":["0x12"]}"#, -32602),
        (r#"{"id":1,"method":"eth_subscribe","params":["newHeads"]}"#, -32601),
    ] {
        assert_eq!(code(body).await, expected, "{body}");
    }
    for (filter, cause) in [
        (json!({"topics": [[null, 0]]}), "expected a string"),
        (json!({"topics": [vec![Value::Null; 20_001]]}), "at most 20000"),
        (json!({"more": vec![0; 50_001]}), "over 50000 values"),
        (json!({"fromBlock": format!("0x{}", "0".repeat(65))}), "> 64 bits"),
    ] {
        assert_has(client.error("eth_newFilter", json!([filter])).await, &["-32602", cause]);
    }
    assert_eq!(
        client.error("eth_mine", json!([])).await,
        "-32601 the method eth_mine does not exist/is not available"
    );

    let batch = r#"[{"id":"a\"","method":"net_version"}, {"method":"eth_chainId"}, 5,
        {"id":18446744073709551616,"method":"eth_blockNumber","params":null}]"#;
    assert_eq!(
        client.post(batch).await.text().await.unwrap(),
        r#"[{"jsonrpc":"2.0","id":"a\"","result":"7"},{"jsonrpc":"2.0","id":null,"error":{"code":-32600,"message":"invalid request"}},{"jsonrpc":"2.0","id":18446744073709551616,"result":"0x3"}]"#
    );
    assert_eq!(client.post(r#"[{"method":"eth_chainId"}]"#).await.text().await.unwrap(), "");

    let many = |count| {
        Value::from_iter(
            (0..count)
                .map(|id| json!({"id": id, "method": "eth_getBlockByNumber", "params": ["0x2"]})),
        )
    };
    let replies = client.send(many(1000)).await;
    assert_eq!(
        (&replies[999]["id"], &replies[999]["result"]["number"]),
        (&json!(999), &json!("0x2"))
    );
    assert_has(client.send(many(1001)).await.to_string(), &["batch too large", "1000 calls"]);
    assert_eq!(client.post(" ".repeat(6 << 20)).await.status(), 413);

    for (path, status) in
        [("/rpc/default", 200), ("/rpc/7/", 200), ("/rpc/other", 404), ("/rpcs", 404)]
    {
        let response =
            Client::at(format!("{}{path}", node.url)).post(request("eth_chainId", json!([]))).await;
        assert_eq!(response.status(), status, "{path}");
    }
    assert_has(node.get("/rpc").await.text().await.unwrap(), &["POST a call"]);
}
