//! An archive that is slow, absent, damaged or somebody else's.

use std::{fs, sync::atomic::Ordering::SeqCst, time::Duration};

use futures_util::future::join_all;
use serde_json::json;
use tonic::Code;

use super::{Bucket, evicted, flip, names, noise, noisy_blocks, payloads, segments, trouble};
use crate::{
    filters::client::firehose_all,
    harness::{
        Home, assert_has, eventually,
        evm::firehose,
        fire,
        s3::{self, Relay, S3},
        succeed,
    },
};

const FINALIZED: &str = "/v1/stream/chains/default/finalized/blocks";

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_in_the_middle_of_an_upload_loses_nothing() {
    let Some(s3) = S3::start() else { return };
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &noisy_blocks(20..=40, 1 << 20));
    home.run("backfill --segment-size 20 in");

    // Within the first part, and within the second.
    for allowance in [3 << 20, 12 << 20] {
        let relay = Relay::start(s3.address, Duration::ZERO);
        relay.allowance.store(allowance, SeqCst);
        let node = Bucket::S3(relay.address).serve(&home, "--local-budget 1B");
        eventually(async || (relay.allowance.load(SeqCst) == 0).then_some(()).ok_or(node.log()))
            .await;
        node.kill();
        assert_has(s3.ask("GET", "?uploads"), &["<UploadId>"]);
        assert_eq!(home.status()["archive"]["evicted"], json!([]));
    }
    let node = Bucket::S3(s3.address).serve(&home, "--local-budget 1B");
    node.wait_for("/archive/evicted", json!([[20, 39]])).await;
    let blocks =
        firehose_all(&node, firehose::Request { stop_block_num: 40, ..Default::default() });
    assert!(
        blocks
            .await
            .unwrap()
            .into_iter()
            .map(|it| it.block.unwrap().value)
            .eq((20..=40).map(noise))
    );
    node.kill();
    assert_has(succeed(s3::aim(&mut home.command("verify"), s3.address)), &["21 blocks", "sound"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hung_archive_stops_neither_ingest_nor_local_reads() {
    let Some(s3) = S3::start() else { return };
    let home = Home::new();
    let relay = Relay::start(s3.address, Duration::ZERO);
    let mut node = evicted(&home, &Bucket::S3(relay.address)).await;
    relay.allowance.store(0, SeqCst);
    node.feed(fire::main(46..=300, 250));

    let asked = node.metric("archive_requests_total").await;
    let hung = join_all((0..100).map(|index| payloads(&node, 10 + index % 30, 39)));
    let hung = async {
        tokio::join!(hung, async { node.get(&format!("{FINALIZED}?from_block=12")).await })
    };
    let local = async {
        eventually(async || {
            (node.metric("clients{protocol=\"firehose\"}").await > 0
                && node.metric("archive_requests_total").await > asked)
                .then_some(())
                .ok_or(node.log())
        })
        .await;
        node.wait_for("/head/number", 300).await;
        assert_eq!(payloads(&node, 41, 300).await.unwrap(), names('m', 41, 300));
        assert_eq!(node.get(&format!("{FINALIZED}?from_block=41")).await.status(), 200);
        assert_eq!(node.get("/readyz").await.status(), 200);
        // So none of that waited for a request to time out.
        assert_eq!(node.metric("archive_failures_total").await, 0);
    };
    let ((calls, page), ()) = tokio::join!(hung, local);
    assert!(
        calls.iter().all(|call| call.as_ref().is_err_and(|it| it.code() == Code::Unavailable)),
        "{calls:?}"
    );
    assert_eq!(
        (page.status().as_u16(), &page.headers()["retry-after"]),
        (503, &"1".parse().unwrap())
    );
    assert_has(page.text().await.unwrap(), &["ARCHIVE_UNAVAILABLE", "no answer in 10 s"]);
    assert_has(trouble(&node).await, &["unavailable", s3::URL]);

    relay.allowance.store(u64::MAX, SeqCst);
    node.wait_for("/archive/evicted", json!([[10, 249]])).await;
    assert_eq!(payloads(&node, 1, 300).await.unwrap(), names('m', 1, 300));
    assert!(!node.log().contains("hush"));
}

#[tokio::test]
async fn a_node_starts_without_its_archive_and_does_not_begin_another_in_its_place() {
    let home = Home::new();
    let bucket = Bucket::within(&home);
    evicted(&home, &bucket).await.kill();
    fs::rename(home.path("bucket"), home.path("away")).unwrap();
    let mut node = bucket.serve(&home, "--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(46..=70, 65));
    node.wait_for("/head/number", 70).await;
    assert_has(trouble(&node).await, &["unavailable"]);
    assert_eq!(payloads(&node, 5, 70).await.unwrap_err().code(), Code::Unavailable);

    fs::create_dir(home.path("bucket")).unwrap();
    eventually(async || {
        Some(trouble(&node).await).filter(|it| it.contains("lacks blocks 10..39")).ok_or(node.log())
    })
    .await;
    assert_eq!(node.get("/readyz").await.status(), 503);
    fs::rename(home.path("away"), home.path("bucket")).unwrap();
    node.wait_for("/archive/published", json!([[1, 59]])).await;
    assert_eq!(payloads(&node, 1, 70).await.unwrap(), names('m', 1, 70));
    node.kill();

    // It knows where its evicted blocks are.
    assert_eq!(payloads(&home.serve(""), 1, 70).await.unwrap(), names('m', 1, 70));
}

#[tokio::test]
async fn a_damaged_object_is_never_served_and_can_be_replaced() {
    let home = Home::new();
    let bucket = Bucket::within(&home);
    evicted(&home, &bucket).await.kill();
    let objects = segments(&home);
    flip(&objects[1], 30);
    fs::rename(&objects[3], home.path("saved")).unwrap();

    let node = bucket.serve(&home, "--no-views");
    let error = payloads(&node, 10, 19).await.unwrap_err();
    assert_eq!(error.code(), Code::DataLoss);
    assert_has(error.message(), &["segments/0000000000000010-", "checksum"]);
    assert_eq!(node.get(&format!("{FINALIZED}?from_block=10")).await.status(), 500);
    assert_eq!(payloads(&node, 12, 29).await.unwrap(), names('m', 12, 29));
    assert_eq!(payloads(&node, 30, 39).await.unwrap_err().code(), Code::Unavailable);
    node.kill();

    let verify = |args| String::from_utf8(home.command(args).output().unwrap().stdout).unwrap();
    assert_has(
        verify("verify"),
        &["archived blocks 10..19", "archived blocks 30..39", "is missing"],
    );
    assert_has(verify("verify --repair"), &["backfill --range 11..11", "backfill --range 30..39"]);
    // One object comes back from the bucket's own versions, and the other block from a backfill.
    fs::rename(home.path("saved"), &objects[3]).unwrap();
    home.run("backfill --range 11..11 in");
    assert_has(
        home.run("verify --repair"),
        &["archived blocks 10..19", "payloads of blocks 30..39", "sound"],
    );

    let primary = bucket.serve(&home, "");
    let empty = Home::new();
    assert_eq!(
        payloads(&bucket.replica(&empty, &primary, ""), 1, 45).await.unwrap(),
        names('m', 1, 45)
    );
}

#[tokio::test]
async fn a_segment_whose_object_went_bad_is_uploaded_again_before_it_is_evicted() {
    let home = Home::new();
    let bucket = Bucket::within(&home);
    home.write("in", fire::INIT.to_owned() + &fire::main(10..=35, 0));
    home.run("backfill --segment-size 10 --final in");
    bucket.serve(&home, "").wait_for("/archive/published", json!([[10, 29]])).await;
    flip(&segments(&home)[0], 5);

    let node = bucket.serve(&home, "--local-budget 1B");
    node.wait_for("/archive/evicted", json!([[10, 29]])).await;
    assert_has(node.log(), &["uploading a segment again"]);
    assert_eq!(payloads(&node, 10, 35).await.unwrap(), names('m', 10, 35));
}

#[tokio::test]
async fn a_damaged_segment_is_not_uploaded_and_holds_up_no_other() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &noisy_blocks(10..=70, 8000));
    home.run("backfill --segment-size 10 in");
    home.run("compact --level 1");
    for (path, _) in crate::offline::files(&home) {
        let place = memchr::memmem::find(&fs::read(&path).unwrap(), &noise(25)[100..200]);
        place.into_iter().for_each(|place| flip(&path, place));
    }
    let node = Bucket::within(&home).serve(&home, "--local-budget 1B");
    node.wait_for("/archive/evicted", json!([[10, 19], [30, 69]])).await;
    assert_has(trouble(&node).await, &["cannot be archived", "blocklog verify"]);
    assert_eq!(segments(&home).len(), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_writer_is_refused_unless_it_has_the_same_history() {
    let Some(s3) = S3::start() else { return };
    let home = Home::new();
    let bucket = Bucket::S3(s3.address);
    let mut first = evicted(&home, &bucket).await;
    let held = s3.bytes();
    for (lines, size, cause) in [
        (
            fire::main(1..=24, 0) + &fire::fork('x', 25..=70, 'm', 0),
            10,
            "block 39 (m39) where this node has 39 (x39)",
        ),
        (fire::fork('x', 40..=70, 'x', 0), 10, "block 39 (m39) where this node has 39 (x39)"),
        (fire::fork('x', 100..=170, 'x', 0), 10, "shares no final block"),
        (fire::main(1..=70, 0), 5, "segment size differs"),
    ] {
        let other = Home::new();
        other.write("in", fire::INIT.to_owned() + &lines);
        other.run(&format!("backfill --segment-size {size} --final in"));
        let node = bucket.serve(&other, "--local-budget 1B");
        assert_has(trouble(&node).await, &[cause]);
        assert_has(node.get("/readyz").await.text().await.unwrap(), &[cause]);
        assert_eq!((s3.bytes(), &other.status()["archive"]["evicted"]), (held, &json!([])));
    }

    let twin = Home::new();
    let mut second = bucket.serve(&twin, "--stdin --segment-size 10 --local-budget 1B");
    second.feed(fire::INIT.to_owned() + &fire::main(1..=45, 42));
    for node in [&mut first, &mut second] {
        node.feed(fire::main(46..=205, 0) + &fire::main(206..=206, 205));
    }
    for node in [&first, &second] {
        node.wait_for("/archive/evicted", json!([[10, 199]])).await;
        assert_eq!(payloads(node, 1, 206).await.unwrap(), names('m', 1, 206));
    }
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let home = Home::new();
    let folder = url::Url::from_file_path(home.path("bucket")).unwrap();
    for (args, cause) in [
        ("--replica".to_owned(), "--replica needs --archive"),
        ("--local-budget 1GiB".to_owned(), "--local-budget needs --archive"),
        ("--archive bucket".to_owned(), "expected s3://"),
        ("--archive s3://key:hush@bucket".to_owned(), "AWS_ACCESS_KEY_ID"),
        (format!("--archive {folder} --keep-blocks 5"), "--local-budget"),
        (format!("--archive {folder} --replica"), "needs --firehose"),
        (format!("--archive {folder} --replica --stdin"), "needs --firehose"),
    ] {
        let error = home.fail(&format!("serve {args}"));
        assert_has(&error, &[cause]);
        assert!(!error.contains("hush") && !home.path("blocklog-data").exists());
    }
}
