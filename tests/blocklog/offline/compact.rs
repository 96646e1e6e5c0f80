use std::time::Duration;

use reqwest::Method;
use serde_json::json;

use super::{files, simulated, size};
use crate::{
    filters::{
        self,
        client::{self, dna_blocks, firehose, firehose_all, next, payload},
    },
    harness::{
        Home, assert_has, data,
        evm::{self, firehose::Request, only_logs, v2},
        fire,
    },
    streams::Stream,
};

const TRANSFER: &str = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";

/// What every frontend answers, with its cursors, offsets and ETags.
async fn answers(home: &Home, last: u64) -> impl PartialEq + use<> {
    let node = home.serve("--no-views");
    let mut chunks = Vec::new();
    for name in ["accepted/headers", "finalized/headers", "finalized/blocks"] {
        let stream = Stream::at(&node, &format!("chains/default/{name}"), Stream::JSON);
        chunks.extend(stream.chunks("offset=-1").await);
    }
    let mut logs = Vec::new();
    for name in ["accepted", "finalized"] {
        let pages = client::pages(&node, &format!("{name}/logs?topic0={TRANSFER}"), "-1").await;
        logs.extend(pages.into_iter().map(|page| (page.next, page.messages)));
    }
    let blocks = firehose_all(&node, Request { stop_block_num: last, ..Default::default() }).await;
    let entry = v2::LogFilter { include_transaction: Some(true), ..Default::default() };
    (chunks, logs, blocks.unwrap(), dna_blocks(&node, &only_logs(vec![entry])).await)
}

#[tokio::test]
async fn the_real_blocks_shrink_to_less_than_their_bundle_and_answer_as_before() {
    let (Some(file), home) = (data::real(data::ETHEREUM), Home::new()) else { return };
    home.link("in", &file);
    home.run("backfill --final --segment-size 1000 in");
    let before = answers(&home, 17686132).await;
    let report = home.run("compact");
    assert_has(report, &["recompressed 23 blocks", &format!("({} bytes)", size(&home))]);
    assert!(answers(&home, 17686132).await == before);
    assert!(size(&home) <= 7_448_339 * 95 / 100, "{:#?}", files(&home));
    assert_has(home.run("compact"), &["recompressed 0 blocks"]);
    home.run("verify");
}

#[tokio::test]
async fn a_compaction_that_is_killed_again_and_again_changes_no_answer() {
    let home = simulated(300);
    let before = answers(&home, 299).await;
    let large = size(&home);
    let untouched = files(&home);
    assert_has(
        home.run("compact --dry-run --keep-blocks 50"),
        &["would recompress", "% of", "0..249"],
    );
    assert_eq!(files(&home), untouched);

    for millis in [20, 60, 120, 200, 300, 400] {
        let mut child = home
            .command("compact --keep-orphans 0")
            .stdout(std::process::Stdio::null())
            .spawn()
            .unwrap();
        tokio::time::sleep(Duration::from_millis(millis)).await;
        child.kill().unwrap();
        child.wait().unwrap();
        home.run("verify");
    }
    home.run("compact --keep-orphans 0");
    assert!(answers(&home, 299).await == before);
    assert!(size(&home) < large);
}

#[tokio::test]
async fn a_cursor_on_an_orphan_whose_payload_is_gone_is_still_undone() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(evm::INIT.to_owned() + &filters::lines(1..=5, [0, 0], 0));
    let seen =
        firehose_all(&node, Request { stop_block_num: 5, ..Default::default() }).await.unwrap();
    node.feed(filters::lines(5..=20, [1, 0], 20));
    node.wait_for("/finalized/number", 20).await;
    node.kill();
    assert_has(home.run("compact"), &["payloads of 0 orphans"]);
    assert_has(home.run("compact --keep-orphans 10"), &["payloads of 1 orphans"]);

    let node = home.serve("");
    let resumed = Request { cursor: seen[4].cursor.clone(), ..Default::default() };
    let undo = next(&mut firehose(&node, resumed).await.unwrap()).await.unwrap().unwrap();
    assert_eq!((undo.step, &undo.metadata), (2, &seen[4].metadata));
    assert_eq!(payload(&undo).header.unwrap().parent_hash, evm::hash(0, 4));
}

#[tokio::test]
async fn retention_drops_final_blocks_only_and_gives_their_space_back() {
    let home = simulated(300);
    let kept = home.blocks("--range 200..");
    let large = size(&home);
    assert_has(home.run("compact --keep-blocks 100"), &["blocks 0..199"]);
    assert_eq!(home.blocks(""), kept);
    assert!(size(&home) < large / 2, "{} of {large}", size(&home));
    assert_eq!(home.status()["sealed"][0], 208);
    home.run("verify");

    let node = home.serve("");
    let response = node.get("/v1/stream/chains/default/finalized/headers?from_block=150").await;
    assert_eq!(response.status(), 410);
    assert_has(response.text().await.unwrap(), &["150..199"]);
    assert_eq!(node.json("/v1/stream/chains/default/accepted/headers").await[0]["number"], 200);
    node.kill();

    home.run("compact --keep-blocks 1");
    let chain = home.status();
    assert_eq!(chain["first"], chain["finalized"]);
    assert_has(home.run("backfill in.fire"), &["holds 0..299."]);
    home.run("verify");
}

#[tokio::test]
async fn a_running_node_keeps_to_its_retention_and_tells_a_reader_that_fell_behind() {
    let home = Home::new();
    let mut node = home.serve("--stdin --finality-depth 2 --keep-for 10s");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=5, 0));
    let seen =
        firehose_all(&node, Request { stop_block_num: 3, ..Default::default() }).await.unwrap();
    let journal = Stream::at(&node, "chains/default/accepted/headers", Stream::JSON);
    let offset = journal.chunks("offset=-1").await.pop().unwrap().next;

    node.feed(fire::main(6..=50, 0));
    assert_eq!(node.wait_for("/first/number", 40).await["holes"], json!([]));
    let resumed = Request { cursor: seen[2].cursor.clone(), ..Default::default() };
    assert_has(
        firehose_all(&node, resumed).await.unwrap_err().message(),
        &["4..39 are not stored"],
    );
    assert_eq!(journal.get(&format!("offset={offset}")).await.status(), 410);
}

#[tokio::test]
async fn expired_streams_are_dropped() {
    let home = Home::new();
    let node = home.serve("");
    Stream::create(&node, "kept", Stream::TEXT).await.append("kept").await;
    let mut random = fastrand::Rng::with_seed(1);
    let body: Vec<_> = std::iter::repeat_with(|| random.u8(..)).take(2 << 20).collect();
    let brief = Stream::at(&node, "brief", Stream::TEXT).request(Method::PUT).body(body);
    assert_eq!(brief.header("stream-ttl", "2").send().await.unwrap().status(), 201);
    node.kill();

    crate::harness::eventually(async || {
        let report = home.run("compact --dry-run");
        report.contains("would drop 1 expired").then_some(()).ok_or(report)
    })
    .await;
    assert_has(home.run("compact"), &["dropped 1 expired"]);
    assert!(size(&home) < 1 << 20);
    assert_eq!(Stream::at(&home.serve(""), "kept", Stream::TEXT).text().await, "kept");
}
