//! The lists of a chain's headers and of its unproven ranges.

use alloy_primitives::keccak256;
use serde_json::{Value, json};

use super::error;
use crate::harness::{
    Home, assert_has, fire,
    recorded::{self, TEST_CHAIN_ID},
    rpc::MockNode,
};

fn numbers(page: &Value) -> Vec<u64> {
    page["headers"].as_array().unwrap().iter().map(|it| it["number"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn headers_come_newest_first_and_pass_over_a_hole() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=12, 0));
    home.run("backfill --final --range 1..3 in");
    home.run("backfill --final --range 9..12 in");
    let node = home.serve("");

    let page = node.json("/chains/default/headers?limit=5").await;
    assert_eq!((numbers(&page), &page["next"]), (vec![12, 11, 10, 9, 3], &json!(2)));
    let head = json!({
        "number": 12, "hash": "m12", "parent_number": 11, "parent_hash": "m11",
        "timestamp_ms": 12_000, "payload_bytes": 3,
    });
    assert_eq!(page["headers"][0], head);
    let page = node.json("/chains/default/headers?to_block=2").await;
    assert_eq!((numbers(&page), &page["next"]), (vec![2, 1], &Value::Null));

    for (route, part) in [
        ("headers?limit=1001", "from 1 to 1000"),
        ("unproven?limit=0", "from 1 to 10000"),
        ("headers?toBlock=3", "Use to_block"),
    ] {
        assert_has(error(node.get(&format!("/chains/default/{route}")).await, 400).await, &[part]);
    }
    error(node.get("/chains/other/headers").await, 404).await;
}

#[tokio::test]
async fn the_lists_need_a_key_that_reaches_the_chain() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=3, 0));
    home.run("backfill --final --chain own in");
    home.run("backfill --final --chain other in");
    let key = home.run("key create --allow-chain own");
    let node = home.serve("--auth");
    for list in ["headers", "unproven"] {
        error(node.get(&format!("/chains/own/{list}")).await, 401).await;
        for (chain, status) in [("own", 200), ("other", 403)] {
            let request = node.http.get(format!("{}/chains/{chain}/{list}", node.url));
            assert_eq!(request.bearer_auth(key.trim()).send().await.unwrap().status(), status);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn unproven_ranges_hold_only_canonical_blocks() {
    let Some(original) = recorded::test_chain(44) else { return };
    // From block 50 on, the headers have an unknown field, so their hashes cannot be checked.
    let mut forked = original.clone();
    for index in 6..forked.len() {
        forked[index].block["parentHash"] = forked[index - 1].block["hash"].clone();
        forked[index].block["novelty"] = json!("0x1");
        forked[index].set_hash(keccak256([index as u8]).as_slice());
    }
    let mock = MockNode::with(&forked, TEST_CHAIN_ID).await;
    mock.script().finalized = Some(44);
    let home = Home::new();
    let node = home.serve(&format!("--rpc {} --poll-interval 20ms --no-views", mock.url));
    node.wait_for("/head/hash", mock.head()).await;
    for (query, expected) in [
        ("", json!({"ranges": [[50, 54]], "next": null})),
        ("limit=3", json!({"ranges": [[52, 54]], "next": 51})),
        ("limit=3&to_block=51", json!({"ranges": [[50, 51]], "next": null})),
    ] {
        assert_eq!(node.json(&format!("/chains/default/unproven?{query}")).await, expected);
    }

    mock.set(&original);
    node.wait_for("/head/hash", mock.head()).await;
    assert_eq!(node.json("/chains/default/unproven").await["ranges"], json!([]));
}
