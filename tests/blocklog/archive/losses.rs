//! An archive that has lost an object: the node says so, evicts nothing that relies on it, and can
//! repair it.

use std::fs;

use serde_json::json;

use super::{Bucket, evicted, flip, names, noisy_blocks, objects, payloads, segments};
use crate::harness::{Home, Node, assert_has, eventually, fire};

/// Waits until `/readyz` gives this status, and returns its body.
async fn readiness(node: &Node, status: u16) -> String {
    eventually(async || {
        let answer = node.get("/readyz").await;
        let is_expected = answer.status() == status;
        let body = answer.text().await.unwrap();
        if is_expected { Ok(body) } else { Err(body) }
    })
    .await
}

#[tokio::test]
async fn a_node_is_not_ready_while_its_catalog_is_lost_though_nobody_reads() {
    let home = Home::new();
    let bucket = Bucket::within(&home);
    evicted(&home, &bucket).await.kill();
    let pages = home.path("bucket/chains/default/pages");
    fs::rename(&pages, home.path("saved")).unwrap();
    let node = bucket.serve(&home, "");
    assert_has(readiness(&node, 503).await, &["pages/0000000000000000-", "is missing", "--repair"]);
    assert_eq!(node.metric("archive_up{chain=\"default\"}").await, 0);
    fs::rename(home.path("saved"), pages).unwrap();
    readiness(&node, 200).await;
    assert_eq!(payloads(&node, 1, 45).await.unwrap(), names('m', 1, 45));
    node.kill();

    // A node that only reads its archive, because none was named, notices too.
    for kind in ["pages", "catalog"] {
        objects(&home, kind).iter().for_each(|path| flip(path, 0));
        assert_has(readiness(&home.serve(""), 503).await, &[&format!("{kind}/0"), "checksum"]);
    }
}

#[tokio::test]
async fn a_node_is_not_ready_once_a_reader_has_met_a_lost_segment() {
    let home = Home::new();
    let node = evicted(&home, &Bucket::within(&home)).await;
    let objects = segments(&home);
    fs::rename(&objects[3], home.path("saved")).unwrap();
    payloads(&node, 30, 39).await.unwrap_err();
    assert_has(readiness(&node, 503).await, &["segments/0000000000000030-", "is missing"]);

    flip(&objects[1], 30);
    payloads(&node, 10, 19).await.unwrap_err();
    fs::rename(home.path("saved"), &objects[3]).unwrap();
    eventually(async || {
        let body = readiness(&node, 503).await;
        body.contains("does not match its checksum").then_some(()).ok_or(body)
    })
    .await;
    flip(&objects[1], 30);
    readiness(&node, 200).await;
    assert_eq!(payloads(&node, 1, 45).await.unwrap(), names('m', 1, 45));
}

/// Each segment takes 80 kB, so the budget has room for one.
const ONE_SEGMENT: &str = "--local-budget 100kB";

#[tokio::test]
async fn an_object_that_is_lost_just_after_its_upload_is_uploaded_again_before_eviction() {
    let home = Home::new();
    let mut node =
        Bucket::within(&home).serve(&home, &format!("--stdin --segment-size 10 {ONE_SEGMENT}"));
    node.feed(fire::INIT.to_owned() + &noisy_blocks(10..=20, 8000));
    node.wait_for("/archive/published", json!([[10, 19]])).await;
    fs::remove_file(&segments(&home)[0]).unwrap();
    node.feed(noisy_blocks(21..=30, 8000));
    node.wait_for("/archive/evicted/0/0", 10).await;
    node.kill();
    assert_has(home.run("verify"), &["21 blocks", "sound"]);
}

#[tokio::test]
async fn a_replica_keeps_a_segment_whose_object_is_damaged() {
    let home = Home::new();
    let other = Home::new();
    let bucket = Bucket::within(&home);
    let mut primary = bucket.serve(&home, "--stdin --segment-size 10");
    primary.feed(fire::INIT.to_owned() + &noisy_blocks(10..=10, 8000));
    primary.wait_for("/head/number", 10).await;
    let replica = bucket.replica(&other, &primary, ONE_SEGMENT);
    replica.wait_for("/head/number", 10).await;
    primary.feed(noisy_blocks(11..=20, 8000));
    primary.wait_for("/archive/published", json!([[10, 19]])).await;
    flip(&segments(&home)[0], 30);

    primary.feed(noisy_blocks(21..=40, 8000));
    let chain = replica.wait_for("/archive/evicted/0/1", 29).await;
    assert_eq!(chain["archive"]["evicted"], json!([[20, 29]]));
    assert_has(replica.log(), &["the segment at block 10 stays here", "checksum"]);
}

#[tokio::test]
async fn a_lost_page_is_rebuilt_from_an_earlier_one_and_the_store() {
    let home = Home::new();
    let empty = Home::new();
    let bucket = Bucket::within(&home);
    evicted(&home, &bucket).await.kill();
    let earlier = objects(&home, "pages");
    let mut node = bucket.serve(&home, "--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(46..=70, 65));
    node.wait_for("/head/number", 70).await;
    node.wait_for("/archive/published", json!([[1, 59]])).await;
    node.kill();
    let verify = |args| String::from_utf8(home.command(args).output().unwrap().stdout).unwrap();

    // With no version of the page left, nothing says where the evicted blocks are.
    let pages = home.path("bucket/chains/default/pages");
    fs::rename(&pages, home.path("saved")).unwrap();
    let generations = objects(&home, "catalog");
    assert_has(verify("verify --repair"), &["cannot be rebuilt", "blocks 10..19"]);
    assert_eq!(objects(&home, "catalog"), generations);
    fs::rename(home.path("saved"), pages).unwrap();

    for page in objects(&home, "pages").iter().filter(|page| !earlier.contains(page)) {
        fs::remove_file(page).unwrap();
    }
    assert_has(verify("verify"), &["archived blocks 1..59", "is missing", "--repair"]);
    assert_has(home.run("verify --repair"), &["archived blocks 1..59", "Repaired", "sound"]);
    let primary = bucket.serve(&home, "");
    let replica = bucket.replica(&empty, &primary, "");
    assert_eq!(payloads(&replica, 1, 70).await.unwrap(), names('m', 1, 70));
}
