//! Answers from the extended payloads of real mainnet blocks.

use serde_json::{Value, json};

use super::Client;
use crate::harness::{
    Home, assert_has, data,
    recorded::{self, bytes},
};

const BLOCK: &str = "0x10dde5e";
const USDC: &str = "0xa0b86991c6218b36c1d19d4a2e9eb0ce3606eb48";

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// Lists a call tree depth first, each call with its parent.
fn flatten<'a>(call: &'a Value, parent: &'a Value, all: &mut Vec<[&'a Value; 2]>) {
    all.push([call, parent]);
    items(&call["calls"]).iter().for_each(|child| flatten(child, call, all));
}

#[tokio::test]
async fn extended_blocks_give_what_their_hashes_commit_to_and_both_forms_of_trace() {
    let Some(path) = data::real(data::ETHEREUM) else { return };
    let home = Home::new();
    home.link("in.fire.zst", &path);
    home.run("backfill --chain-id 1 --final --range 17686110..17686111 in.fire.zst");
    let node = home.serve("--no-views");
    let client = Client::of(&node);

    // The test's own encoder must arrive at each hash from the JSON alone.
    let block = client.call("eth_getBlockByNumber", json!([BLOCK, true])).await;
    let header = recorded::list(recorded::header_fields(&block));
    assert_eq!(alloy_primitives::keccak256(header)[..], bytes(&block["hash"]));
    let transactions = items(&block["transactions"]);
    for transaction in transactions {
        assert_eq!(
            alloy_primitives::keccak256(recorded::transaction(transaction))[..],
            bytes(&transaction["hash"])
        );
    }
    assert!(block.get("withdrawals").is_none(), "this tracer did not record them");
    assert_has(
        client.error("debug_getRawBlock", json!([BLOCK])).await,
        &["does not give its encoding"],
    );
    assert_eq!(
        items(&client.call("debug_getRawReceipts", json!([BLOCK])).await).len(),
        transactions.len()
    );

    let options = json!({"tracer": "callTracer", "tracerConfig": {"withLog": true}});
    let trees = client.call("debug_traceBlockByNumber", json!([BLOCK, options])).await;
    let receipts = client.call("eth_getBlockReceipts", json!([BLOCK])).await;
    let flat = client.call("trace_block", json!([BLOCK])).await;
    assert_eq!(items(&trees).len(), transactions.len());
    let mut delegated = 0;
    for ((tree, transaction), receipt) in
        items(&trees).iter().zip(transactions).zip(items(&receipts))
    {
        let root = &tree["result"];
        assert_eq!(tree["txHash"], transaction["hash"]);
        for name in ["from", "gas", "input", "value"] {
            assert_eq!(root[name], transaction[name], "{name}");
        }
        assert_eq!(root["gasUsed"], receipt["gasUsed"]);
        assert_eq!(root["error"].is_null(), receipt["status"] == "0x1");
        let mut calls = Vec::new();
        flatten(root, root, &mut calls);
        let logs: usize = calls.iter().map(|[call, _]| items(&call["logs"]).len()).sum();
        assert_eq!(logs, items(&receipt["logs"]).len());
        for [call, parent] in calls.iter().skip(1) {
            let is_delegated = parent["type"] == "DELEGATECALL";
            assert_eq!(call["from"], parent[if is_delegated { "from" } else { "to" }]);
            delegated += usize::from(is_delegated);
        }

        let is_precompile =
            |to: &Value| bytes(to).starts_with(&[0; 19]) && (1..=9).contains(&bytes(to)[19]);
        let expected = calls.iter().map(|[call, _]| &call["to"]).filter(|to| !is_precompile(to));
        let own = items(&flat).iter().filter(|it| it["transactionHash"] == transaction["hash"]);
        let target = |it: &Value| {
            let all =
                [&it["action"]["to"], &it["action"]["refundAddress"], &it["result"]["address"]];
            all.into_iter().find(|it| it.is_string()).cloned().unwrap_or_default()
        };
        assert!(own.map(target).eq(expected.cloned()), "{}", transaction["hash"]);
    }
    assert!(delegated > 10);

    let hash = &transactions[3]["hash"];
    assert_eq!(
        client.call("debug_traceTransaction", json!([hash, options])).await,
        trees[3]["result"]
    );
    let own = items(&flat).iter().filter(|it| it["transactionHash"] == *hash);
    assert!(own.eq(items(&client.call("trace_transaction", json!([hash])).await)));
    let to_usdc = Vec::from_iter(items(&flat).iter().filter(|it| it["action"]["to"] == USDC));
    let filter = json!([{"fromBlock": BLOCK, "toAddress": [USDC], "after": 2, "count": 5}]);
    assert_eq!(client.call("trace_filter", filter).await, json!(to_usdc[2..7]));
}
