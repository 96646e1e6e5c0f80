//! The summary lets a filter pass over segments, in the store and in the archive, and changes no answer.

use serde_json::{Value, json};

use super::{Bucket, objects};
use crate::{
    filters::client::{dna_blocks, quantity},
    harness::{Home, Node, assert_has, eventually, evm},
    rpc::Client,
};

const SEGMENT: u64 = 2;
const LAST: u64 = 1203;

/// Each block has a contract of its own. Contract 0 has a log in these, too.
fn lines(numbers: impl Iterator<Item = u64>, rare: &[u64]) -> String {
    let line = |number| {
        let logs = [number, 0].into_iter().take(1 + usize::from(rare.contains(&number)));
        let logs = logs.map(|emitter| evm::log(emitter, &[1])).collect();
        evm::line(&evm::block(number, [0, 0], vec![evm::transaction(logs)]), number)
    };
    evm::INIT.to_owned() + &numbers.map(line).collect::<String>()
}

async fn found(node: &Node) -> Vec<u64> {
    let filter =
        json!({"fromBlock": "earliest", "address": const_hex::encode_prefixed(evm::address(0))});
    let logs = Client::of(node).call("eth_getLogs", json!([filter])).await;
    let numbers = Vec::from_iter(
        logs.as_array().unwrap().iter().map(|log: &Value| quantity(&log["blockNumber"])),
    );
    let entry = evm::log_filter(Some(&evm::address(0)), &[&evm::word(1)[..]]);
    let blocks = dna_blocks(node, &evm::only_logs(vec![entry])).await;
    let streamed = blocks
        .into_iter()
        .filter(|it| !it.logs.is_empty())
        .map(|it| it.header.unwrap().block_number);
    assert_eq!(Vec::from_iter(streamed), numbers);
    numbers
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_passes_over_archived_segments_without_asking_for_each() {
    let [home, second, third] = [(); 3].map(|()| Home::new());
    let rare = [77, 900];
    home.write("in", lines(1..=LAST, &rare));
    home.run(&format!("backfill --segment-size {SEGMENT} in"));
    let bucket = Bucket::within(&home);
    let primary = bucket.serve(&home, "--no-views");
    primary.wait_for("/archive/published", json!([[1, LAST]])).await;
    let list = home.path("bucket/chains/default/summary/latest");
    eventually(async || list.exists().then_some(()).ok_or(primary.log())).await;
    assert_eq!(found(&primary).await, rare);

    let requests = async |home: &Home| {
        let replica = bucket.replica(home, &primary, "--no-views");
        replica.wait_for("/head/number", LAST).await;
        let before = replica.metric("archive_requests_total").await;
        assert_eq!(found(&replica).await, rare);
        replica.metric("archive_requests_total").await - before
    };
    let with_summary = requests(&second).await;
    // Damage costs time, and nothing else.
    for path in objects(&home, "summary").into_iter().filter(|path| *path != list) {
        std::fs::write(path, "damaged").unwrap();
    }
    let without = requests(&third).await;
    assert!(with_summary < 150 && without > LAST / SEGMENT, "{with_summary} and {without}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_summary_follows_rewinds_retention_and_backfills_below() {
    let home = Home::new();
    home.write("in", lines(201..=500, &[250, 480]));
    home.run(&format!("backfill --segment-size {SEGMENT} in"));
    assert_eq!(found(&home.serve("--no-views")).await, [250, 480]);

    home.write("in", lines(1..=200, &[1, 200]));
    home.run("backfill in");
    home.run("compact --keep-blocks 490");
    assert_eq!(found(&home.serve("--no-views")).await, [200, 250, 480]);

    // The same hashes come back with other payloads.
    home.run("compact --keep-blocks 100");
    home.write("in", lines(1..=400, &[5, 333]));
    home.run("backfill in");
    assert_eq!(found(&home.serve("--no-views")).await, [5, 333, 480]);
    home.run("rewind --to 450 --yes");
    assert_eq!(found(&home.serve("--no-views")).await, [5, 333]);
    assert_has(home.run("verify"), &["sound"]);
}

/// Backfills 1 to 199, serves them until all are archived, and returns the node.
async fn archived(home: &Home, bucket: &Bucket, rare: &[u64]) -> Node {
    home.write("in", lines(1..=199, rare));
    home.run(&format!("backfill --segment-size {SEGMENT} in"));
    let primary = bucket.serve(home, "--no-views");
    primary.wait_for("/archive/published", json!([[1, 199]])).await;
    primary
}

#[tokio::test(flavor = "multi_thread")]
async fn the_archives_summary_vouches_only_for_the_payloads_in_its_objects() {
    let [home, other, empty] = [(); 3].map(|()| Home::new());
    let bucket = Bucket::within(&home);
    let list = home.path("bucket/chains/default/summary/latest");
    let primary = archived(&home, &bucket, &[50]).await;
    eventually(async || list.exists().then_some(()).ok_or(primary.log())).await;
    drop(primary);

    // A node takes over whose blocks have the same hashes and other logs. It publishes its hash index.
    let hashes = home.path("bucket/chains/default/hashes/latest");
    std::fs::remove_file(&hashes).unwrap();
    let primary = archived(&other, &bucket, &[]).await;
    eventually(async || hashes.exists().then_some(()).ok_or(primary.log())).await;
    let replica = bucket.replica(&empty, &primary, "--no-views");
    replica.wait_for("/head/number", 199).await;
    assert_eq!(found(&replica).await, [50]);
}
