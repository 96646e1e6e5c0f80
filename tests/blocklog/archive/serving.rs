//! A node that has evicted its history, or never had it, answers as one that holds it all.

use std::time::Duration;

use alloy_primitives::keccak256;
use prost::Message;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::Bucket;
use crate::{
    dna::{Client, channel, pb},
    filters::{
        self,
        client::{any, dna_blocks, firehose_all, logs},
    },
    harness::{
        Home, Node, assert_has, data, eventually,
        evm::{
            self, address,
            firehose::{self, fetch_client::FetchClient, single_block_request as by},
            log_filter, only_logs, transform, v2,
        },
        s3::{Relay, S3},
    },
    offline::size,
};

/// What each frontend gives for the whole chain, each answer as its name and its checksum.
pub async fn answers(node: &Node) -> Vec<(String, u64)> {
    let chain = node.json("/status").await["chains"][0].take();
    let [first, head] = ["first", "head"].map(|end| chain[end]["number"].as_u64().unwrap());
    let mut all = Vec::new();
    let topic = keccak256("Transfer(address,address,uint256)");
    let mut note = |name: &str, bytes: Vec<u8>| all.push((name.to_owned(), xxh3_64(&bytes)));

    let event_signatures = vec![topic.to_vec().into()];
    let log_filters = vec![transform::LogFilter { event_signatures, ..Default::default() }];
    let combined = transform::CombinedFilter { log_filters, ..Default::default() };
    for transforms in [vec![], vec![any("CombinedFilter", combined)]] {
        let request = firehose::Request { stop_block_num: head, transforms, ..Default::default() };
        firehose_all(node, request)
            .await
            .unwrap()
            .iter()
            .for_each(|it| note("Firehose", it.encode_to_vec()));
    }
    let reference = Some(by::Reference::BlockNumber(by::BlockNumber { num: first + 3 }));
    let mut fetch = FetchClient::new(channel(&node.grpc[0]).await);
    let block = fetch.block(firehose::SingleBlockRequest { reference, ..Default::default() }).await;
    note("Fetch", block.unwrap().into_inner().encode_to_vec());

    let request = pb::StreamDataRequest { batch_size: Some(1), ..Default::default() };
    let mut whole = Client::request(node, request).await;
    for _ in first..=head {
        note("DNA v1alpha2", whole.data().await.encode_to_vec());
    }
    let transfers = v2::LogFilter {
        include_receipt: Some(true),
        include_transaction_trace: Some(true),
        ..log_filter(None, &[&topic[..]])
    };
    let selected = dna_blocks(node, &only_logs(vec![transfers])).await;
    assert!(!selected.is_empty());
    selected.iter().for_each(|block| note("DNA v2", block.encode_to_vec()));

    for stream in ["headers?".to_owned(), "blocks?".to_owned(), format!("logs?topic0={topic}&")] {
        let mut offset = Some("-1".to_owned());
        while let Some(from) = offset {
            let page = node
                .get(&format!("/v1/stream/chains/default/finalized/{stream}offset={from}"))
                .await;
            let header = |name| page.headers().get(name).map(|it| it.to_str().unwrap().to_owned());
            assert_eq!(page.status(), 200);
            let name = format!("{stream} {:?}", ["etag", "cache-control"].map(header));
            offset = header("stream-next-offset").filter(|_| header("stream-up-to-date").is_none());
            note(&name, page.bytes().await.unwrap().into());
        }
    }
    all
}

/// Waits until the node has what the other one has.
async fn caught_up(node: &Node, chain: &Value) {
    for end in ["first", "head", "finalized"] {
        node.wait_for(&format!("/{end}"), chain[end].clone()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_with_a_tenth_of_its_history_serves_all_of_it_and_so_does_a_new_replica() {
    let Some(s3) = S3::start() else { return };
    let home = Home::new();
    let bucket = Bucket::S3(s3.address);
    home.write("in", home.run("simulate --blocks 650"));
    home.run("backfill --segment-size 20 in");
    let plain = home.serve("--no-views");
    let journal = "accepted/logs?";
    let expected = answers(&plain).await;
    let accepted = logs(&plain, journal).await;
    plain.kill();

    let mut primary = bucket.serve(&home, "--no-views");
    let chain = primary.wait_for("/archive/published", json!([[0, 619]])).await;
    assert!(primary.terminate().await.success());
    let history = s3.bytes();
    let before = size(&home);
    let primary = bucket.serve(&home, &format!("--no-views --local-budget {}", history / 10));
    primary.wait_for("/archive/evicted/0/0", 0).await;
    eventually(async || {
        let evicted =
            primary.json("/status").await["chains"][0]["archive"]["evicted"][0][1].as_u64();
        let now = size(&home);
        let most = before - history * 3 / 4;
        (evicted >= Some(559) && now < most)
            .then_some(())
            .ok_or(format!("{evicted:?}, {now} of {most} bytes"))
    })
    .await;
    assert_eq!(answers(&primary).await, expected);
    assert_eq!(logs(&primary, journal).await, accepted);
    assert!(primary.metric("archive_fetched_bytes_total").await > history);

    let empty = Home::new();
    let replica = bucket.replica(&empty, &primary, "--no-views");
    caught_up(&replica, &chain).await;
    assert!(replica.metric("archive_fetched_bytes_total").await < history / 100);
    assert_eq!(answers(&replica).await, expected);
    assert_eq!(replica.metric("archive_uploaded_bytes_total").await, 0);
    assert!(
        !(primary.log() + &replica.log()).contains("ERROR"),
        "{}{}",
        primary.log(),
        replica.log()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn real_blocks_that_were_compacted_come_back_with_their_dictionaries_and_views() {
    let Some(blocks) = data::real(data::ETHEREUM) else { return };
    let home = Home::new();
    let empty = Home::new();
    home.link("in", &blocks);
    home.run("backfill --segment-size 4 --chain-id 1 --final --range 17686110..17686120 in");
    home.run("compact --level 4");
    let plain = home.serve("");
    let expected = answers(&plain).await;
    let chain = plain.wait_for("/views/lag_blocks", 0).await;
    let pools = plain.json("/chain/v1/1/protocols").await;
    assert!(pools.as_array().unwrap().len() > 100);
    plain.kill();

    let bucket = Bucket::within(&home);
    let primary = bucket.serve(&home, "--local-budget 1B");
    primary.wait_for("/archive/published", json!([[17686110, 17686119]])).await;
    primary.wait_for("/archive/evicted", json!([[17686112, 17686119]])).await;
    let replica = bucket.replica(&empty, &primary, "--replay-views");
    caught_up(&replica, &chain).await;
    assert_eq!(answers(&primary).await, expected);
    assert_eq!(answers(&replica).await, expected);
    replica.wait_for("/views/position", chain["head"].clone()).await;
    assert_eq!(replica.json("/chain/v1/1/protocols").await, pools);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filtered_scan_fetches_the_index_and_the_candidates_alone() {
    let Some(s3) = S3::start() else { return };
    let line = |number: u64| {
        let mut log = evm::log(if number.is_multiple_of(700) { 0 } else { 1 + number % 20 }, &[1]);
        let mut noise = fastrand::Rng::with_seed(number);
        log.data = std::iter::repeat_with(|| noise.u8(..)).take(1000).collect();
        evm::line(&evm::block(number, [0, 0], vec![evm::transaction(vec![log])]), number)
    };
    let home = Home::new();
    let empty = Home::new();
    home.write("in", evm::INIT.to_owned() + &(1..=3000).map(line).collect::<String>());
    home.run("backfill --segment-size 100 --range 100..3000 in");
    let primary = Bucket::S3(s3.address).serve(&home, "--no-views");
    primary.wait_for("/archive/published", json!([[100, 2999]])).await;

    let relay = Relay::start(s3.address, Duration::ZERO);
    let replica = Bucket::S3(relay.address).replica(&empty, &primary, "--no-views");
    replica.wait_for("/head/number", 3000).await;
    let found = dna_blocks(&replica, &only_logs(vec![log_filter(Some(&address(0)), &[])])).await;
    let numbers: Vec<_> = found.iter().map(|it| it.header.as_ref().unwrap().block_number).collect();
    assert_eq!(numbers, [700, 1400, 2100, 2800]);
    let fetched = relay.answered_bytes.load(std::sync::atomic::Ordering::SeqCst);
    let all = s3.bytes();
    assert!(fetched < all / 50, "{fetched} of {all} bytes");
}

#[tokio::test(flavor = "multi_thread")]
async fn live_segments_are_uploaded_and_evicted_under_a_reader_on_both_nodes() {
    let home = Home::new();
    let empty = Home::new();
    let bucket = Bucket::within(&home);
    let mut primary = bucket.serve(&home, "--stdin --segment-size 8 --local-budget 1B");
    let replica = bucket.replica(&empty, &primary, "--local-budget 1B");
    primary.feed(evm::INIT);
    for start in (1..200).step_by(20) {
        primary.feed(filters::lines(start..=start + 19, [0, 0], start + 15));
        for node in [&primary, &replica] {
            node.wait_for("/head/number", start + 19).await;
            let rare = dna_blocks(node, &only_logs(vec![log_filter(Some(&address(1)), &[])])).await;
            assert_eq!(rare.len() as u64, (start + 19) / 10);
        }
    }
    for node in [&primary, &replica] {
        node.wait_for("/archive/evicted/0/1", 191).await;
        assert_eq!(
            logs(node, &format!("finalized/logs?address=0x{}", const_hex::encode(address(2))))
                .await
                .len(),
            196
        );
        assert_eq!(node.metric("archive_lag_blocks{chain=\"default\"}").await, 0);
    }
    assert_has(home.run("status"), &["archived   1..191", "evicted    8..191"]);
}
