use serde_json::json;

use super::error;
use crate::{
    dna::Client,
    harness::{Home, Node, assert_has, eventually, fire},
};

async fn metrics(node: &Node) -> String {
    node.get("/metrics").await.text().await.unwrap()
}

#[tokio::test]
async fn unknown_positions_are_null() {
    let home = Home::new();
    let node = home.serve("--stdin");
    let chain = node.wait_for("/source/state", "running").await;
    for field in ["chain_id", "payload_type", "first", "finalized", "head"] {
        assert_eq!(chain.get(field), Some(&json!(null)), "{field}");
    }
    assert!(!metrics(&node).await.contains("blocklog_head_block{"));
}

#[tokio::test]
async fn metrics_follow_the_chain_and_its_clients() {
    let home = Home::new();
    let mut node = home.serve("--stdin --chain eth");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=4, 2) + &fire::fork('x', 4..=5, 'm', 2));
    node.close_input();
    node.wait_for("/source/state", "ended").await;
    let client = Client::follow(&node).await;

    assert_has(
        metrics(&node).await,
        &[
            "\nblocklog_head_block{chain=\"eth\"} 5\n",
            "\nblocklog_finalized_block{chain=\"eth\"} 2\n",
            "\nblocklog_finality_lag_blocks{chain=\"eth\"} 3\n",
            "\nblocklog_head_lag_seconds{chain=\"eth\"} ",
            "\nblocklog_reorgs_total{chain=\"eth\"} 1\n",
            "\nblocklog_ingested_blocks_total{chain=\"eth\"} 6\n",
            "\nblocklog_source_up{chain=\"eth\"} 0\n",
            "\nblocklog_clients{protocol=\"dna\"} 1\n",
            "\nblocklog_rocksdb_stall_seconds_total 0\n",
        ],
    );
    drop(client);
    eventually(async || {
        let text = metrics(&node).await;
        text.contains("blocklog_clients{protocol=\"dna\"} 0").then_some(()).ok_or(text)
    })
    .await;
}

#[tokio::test]
async fn errors_are_json() {
    let home = Home::new();
    let node = home.serve("");
    error(node.get("/nowhere").await, 404).await;
    error(node.http.post(format!("{}/status", node.url)).send().await.unwrap(), 405).await;
    error(node.get("/chain/v1/%ff/blocks/recent").await, 400).await;
}
