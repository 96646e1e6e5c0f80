//! `status` and `tail`.

use std::fs::File;

use crate::harness::{Home, assert_has, eventually, fire};

async fn wait_for_text(home: &Home, file: &str, part: &str) -> String {
    eventually(async || Some(home.read(file)).filter(|t| t.contains(part)).ok_or(home.read(file)))
        .await
}

#[tokio::test]
async fn status_asks_a_running_node_and_reads_a_stopped_one() {
    let home = Home::new();
    let mut node = home.serve("--stdin --chain-id 5");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=3, 2) + &fire::main(7..=7, 0));
    node.wait_for("/waiting_blocks", 1).await;
    node.wait_for("/views/position/number", 3).await;
    let stored = [
        "default (chain id 5, test.Block)",
        "finalized  2  m2",
        "head       3  m3",
        "holes      4..6",
    ];

    assert_eq!(home.status(), node.json("/status").await["chains"][0]);
    assert_has(home.run("status"), &[&stored[..], &["source     running"]].concat());
    assert_has(Home::new().run(&format!("status --url {}", node.url)), &stored);
    node.kill();
    assert_has(home.run("status"), &[&stored[..], &["source     none"]].concat());
}

#[tokio::test]
async fn tail_shows_blocks_reorgs_and_finality_as_they_happen() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=2, 0));
    node.wait_for("/head/number", 2).await;
    let [out, err] = ["out", "err"].map(|name| File::create(home.path(name)).unwrap());
    let mut tail = home.command("tail").stdout(out).stderr(err).spawn().unwrap();
    wait_for_text(&home, "err", "Following chain default: head 2 (m2)").await;

    node.feed(fire::fork('x', 2..=3, 'm', 2));
    let shown = wait_for_text(&home, "out", "and all below it\n").await;
    node.kill();
    wait_for_text(&home, "err", "retrying").await;
    tail.kill().unwrap();
    tail.wait().unwrap();
    assert_eq!(
        shown.lines().collect::<Vec<_>>(),
        [
            "undo           2  m2  reorg, back to 1",
            "new            2  x2  1970-01-01T00:00:02Z  parent m1",
            "new            3  x3  1970-01-01T00:00:03Z  parent x2",
            "final          2  x2  and all below it",
        ]
    );
}
