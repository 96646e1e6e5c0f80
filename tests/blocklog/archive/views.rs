//! A new replica takes the state of its views from the archive's copy.

use serde_json::{Value, json};

use super::Bucket;
use crate::{
    harness::{Home, Node, assert_has, eventually, evm},
    views::{everything, replay},
};

/// All that the views say, apart from their history.
async fn state(node: &Node) -> Value {
    node.wait_for_views(evm::hash(0, 206)).await;
    let mut all = everything(node).await;
    for protocol in all["protocols"].as_array_mut().unwrap() {
        protocol["history"].take();
    }
    json!([all["protocols"], all["scope"]])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_starts_from_the_primarys_state_and_replays_history_only_if_asked() {
    let [home, copied, bare] = [(); 3].map(|()| Home::new());
    let lines: String = (1..=206).map(|n| replay::line(n, [0, 0], n.saturating_sub(4))).collect();
    home.write("in", evm::INIT.to_owned() + &lines);
    home.run("backfill --segment-size 10 in");
    let bucket = Bucket::within(&home);
    let primary = bucket.serve(&home, "");
    primary.wait_for("/archive/published", json!([[1, 199]])).await;
    let copy = home.path("bucket/chains/default/views/latest");
    eventually(async || copy.exists().then_some(()).ok_or(primary.log())).await;
    let expected = state(&primary).await;

    let replica = bucket.replica(&copied, &primary, "");
    replica.wait_for_views(evm::hash(0, 206)).await;
    let few = replica.metric("archive_fetched_bytes_total").await;
    assert_eq!(state(&replica).await, expected);
    let views = replica.wait_for_views(evm::hash(0, 206)).await["views"].take();
    assert!(views["start"] == 1 && views["history_start"].as_u64() > Some(200), "{views}");
    drop(replica);
    let replica = bucket.replica(&copied, &primary, "--replay-views");
    replica.wait_for("/views/history_start", 1).await;
    replica.wait_for_views(evm::hash(0, 206)).await;
    let many = replica.metric("archive_fetched_bytes_total").await;
    assert_eq!(everything(&replica).await, everything(&primary).await);
    assert!(10 * few < many, "{few} and {many}");

    // With no copy, a replica says what it lacks, and takes one that comes later.
    let whole = std::fs::read(&copy).unwrap();
    std::fs::write(&copy, "damaged").unwrap();
    let replica = bucket.replica(&bare, &primary, "");
    assert_eq!(replica.wait_for_views(evm::hash(0, 206)).await["views"]["start"], 200);
    assert_has(replica.log(), &["only the blocks from 200", "--replay-views"]);
    std::fs::write(&copy, whole).unwrap();
    replica.wait_for("/views/start", 1).await;
    assert_eq!(state(&replica).await, expected);
}
