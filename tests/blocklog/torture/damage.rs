//! Bytes that change in stored files.

use std::{fs, path::Path, process::Command};

use fastrand::Rng;
use prost::Message;
use tonic::Code;

use super::{Seed, report, setting};
use crate::{
    dna::channel,
    harness::{
        Home, Node, assert_has, eventually,
        evm::{self, firehose},
        fire, rpc, succeed,
    },
    offline::files,
    streams::Stream,
    views::replay,
};

const BLOCKS: u64 = 40;

fn flip(path: &Path, at: u64) {
    let mut bytes = fs::read(path).unwrap();
    bytes[at as usize] ^= 0x10;
    fs::write(path, bytes).unwrap();
}

fn small_blocks(blocks: u64) -> String {
    let mut random = Rng::with_seed(1);
    let line = |n: u64| {
        let payload: Vec<_> = (0..2000).map(|_| random.u8(..)).collect();
        fire::line(n, &format!("m{n}"), &format!("m{}", n - 1), n, payload)
    };
    fire::INIT.to_owned() + &(1..=blocks).map(line).collect::<String>()
}

#[tokio::test]
async fn a_damaged_log_is_refused_and_never_taken_for_a_shorter_history() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    for index in 0..50 {
        stream.append(format!("{index:99}\n")).await;
    }
    let whole = stream.text().await;
    node.kill();
    let (log, len) = files(&home)
        .into_iter()
        .find(|(path, _)| path.extension() == Some("log".as_ref()))
        .unwrap();
    flip(&log, len - 2000);

    let before = files(&home);
    for command in ["serve", "verify", "compact"] {
        assert_has(
            home.fail(command),
            &["acknowledged changes cannot be read", "delete", "ACKNOWLEDGED"],
        );
    }
    assert_eq!(files(&home), before);
    fs::remove_file(home.path("blocklog-data/db/ACKNOWLEDGED")).unwrap();
    let node = home.serve("");
    let left = Stream::at(&node, "s", Stream::TEXT).text().await;
    assert!(whole.starts_with(&left) && (3000..5000).contains(&left.len()), "{left}");
}

#[tokio::test]
async fn going_on_without_the_lost_writes_is_offered_only_if_it_works() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    for _ in 0..20 {
        stream.append(vec![b'x'; 1 << 20]).await;
    }
    let find = |kind: &str| {
        files(&home).into_iter().find(|(path, _)| path.extension() == Some(kind.as_ref()))
    };
    eventually(async || find("sst").ok_or("nothing was flushed".to_owned())).await;
    node.kill();
    let (oldest, len) = find("log").unwrap();
    flip(&oldest, len / 2);

    let advice = home.fail("verify");
    assert_has(&advice, &["Restore a backup"]);
    fs::remove_file(home.path("blocklog-data/db/ACKNOWLEDGED")).unwrap();
    assert_eq!(advice.contains("delete"), Node::try_start(&mut home.command("serve")).is_ok());
}

#[tokio::test]
async fn a_damaged_length_in_the_manifest_is_not_taken_for_a_torn_write() {
    let home = Home::new();
    for path in ["a", "b", "c"] {
        Stream::create(&home.serve(""), path, Stream::TEXT).await;
    }
    let (manifest, _) = files(&home)
        .into_iter()
        .rfind(|(path, _)| path.to_string_lossy().contains("MANIFEST"))
        .unwrap();
    let whole = fs::read(&manifest).unwrap();
    let mut starts = vec![0];
    while let Some(&[.., low, high]) = whole[starts[starts.len() - 1]..].first_chunk::<6>() {
        starts.push(starts[starts.len() - 1] + 7 + usize::from(u16::from_le_bytes([low, high])));
    }
    for start in starts.iter().rev().skip(1).take(20) {
        flip(&manifest, *start as u64 + 5);
        assert_has(home.fail("verify"), &["MANIFEST", "wrong length"]);
        fs::write(&manifest, &whole).unwrap();
    }

    let torn = &whole[starts[starts.len() - 2]..whole.len() - 1];
    fs::write(&manifest, [&whole, torn].concat()).unwrap();
    assert_has(home.run("verify"), &["3 streams checked", "sound"]);
}

#[test]
fn small_payloads_in_a_damaged_table_are_named_and_restored() {
    let home = Home::new();
    home.write("in", small_blocks(300));
    home.run("backfill --segment-size 16 in");
    home.run("compact --level 1");
    let blocks = home.blocks("");
    let (table, len) = files(&home).into_iter().max_by_key(|(_, len)| *len).unwrap();
    flip(&table, len / 2);

    let verify = |args| {
        let output = home.command(args).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert_has(verify("verify"), &["payloads of blocks 1", "a table", "verify --repair"]);
    assert_has(home.fail("export -"), &["damaged"]);
    let report = verify("verify --repair");
    let remedy =
        report.split_once("Restore them: blocklog ").expect(&report).1.lines().next().unwrap();
    home.run(&remedy.replace("<source>", "in"));
    home.run("compact");
    assert_has(home.run("verify"), &["sound"]);
    assert_eq!(home.blocks(""), blocks);
}

/// What each frontend gives of the whole store. `None` is an error.
async fn answers(node: &Node) -> Vec<Option<Vec<u8>>> {
    let chain = "/v1/stream/chains/default";
    let mut answers = Vec::new();
    for path in [
        "/v1/stream/s".to_owned(),
        format!("{chain}/finalized/blocks"),
        format!("{chain}/accepted/headers"),
        format!("{chain}/finalized/logs?address={}", rpc::hex(evm::address(10))),
        "/chain/v1/default/protocols".to_owned(),
        "/chain/v1/default/events".to_owned(),
    ] {
        let response = node.get(&path).await;
        assert!(matches!(response.status().as_u16(), 200 | 500), "{path}: {}", response.status());
        let is_good = response.status() == 200;
        answers.push(Some(response.bytes().await.unwrap().to_vec()).filter(|_| is_good));
    }
    // With zstd, stored frames are passed on without being opened.
    let client = firehose::stream_client::StreamClient::new(channel(&node.grpc[0]).await);
    let mut client = client.accept_compressed(tonic::codec::CompressionEncoding::Zstd);
    let blocks = async {
        let request = firehose::Request { stop_block_num: BLOCKS, ..Default::default() };
        let mut stream = client.blocks(request).await?.into_inner();
        let mut all = Vec::new();
        while let Some(response) = stream.message().await? {
            all.extend(response.encode_to_vec());
        }
        Ok::<_, tonic::Status>(all)
    };
    answers.push(blocks.await.inspect_err(|it| assert_eq!(it.code(), Code::DataLoss, "{it}")).ok());
    answers
}

/// Every answer must be the right one or an error, and `verify` must know of every error.
#[tokio::test]
async fn a_flipped_bit_in_any_file_gives_an_error_and_never_wrong_data() {
    let original = Home::new();
    let flags = replay::flags();
    let lines: String = (1..=BLOCKS).map(|n| replay::line(n, [0, 0], n - 1)).collect();
    original.write("in", evm::INIT.to_owned() + &lines);
    original.run("backfill --segment-size 8 in");
    // The first is left in tables and blobs, and the second in the log.
    for len in [70_000, 900] {
        let node = original.serve(&flags);
        let stream = Stream::at(&node, "s", Stream::TEXT);
        stream.request(reqwest::Method::PUT).send().await.unwrap().error_for_status().unwrap();
        stream.append("x".repeat(len)).await;
        node.wait_for_views(evm::hash(0, BLOCKS)).await;
    }
    let copy = || {
        let home = Home::new();
        succeed(
            Command::new("cp").arg("-r").arg(original.path("blocklog-data")).arg(home.path("")),
        );
        home
    };
    let expected = answers(&copy().serve(&flags)).await;
    assert!(expected.iter().all(|answer| answer.as_ref().is_some_and(|it| it.len() > 100)));

    let first = setting("SEED", 1);
    let flips = setting("FLIPS", 24);
    let mut noticed = 0;
    for seed in first..first + flips {
        let _seed = Seed(seed);
        let home = copy();
        let mut random = Rng::with_seed(seed);
        let candidates: Vec<_> = files(&home).into_iter().filter(|(_, len)| *len > 0).collect();
        let (path, len) = &candidates[seed as usize % candidates.len()];
        flip(path, random.u64(..*len));

        let verified = home.command("verify").output().unwrap();
        assert!(matches!(verified.status.code(), Some(0 | 1)), "{path:?}: {verified:?}");
        let is_noticed = !verified.status.success();
        noticed += u64::from(is_noticed);
        match Node::try_start(&mut home.command(&format!("serve {flags}"))) {
            Err(log) => assert!(is_noticed && log.contains("error: "), "{path:?}: {log}"),
            Ok(node) => {
                for (index, (got, expected)) in
                    answers(&node).await.iter().zip(&expected).enumerate()
                {
                    assert!(
                        got == expected || got.is_none() && is_noticed,
                        "{path:?}: answer {index}"
                    );
                }
            }
        }
    }
    assert!(noticed > 0);
    report(format!(
        "flips from seed {first}: {flips}; verify reported {noticed}, and the rest changed no answer"
    ));
}
