//! A disk that fails or fills up, and a clock that jumps.

use std::{fs, path::PathBuf, process::Stdio};

use reqwest::Method;

use super::shim::Shim;
use crate::{
    dna::{Client, after},
    harness::{Home, Node, assert_has, data, eventually, fire},
    http::error,
    streams::{Stream, header},
};

fn shimmed(home: &Home) -> Option<(Shim, Node)> {
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=3, 0));
    home.run("backfill in");
    let shim = Shim::new(home)?;
    let mut node = Node::start(shim.preload(home.command("serve --stdin").stdin(Stdio::piped())));
    node.feed(fire::INIT);
    Some((shim, node))
}

#[tokio::test]
async fn a_failed_write_or_sync_is_not_acknowledged_and_a_restart_recovers() {
    for fault in ["fail-write", "fail-sync"] {
        let home = Home::new();
        let Some((shim, mut node)) = shimmed(&home) else { return };
        let stream = Stream::create(&node, "s", Stream::TEXT).await;
        assert_eq!(stream.produce("p", 0, 0, "kept").send().await.unwrap().status(), 200);

        shim.set(fault, "");
        let refused = stream.produce("p", 0, 1, " once").send().await.unwrap();
        assert_has(error(refused, 503).await, &["Input/output error", "restart"]);
        // Nobody knows what reached the disk, so a disk that works again changes nothing.
        shim.clear(fault);
        error(stream.produce("p", 0, 1, " once").send().await.unwrap(), 503).await;
        node.feed(fire::main(4..=4, 0));
        assert_has(node.failure().await, &["a write failed"]);
        assert_has(error(node.get("/readyz").await, 503).await, &["a write failed"]);
        assert_eq!(node.metric("store_failed").await, 1);
        assert_eq!(stream.text().await, "kept");
        assert_eq!(
            Client::request(&node, after(2, "m2")).await.take(1).await,
            ["accepted 2:m2..3:m3 [m3]"]
        );
        assert_eq!(node.json("/status").await["chains"][0]["head"]["number"], 3);
        node.kill();

        let node = home.serve("");
        let stream = Stream::at(&node, "s", Stream::TEXT);
        assert!(stream.produce("p", 0, 1, " once").send().await.unwrap().status().is_success());
        assert_eq!(stream.text().await, "kept once");
        node.kill();
        assert_has(home.run("verify"), &["sound"]);
    }
}

/// A node on a file system of its own, and the way into that.
fn on_small_disk(home: &Home) -> Option<(Node, PathBuf)> {
    fs::create_dir(home.path("disk")).unwrap();
    let command =
        |args| home.command_after("unshare -rm", "mount -t tmpfs -o size=160m tmpfs disk", args);
    let may_mount = command("--version").output().unwrap().status.success();
    data::required(may_mount.then(|| home.path("disk")), "leave to mount a tmpfs: unshare -rm")?;
    let args = "serve --stdin --data-dir disk/data --min-free-space 48MiB";
    let node = Node::start(command(args).stdin(Stdio::piped()));
    let disk = format!("/proc/{}/cwd/disk", node.child.id()).into();
    Some((node, disk))
}

#[tokio::test]
async fn a_filling_disk_gives_507_and_writing_resumes_once_there_is_room() {
    let home = Home::new();
    let Some((mut node, disk)) = on_small_disk(&home) else { return };
    let big = Stream::create(&node, "big", Stream::TEXT).await;
    let small = Stream::create(&node, "small", Stream::TEXT).await;
    small.append("a").await;
    node.feed(fire::INIT.to_owned() + &fire::main(1..=1, 0));
    node.wait_for("/head/number", 1).await;
    let takes_writes = async || {
        let status = small.post("b").await.status();
        (status == 204).then_some(()).ok_or(status.to_string())
    };

    // Someone else fills it.
    let free = node.metric("disk_free_bytes").await as usize;
    fs::write(disk.join("ballast"), vec![1; free - (40 << 20)]).unwrap();
    assert_has(error(small.post("lost").await, 507).await, &["writes stop at 48.0 MiB"]);
    error(Stream::at(&node, "new", Stream::TEXT).request(Method::PUT).send().await.unwrap(), 507)
        .await;
    assert_has(error(node.get("/readyz").await, 503).await, &["writes stop at"]);
    assert_eq!(node.metric("store_full").await, 1);
    node.feed(fire::main(2..=2, 0));
    eventually(async || node.log().contains("ingest is waiting").then_some(()).ok_or(node.log()))
        .await;
    assert_eq!(small.text().await, "a");
    fs::remove_file(disk.join("ballast")).unwrap();
    node.wait_for("/head/number", 2).await;
    eventually(takes_writes).await;
    assert_eq!(node.get("/readyz").await.status(), 200);

    // The node fills it, and a delete makes room.
    let mut random = fastrand::Rng::with_seed(1);
    let mut body = vec![0; 200_000];
    let mut stored = 0;
    let refused = loop {
        random.fill(&mut body);
        match big.post(body.clone()).await {
            response if response.status() == 204 => stored += body.len(),
            response => break response,
        }
    };
    error(refused, 507).await;
    assert_eq!(
        big.chunks("offset=-1").await.iter().map(|chunk| chunk.body.len()).sum::<usize>(),
        stored
    );
    big.delete().await;
    let has_room = async || {
        let free = node.metric("disk_free_bytes").await;
        (free > 100 << 20).then_some(()).ok_or(format!("{free} bytes are free\n{}", node.log()))
    };
    eventually(has_room).await;
    eventually(takes_writes).await;
    assert_eq!((small.text().await.as_str(), node.metric("store_failed").await), ("abb", 0));
}

#[test]
fn a_backfill_that_runs_out_of_free_space_fails_and_says_so() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=3, 0));
    assert_has(home.fail("backfill --min-free-space 1PiB in"), &["writes stop at 1.0 PiB"]);
    assert_has(home.run("backfill in"), &["Stored 3 blocks"]);
}

#[tokio::test]
async fn offsets_and_cursors_only_move_forward_while_the_clock_jumps() {
    const YEAR: i64 = 365 * 86_400;
    let home = Home::new();
    let Some((shim, mut node)) = shimmed(&home) else { return };
    let streams = [
        Stream::create(&node, "s", Stream::TEXT).await,
        Stream::at(&node, "chains/default/accepted/headers", Stream::JSON),
    ];
    let mut positions = [("-1".to_owned(), 0u64), ("-1".to_owned(), 0)];
    let mut socket = crate::views::socket::Socket::subscribed(&node, &["chain.*.blocks"]).await;
    let mut sequence = 0;
    let lag = async |node: &Node| {
        let text = node.get("/metrics").await.text().await.unwrap();
        let line = text.lines().find(|line| line.starts_with("blocklog_head_lag_seconds")).unwrap();
        line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()
    };
    let start = lag(&node).await;

    for (number, jump) in (4..).zip([0, 10 * YEAR, -3600, -40 * YEAR, 3600, 0]) {
        shim.set("clock", jump);
        assert!((lag(&node).await - start - jump as f64).abs() < 600.0, "the clock did not jump");
        streams[0].append(number.to_string()).await;
        node.feed(fire::main(number..=number, 0));
        for (stream, (offset, cursor)) in streams.iter().zip(&mut positions) {
            node.wait_for("/head/number", number).await;
            let response =
                stream.get(&format!("offset={offset}&cursor={cursor}&live=long-poll")).await;
            let next = (
                header(&response, "stream-next-offset").to_owned(),
                header(&response, "stream-cursor").parse().unwrap(),
            );
            assert!(
                next.0 > *offset && next.1 > *cursor,
                "{next:?} came after {offset} and {cursor}"
            );
            (*offset, *cursor) = next;
        }
        let event = loop {
            let event = socket.next().await;
            if event["payload"]["hash"] == format!("m{number}") {
                break event["sequence"].as_u64().unwrap();
            }
        };
        assert!(std::mem::replace(&mut sequence, event) < event);
    }
    assert_eq!(streams[0].text().await, "456789");
}

#[tokio::test]
async fn a_node_that_waits_for_room_still_stops_when_asked() {
    let home = Home::new();
    let mut node = home.serve("--stdin --min-free-space 1PiB --shutdown-timeout 1h");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=3, 0));
    eventually(async || node.log().contains("ingest is waiting").then_some(()).ok_or(node.log()))
        .await;
    assert!(node.terminate().await.success());
}
