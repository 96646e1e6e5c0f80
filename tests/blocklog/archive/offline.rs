//! The offline tools on a store that has evicted blocks.

use std::{fs, path::Path, process::Command};

use serde_json::json;

use super::{Bucket, evicted, names, objects, payloads, serving::answers};
use crate::harness::{Home, assert_has, fire, succeed};

#[tokio::test]
async fn export_verify_compact_backfill_and_backup_see_the_whole_chain() {
    let home = Home::new();
    home.write("in", home.run("simulate --blocks 150"));
    home.run("backfill --segment-size 16 in");
    let bucket = Bucket::within(&home);
    let expected = home.blocks("");
    bucket.serve(&home, "--local-budget 1B").wait_for("/archive/evicted", json!([[0, 127]])).await;

    assert_has(home.run("backfill in"), &["Stored 0 blocks"]);
    assert_has(home.fail("compact --keep-blocks 5"), &["is archived"]);
    home.run("compact --level 5");
    assert_has(home.run("verify"), &["150 blocks checked", "sound"]);
    home.run("backup copy");
    home.run("export bundles");
    home.run("backfill --data-dir imported bundles");
    for folder in ["blocklog-data", "copy", "imported"] {
        assert!(home.blocks(&format!("--data-dir {folder}")) == expected, "{folder}");
    }

    fs::rename(home.path("bucket"), home.path("moved")).unwrap();
    assert_has(home.fail("verify"), &["1 fault"]);
    assert_has(home.fail("export -"), &["the archive is unavailable"]);
    assert_eq!(home.status()["head"]["number"], 149);
    let moved = url::Url::from_file_path(home.path("moved")).unwrap();
    assert!(home.blocks(&format!("--archive {moved}")) == expected);
}

#[tokio::test]
async fn a_rewind_takes_blocks_out_of_the_archive_too() {
    let home = Home::new();
    let old = Home::new();
    let new = Home::new();
    let bucket = Bucket::within(&home);
    let primary = evicted(&home, &bucket).await;
    bucket.replica(&old, &primary, "").wait_for("/head/number", 45).await;
    primary.kill();
    assert_has(old.fail("rewind --to 41"), &["Rewind the node that uploaded"]);

    assert_has(home.run("rewind --to 24"), &["taken out of the archive"]);
    assert_has(home.run("verify"), &["24 blocks checked", "sound"]);
    let archive = home.status()["archive"].take();
    assert_eq!(
        (&archive["published"], &archive["evicted"]),
        (&json!([[1, 19]]), &json!([[10, 19]]))
    );

    let mut primary = bucket.serve(&home, "--stdin --local-budget 1B");
    primary.feed(
        fire::INIT.to_owned()
            + &fire::fork('x', 25..=54, 'm', 0)
            + &fire::fork('x', 55..=55, 'x', 52),
    );
    primary.wait_for("/archive/evicted", json!([[10, 49]])).await;
    let expected = [names('m', 1, 24), names('x', 25, 55)].concat();
    assert_eq!(payloads(&bucket.replica(&new, &primary, ""), 1, 55).await.unwrap(), expected);
    let stale = bucket.replica(&old, &primary, "");
    assert_has(super::trouble(&stale).await, &["another history", "empty --data-dir"]);
    assert_eq!(payloads(&stale, 20, 30).await.unwrap_err().code(), tonic::Code::Unavailable);
}

#[tokio::test]
async fn a_rewind_reopens_a_segment_whose_last_numbers_were_skipped() {
    let home = Home::new();
    let empty = Home::new();
    let bucket = Bucket::within(&home);
    let leap = format!("FIRE BLOCK 22 m22 17 m17 22 0 {}\n", fire::base64("m22"));
    home.write("in", fire::INIT.to_owned() + &fire::main(10..=17, 0) + &leap);
    home.run("backfill --segment-size 10 in");
    bucket.serve(&home, "--local-budget 1B").wait_for("/archive/evicted", json!([[10, 19]])).await;
    home.run("rewind --to 17");

    home.write("in", fire::INIT.to_owned() + &fire::fork('x', 18..=31, 'm', 0));
    home.run("backfill --final in");
    let primary = bucket.serve(&home, "--local-budget 1B");
    primary.wait_for("/archive/published", json!([[10, 29]])).await;
    let expected = [names('m', 10, 17), names('x', 18, 31)].concat();
    assert_eq!(payloads(&bucket.replica(&empty, &primary, ""), 10, 31).await.unwrap(), expected);
}

#[tokio::test]
async fn a_catalog_that_arrives_after_a_rewind_cannot_bring_its_blocks_back() {
    let home = Home::new();
    let bucket = Bucket::within(&home);
    evicted(&home, &bucket).await.kill();
    let mut node = bucket.serve(&home, "--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(46..=55, 52));
    node.wait_for("/archive/published", json!([[1, 49]])).await;
    node.kill();
    // The node's last write is still on its way. Like it, a link is made only if the name is free.
    let last = objects(&home, "catalog").into_iter().rfind(|it| !it.ends_with("latest")).unwrap();
    fs::rename(&last, home.path("late")).unwrap();
    home.run("rewind --to 44");
    let arrival = fs::hard_link(home.path("late"), last);
    assert_eq!(arrival.unwrap_err().kind(), std::io::ErrorKind::AlreadyExists);

    let mut node = bucket.serve(&home, "--stdin --local-budget 1B");
    node.feed(fire::INIT.to_owned() + &fire::fork('x', 45..=54, 'm', 0));
    node.feed(fire::fork('x', 55..=55, 'x', 52));
    node.wait_for("/archive/evicted", json!([[10, 49]])).await;
    assert_eq!(payloads(&node, 45, 55).await.unwrap(), names('x', 45, 55));
}

/// The fixture is made by `tools/fixture`.
#[tokio::test(flavor = "multi_thread")]
async fn an_archive_of_each_format_is_served_whole() {
    for version in [1, 2] {
        serve_fixture(version).await;
    }
}

async fn serve_fixture(version: u8) {
    let home = Home::new();
    let empty = Home::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("tests/fixtures/archive-{version}.tar.zst"));
    succeed(Command::new("tar").arg("-xf").arg(fixture).current_dir(home.path("")));
    home.run("backfill --segment-size 8 --chain-id 5151 blocks.fire");
    let primary = home.serve("");
    let replica = Bucket::within(&home).replica(&empty, &primary, "");
    replica.wait_for("/archive/evicted", json!([[0, 39]])).await;
    replica.wait_for("/finalized", home.status()["finalized"].take()).await;
    replica.wait_for("/head/number", 59).await;
    assert_eq!(answers(&replica).await, answers(&primary).await);
}
