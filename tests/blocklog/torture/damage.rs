//! Bytes that change in stored files.

use std::{fs, path::Path, process::Command};

use fastrand::Rng;

use super::{Seed, report, setting};
use crate::{
    harness::{Home, assert_has, fire, succeed},
    offline::files,
    streams::Stream,
};

fn flip(path: &Path, at: u64) {
    let mut bytes = fs::read(path).unwrap();
    bytes[at as usize] ^= 0x10;
    fs::write(path, bytes).unwrap();
}

fn chain(blocks: u64, len: impl Fn(u64) -> usize) -> String {
    let mut random = Rng::with_seed(1);
    let line = |n: u64| {
        let payload: Vec<_> = (0..len(n)).map(|_| random.u8(..)).collect();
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

#[test]
fn small_payloads_in_a_damaged_table_are_named_and_restored() {
    let home = Home::new();
    home.write("in", chain(300, |_| 2000));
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

/// Every answer must be the right one or an error, and `verify` must know of every error.
#[tokio::test]
async fn a_flipped_bit_in_any_file_gives_an_error_and_never_wrong_data() {
    const PATHS: [&str; 4] = [
        "s",
        "chains/default/finalized/blocks",
        "chains/default/accepted/headers",
        "chains/default/finalized/headers",
    ];
    let original = Home::new();
    original.write("in", chain(40, |number| if number % 2 == 0 { 9000 } else { 500 }));
    original.run("backfill --segment-size 8 --range ..30 in");
    for len in [70_000, 900] {
        let node = original.serve("--no-views --backfill in");
        let stream = Stream::at(&node, "s", Stream::TEXT);
        stream.request(reqwest::Method::PUT).send().await.unwrap().error_for_status().unwrap();
        stream.append("x".repeat(len)).await;
        node.wait_for("/backfill/state", "ended").await;
    }
    let read = async |home: &Home| {
        let (node, mut answers) = (home.serve("--no-views"), Vec::new());
        for path in PATHS {
            let response = node.get(&format!("/v1/stream/{path}")).await;
            assert!(
                matches!(response.status().as_u16(), 200 | 500),
                "{path}: {}",
                response.status()
            );
            answers.push(if response.status() == 200 { response.bytes().await.ok() } else { None });
        }
        answers
    };
    let copy = || {
        let home = Home::new();
        succeed(
            Command::new("cp").arg("-r").arg(original.path("blocklog-data")).arg(home.path("")),
        );
        home
    };
    let (expected, first, mut noticed) = (read(&copy()).await, setting("SEED", 1), 0);

    let flips = setting("FLIPS", 24);
    for seed in first..first + flips {
        let (_seed, home, mut random) = (Seed(seed), copy(), Rng::with_seed(seed));
        let candidates: Vec<_> = files(&home).into_iter().filter(|(_, len)| *len > 0).collect();
        let (path, len) = &candidates[seed as usize % candidates.len()];
        flip(path, random.u64(..*len));

        let verified = home.command("verify").output().unwrap();
        assert!(matches!(verified.status.code(), Some(0 | 1)), "{path:?}: {verified:?}");
        noticed += u64::from(!verified.status.success());
        // This opens the store just as a node does, and then has nothing to do.
        home.write("nothing", "");
        let opened = home.command("backfill nothing").output().unwrap();
        if !opened.status.success() {
            assert!(
                opened.status.code() == Some(1) && !verified.status.success(),
                "{path:?}: {opened:?}"
            );
            continue;
        }
        for (answer, expected) in read(&home).await.iter().zip(&expected) {
            assert!(
                answer == expected || answer.is_none() && !verified.status.success(),
                "{path:?}"
            );
        }
    }
    assert!(noticed > 0);
    report(format!(
        "flips from seed {first}: {flips}, of which verify reported {noticed} and the rest changed no answer"
    ));
}
