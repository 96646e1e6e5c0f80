//! Look-ups by hash, through all that can happen to a chain.

use serde_json::{Value, json};

use super::{Client, backfill, lines, request, transaction_hash};
use crate::harness::{
    Home, Node, assert_has, eventually, evm,
    rpc::{hex, quantity},
};

/// The number of the block in which a transaction is found, once the node has finished indexing.
async fn found(node: &Node, branch: u64, number: u64) -> Value {
    let call = request("eth_getTransactionReceipt", json!([transaction_hash(branch, number)]));
    let client = Client::of(node);
    eventually(async || {
        let reply = client.send(&call).await;
        if let Some(error) = reply.get("error") {
            assert_has(error.to_string(), &["-32000", "indexing is in progress", "still indexing"]);
        }
        reply.get("result").map(|it| it["blockNumber"].clone()).ok_or(reply.to_string())
    })
    .await
}

async fn assert_found(node: &Node, branch: u64, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        assert_eq!(found(node, branch, number).await, quantity(number));
        let block = Client::of(node)
            .call("eth_getBlockByHash", json!([hex(evm::hash(branch, number))]))
            .await;
        assert_eq!(block["transactions"], json!([transaction_hash(branch, number)]));
    }
}

#[tokio::test]
async fn look_ups_follow_reorgs_rewinds_and_retention() {
    let home = Home::new();
    backfill(&home, 1..=200);
    let mut node = home.serve("--stdin --no-views");
    node.feed(evm::INIT.to_owned() + &lines(0, 201..=300, 0, 200));
    node.wait_for("/head/number", 300).await;
    assert_found(&node, 0, [1, 200, 250, 300]).await;

    node.feed(lines(1, 240..=301, 0, 200));
    node.wait_for("/head/number", 301).await;
    assert_found(&node, 1, [240, 270, 301]).await;
    assert_found(&node, 0, [239]).await;
    assert!(found(&node, 0, 250).await.is_null());
    // As in geth, an orphan can still be read by its hash.
    let orphan = json!({"blockHash": hex(evm::hash(0, 250))});
    let client = Client::of(&node);
    assert_eq!(client.call("eth_getLogs", json!([orphan])).await[0]["blockNumber"], "0xfa");
    let only_canonical = json!({"blockHash": orphan["blockHash"], "requireCanonical": true});
    assert!(client.call("eth_getBlockReceipts", json!([only_canonical])).await.is_null());
    drop(node);

    home.run("rewind --to 150 --yes");
    home.write("in", evm::INIT.to_owned() + &lines(2, 151..=320, 0, 0));
    home.run("backfill --final in");
    home.run("compact --keep-blocks 200 --level 1");
    assert_has(home.run("verify"), &["sound"]);
    let node = home.serve("--no-views");
    assert_found(&node, 2, [151, 200, 320]).await;
    assert_found(&node, 0, [121, 150]).await;
    for (branch, number) in [(0, 120), (0, 151), (1, 270)] {
        assert!(found(&node, branch, number).await.is_null());
    }
}

#[tokio::test]
async fn a_replica_finds_archived_transactions_with_a_few_requests_and_says_when_it_cannot_yet() {
    let [home, second, third] = [(); 3].map(|()| Home::new());
    backfill(&home, 1..=1005);
    let archive = format!("--no-views --archive file://{}", home.path("bucket").display());
    let primary = home.serve(&format!("{archive} --local-budget 1B"));
    primary.wait_for("/archive/evicted", json!([[10, 999]])).await;
    assert_found(&primary, 0, [5, 500, 1005]).await;

    let flags = format!("{archive} --replica --firehose http://{}", primary.grpc[0]);
    let replica = second.serve(&flags);
    replica.wait_for("/head/number", 1005).await;
    assert_found(&replica, 0, [5, 1005]).await;
    let before = replica.metric("archive_requests_total").await;
    assert_found(&replica, 0, [500]).await;
    assert!(found(&replica, 9, 500).await.is_null());
    // There are a hundred segments.
    assert!(replica.metric("archive_requests_total").await - before < 40);

    // That is how an archive looks whose primary has not indexed it yet.
    std::fs::remove_file(home.path("bucket/chains/default/hashes/latest")).unwrap();
    let early = third.serve(&flags);
    early.wait_for("/head/number", 1005).await;
    let error =
        Client::of(&early).error("eth_getTransactionByHash", json!([transaction_hash(0, 5)])).await;
    assert_has(error, &["still indexing the hashes of blocks 1..999"]);
    drop(primary);
    let _primary = home.serve(&archive);
    assert_found(&early, 0, [5]).await;
}

#[tokio::test]
async fn a_promoted_replica_indexes_what_the_archive_has_no_runs_for_and_a_lost_object_stops_nothing()
 {
    let [home, second] = [(); 2].map(|()| Home::new());
    backfill(&home, 1..=105);
    let archive = format!("--no-views --archive file://{}", home.path("bucket").display());
    let primary = home.serve(&archive);
    primary.wait_for("/archive/published", json!([[1, 99]])).await;
    let replica =
        second.serve(&format!("{archive} --replica --firehose http://{}", primary.grpc[0]));
    replica.wait_for("/head/number", 105).await;
    assert_found(&replica, 0, [5]).await;
    drop((primary, replica));

    let folder = home.path("bucket/chains/default");
    std::fs::remove_dir_all(folder.join("hashes")).unwrap();
    let objects = std::fs::read_dir(folder.join("segments")).unwrap().map(|it| it.unwrap().path());
    let is_lost = |path: &std::path::PathBuf| path.to_str().unwrap().contains("/0000000000000050-");
    assert_eq!(objects.filter(is_lost).map(|it| std::fs::remove_file(it).unwrap()).count(), 1);
    let promoted = second.serve(&archive);
    assert_found(&promoted, 0, [5, 49, 60, 99]).await;
    let lost = json!([transaction_hash(0, 55)]);
    assert_has(Client::of(&promoted).error("eth_getTransactionByHash", lost).await, &["50..59"]);
}

#[tokio::test]
async fn a_replica_does_not_believe_the_runs_of_a_history_that_was_rewound() {
    let [home, second] = [(); 2].map(|()| Home::new());
    backfill(&home, 1..=305);
    let archive = format!("--no-views --archive file://{}", home.path("bucket").display());
    let list = home.path("bucket/chains/default/hashes/latest");
    let primary = home.serve(&archive);
    primary.wait_for("/archive/published", json!([[1, 299]])).await;
    let stale = eventually(async || std::fs::read(&list).map_err(|it| it.to_string())).await;
    drop(primary);
    home.run("rewind --to 150 --yes");
    let withdrawn = std::fs::read(&list).unwrap();
    assert!(withdrawn != stale);
    home.write("in", evm::INIT.to_owned() + &lines(2, 151..=205, 0, 0));
    home.run("backfill --final in");
    let primary = home.serve(&archive);
    primary.wait_for("/archive/published", json!([[1, 199]])).await;
    eventually(async || {
        (std::fs::read(&list).unwrap() != withdrawn).then_some(()).ok_or(String::new())
    })
    .await;
    let fresh = std::fs::read(&list).unwrap();

    std::fs::write(&list, stale).unwrap();
    let replica =
        second.serve(&format!("{archive} --replica --firehose http://{}", primary.grpc[0]));
    replica.wait_for("/head/number", 205).await;
    let new = json!([transaction_hash(2, 160)]);
    assert_has(
        Client::of(&replica).error("eth_getTransactionByHash", new).await,
        &["still indexing"],
    );
    std::fs::write(&list, fresh).unwrap();
    assert_found(&replica, 2, [160]).await;
}
