//! Maintenance beside a running node.

use std::{io::Read, process::Stdio};

use serde_json::{Value, json};

use super::{files, simulated};
use crate::{
    filters::client,
    harness::{Home, Node, assert_has, eventually},
};

async fn jobs(node: &Node) -> Value {
    node.json("/status").await["jobs"].take()
}

fn checkpoints(home: &Home) -> usize {
    let entries = std::fs::read_dir(home.path("blocklog-data")).unwrap().flatten();
    entries.filter(|it| it.file_name().to_string_lossy().starts_with("checkpoint")).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn compact_verify_and_export_work_beside_a_node_that_goes_on_serving() {
    let home = simulated(300);
    let expected = home.blocks("--range 100..");
    let node = home.serve("--no-views");
    let logs = client::logs(&node, "finalized/logs?from_block=100").await;

    assert_has(home.run("compact --dry-run --keep-blocks 200"), &["would recompress 181", "0..99"]);
    assert_eq!(home.status()["first"]["number"], 0);
    assert_has(
        home.run("compact --keep-blocks 200 --keep-orphans 0"),
        &["recompressed 181", "0..99"],
    );
    assert_eq!(home.status()["first"]["number"], 100);
    assert_has(home.run("compact"), &["recompressed 0 blocks"]);
    assert_has(home.run("verify"), &["200 blocks checked", "sound"]);
    assert_eq!(home.blocks(""), expected);
    assert!(client::logs(&node, "finalized/logs?from_block=100").await == logs);

    // An export whose output nobody reads stays under way.
    let mut export = home.command("export -").stdout(Stdio::piped()).spawn().unwrap();
    eventually(async || {
        let jobs = jobs(&node).await;
        let facts = |job: &Value| json!([job["job"], job["chain"], job["total_blocks"]]);
        let mut listed = jobs.as_array().unwrap().iter().map(facts);
        listed
            .any(|it| it == json!(["export", "default", 200]))
            .then_some(())
            .ok_or(jobs.to_string())
    })
    .await;
    assert_has(home.run("status"), &["export of chain default: ", " of 200 blocks"]);
    export.stdout.take().unwrap().read_to_end(&mut Vec::new()).unwrap();
    assert!(export.wait().unwrap().success());
    eventually(async || {
        let left = checkpoints(&home);
        (left == 0 && jobs(&node).await == json!([])).then_some(()).ok_or(left.to_string())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_checkpoint_outlasts_the_node_for_as_long_as_a_command_reads_it() {
    let home = simulated(300);
    let expected = home.run("export -");
    let node = home.serve("--no-views");
    let mut export = home.command("export -").stdout(Stdio::piped()).spawn().unwrap();
    eventually(async || jobs(&node).await.get(0).cloned().ok_or(String::new())).await;
    drop(node);
    drop(home.serve("--no-views"));
    assert_eq!(checkpoints(&home), 1);

    let mut lines = String::new();
    export.stdout.take().unwrap().read_to_string(&mut lines).unwrap();
    assert!(export.wait().unwrap().success() && lines == expected);
    assert_eq!(checkpoints(&home), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_full_disk_segments_are_archived_and_evicted_without_compaction() {
    let home = simulated(100);
    let archive = format!("--archive file://{} --local-budget 1B", home.path("bucket").display());
    let node =
        home.serve(&format!("--no-views --compact-sealed --min-free-space 1000TB {archive}"));
    node.wait_for("/archive/evicted/0/0", 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_compacts_each_segment_before_it_archives_it() {
    let lines = Home::new().run("simulate --profile mainnet --blocks 24");
    let mut sizes = Vec::new();
    for flags in ["", "--compact-sealed --plain-payloads", "--compact-sealed"] {
        let home = Home::new();
        let archive =
            format!("--archive file://{} --local-budget 1B", home.path("bucket").display());
        let mut node = home.serve(&format!(
            "--stdin --no-views --segment-size 4 --finality-depth 15 {archive} {flags}"
        ));
        node.feed(&lines);
        node.wait_for("/archive/evicted", json!([[0, 7]])).await;
        let objects = std::fs::read_dir(home.path("bucket/chains/default/segments")).unwrap();
        sizes.push(objects.map(|it| it.unwrap().metadata().unwrap().len()).sum::<u64>());
        assert_has(home.run("verify --range 0..7"), &["8 blocks checked", "sound"]);
    }
    assert!(sizes[1] < sizes[0] * 9 / 10 && sizes[2] < sizes[1] * 9 / 10, "{sizes:?}");
}

#[test]
fn an_interrupted_check_or_export_can_be_resumed() {
    let home = simulated(520);
    let note = r#"{"blocks/default": [{"start": 0, "end": 256}]}"#;
    home.write("blocklog-data/verified", note);
    // A check of other blocks leaves the note alone.
    assert_has(home.run("verify --range 400..415"), &["16 blocks checked"]);
    assert_has(home.run("verify --resume"), &["264 blocks checked", "0..255 were checked by an"]);
    assert_has(home.run("verify --resume"), &["520 blocks checked"]);
    home.write("blocklog-data/verified", note);
    assert_has(home.run("verify --resume --range 0..299"), &["48 blocks checked"]);
    home.write("blocklog-data/verified", note);
    assert_has(home.run("verify"), &["520 blocks checked"]);
    assert!(!home.path("blocklog-data/verified").exists());

    home.run("export --range 0..399 out");
    let [lost, kept] = [100, 200].map(|base| home.path(&format!("out/{base:010}.dbin.zst")));
    let whole = std::fs::read(&lost).unwrap();
    std::fs::remove_file(&lost).unwrap();
    std::fs::write(&kept, "as it was").unwrap();
    home.run("export --resume --range 0..399 out");
    assert!(std::fs::read(lost).unwrap() == whole && std::fs::read(kept).unwrap() == b"as it was");
    assert_has(home.fail("export --resume out.fire"), &["--resume is for bundles"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn space_comes_back_from_files_that_two_chains_share() {
    let home = Home::new();
    let noise = |number: u64| crate::archive::noisy_blocks(number..=number, 100_000);
    for chain in ["a", "b"] {
        home.write(
            chain,
            crate::harness::fire::INIT.to_owned() + &(1..=100).map(noise).collect::<String>(),
        );
    }
    home.write(
        "config.toml",
        "[[chains]]\nchain = 'a'\nbackfill = ['a']\n[[chains]]\nchain = 'b'\nbackfill = ['b']",
    );
    let node = home.serve("--no-views --config config.toml");
    for index in 0..2 {
        node.wait_for_chain(index, "/head/number", 100).await;
    }
    home.run("compact --chain a --keep-blocks 1");
    eventually(async || {
        let blobs =
            files(&home).into_iter().filter(|(path, _)| path.extension() == Some("blob".as_ref()));
        let bytes: u64 = blobs.map(|(_, size)| size).sum();
        (10_000_000..10_500_000).contains(&bytes).then_some(()).ok_or(bytes.to_string())
    })
    .await;
    assert_has(home.run("verify"), &["chain b: 100 blocks checked", "sound"]);
}
