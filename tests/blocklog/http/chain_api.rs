use serde_json::json;

use super::error;
use crate::harness::{Home, assert_has, data, fire, succeed};

#[tokio::test]
async fn recent_blocks_are_the_canonical_ones_newest_first() {
    let home = Home::new();
    home.write(
        "in",
        fire::INIT.to_owned() + &fire::main(1..=20, 19) + &fire::fork('x', 20..=21, 'm', 19),
    );
    home.run("backfill --chain test --chain-id 77 in");
    let node = home.serve("");

    let entry = |number: u64, hash, parent, finalized| {
        json!({"block_number": number, "hash": hash, "parent_hash": parent, "finalized": finalized,
            "filter_hit": null, "relevant_tx_count": null, "gas_gwei": null, "timestamp_ms": number * 1000})
    };
    let expected = json!([
        entry(21, "x21", "x20", false),
        entry(20, "x20", "m19", false),
        entry(19, "m19", "m18", true)
    ]);
    assert_eq!(node.json("/chain/v1/test/blocks/recent?n=3").await, expected);
    assert_eq!(node.json("/chain/v1/77/blocks/recent?n=3").await, expected);
    assert_eq!(node.json("/chain/v1/77/blocks/recent").await.as_array().unwrap().len(), 10);

    assert_has(error(node.get("/chain/v1/1/blocks/recent").await, 404).await, &["holds test"]);
    for n in ["0", "1001", "-1", "many"] {
        error(node.get(&format!("/chain/v1/77/blocks/recent?n={n}")).await, 400).await;
    }
}

#[tokio::test]
async fn a_real_block_shows_its_base_fee() {
    let Some(file) = data::real(data::ETHEREUM) else { return };
    let home = Home::new();
    succeed(home.command("backfill --range 17686110..17686110").arg(file));
    let block = home.serve("").json("/chain/v1/default/blocks/recent").await[0].take();
    assert_eq!(block["gas_gwei"], 48.160944901);
    assert_eq!(block["timestamp_ms"], 1_689_269_891_000u64);
}
