//! Application streams in the archive. `torture/takeover.rs` puts them under load and faults.

use std::{path::Path, process::Command};

use reqwest::Method;
use serde_json::json;

use crate::{
    harness::{
        Home, Node, assert_has, eventually,
        proxy::{Fault, Operation, Proxy},
        s3::{self, S3},
        succeed,
    },
    http::error,
    streams::{Stream, header},
};

/// The flags of a node whose archive is a folder in this home.
fn flags(home: &Home, mode: &str) -> String {
    format!(
        "--archive file://{} --archive-streams {mode} --archive-streams-lag 300ms",
        home.path("bucket").display()
    )
}

fn notes(node: &Node) -> Stream {
    Stream::at(node, "notes", Stream::TEXT)
}

#[tokio::test]
async fn an_empty_node_takes_over_all_that_clients_rely_on_and_fences_the_old_one() {
    for mode in ["sync", "async"] {
        let [first, second] = [Home::new(), Home::new()];
        let flags = flags(&first, mode);
        // These are there before the archive is.
        let key = first.run("key create app --allow-prefix notes");
        let mut old = first.serve("");
        let start = Stream::create(&old, "notes", Stream::TEXT).await.append("one ").await;
        let config = json!({"type": "pull-wake", "pattern": "*", "wake_stream": "wakes"});
        let subscribe = Stream::at(&old, "__ds/subscriptions/s", Stream::JSON).request(Method::PUT);
        assert_eq!(subscribe.json(&config).send().await.unwrap().status(), 201);
        old.terminate().await;

        let old = first.serve(&flags);
        assert_eq!(notes(&old).produce("p", 0, 0, "two ").send().await.unwrap().status(), 200);
        let fork = Stream::at(&old, "fork", Stream::TEXT).request(Method::PUT);
        fork.header("stream-forked-from", "/v1/stream/notes").body("three").send().await.unwrap();
        Stream::create(&old, "gone", Stream::TEXT).await.append("secret").await;
        Stream::at(&old, "gone", Stream::TEXT).delete().await;
        let answers = async |node: &Node| {
            let mut answers = Vec::new();
            for path in [&format!("notes?offset={start}"), "fork", "gone", "__ds/jwks.json"] {
                let response = node.get(&format!("/v1/stream/{path}")).await;
                answers
                    .push((header(&response, "etag").to_owned(), response.text().await.unwrap()));
            }
            (answers, node.json("/v1/stream/__ds/subscriptions/s").await["streams"].take())
        };
        let before = answers(&old).await;
        let lag = async || old.json("/status").await["stream_archive"]["lag_bytes"].take();
        eventually(async || (lag().await == 0).then_some(()).ok_or(String::new())).await;

        let own_key = second.run("key create own");
        let mut new = second.serve(&flags);
        assert_eq!(answers(&new).await, before);
        assert_eq!(notes(&new).produce("p", 0, 0, "two ").send().await.unwrap().status(), 204);
        assert_has(
            error(notes(&old).post("late").await, 503).await,
            &["another node has taken over"],
        );
        assert_has(error(old.get("/readyz").await, 503).await, &["taken over"]);
        assert_has(first.run("status"), &[&format!("streams: {mode}"), "taken over"]);
        assert_eq!(
            [old.metric("stream_archive_up").await, new.metric("stream_archive_up").await],
            [0, 1]
        );
        assert_eq!(notes(&old).text().await, "one two ");

        // A supervisor that restarts the old node must not take the streams back.
        old.kill();
        assert_has(first.fail(&format!("serve {flags}")), &["moved on", "--take-over-streams"]);
        notes(&new).append("four").await;
        assert!(new.terminate().await.success());

        let back = first.serve(&format!("{flags} --take-over-streams --auth"));
        for key in [key, own_key] {
            let read = notes(&back).query("").bearer_auth(key.trim()).send().await.unwrap();
            assert_eq!(read.text().await.unwrap(), "one two four");
        }
        assert_has(first.run("verify"), &["2 streams checked", "sound"]);
    }
}

#[tokio::test]
async fn what_changes_offline_or_without_the_flag_reaches_the_archive_later() {
    let [home, successor] = [Home::new(), Home::new()];
    let flags = flags(&home, "sync");
    let node = home.serve(&flags);
    Stream::create(&node, "notes", Stream::TEXT).await.append("one ").await;
    let revoked = home.run("key create revoked");
    node.kill();
    home.run(&format!("key revoke {revoked}"));
    let node = home.serve("");
    assert_has(node.log(), &["on this disk alone"]);
    notes(&node).append("two ").await;
    node.kill();
    home.run("compact --stream-keep-bytes 4");
    home.serve(&flags).kill();

    assert_eq!(notes(&successor.serve(&flags)).text().await, "two ");
    assert_eq!(successor.run("key list"), "");
}

#[tokio::test]
async fn a_node_that_would_lose_either_side_does_not_start_and_fences_nobody() {
    let [home, other] = [Home::new(), Home::new()];
    let flags = flags(&home, "sync");
    let node = home.serve(&flags);
    Stream::create(&node, "notes", Stream::TEXT).await;
    home.run("backup old");
    notes(&node).append("new").await;
    Stream::create(&other.serve(""), "own", Stream::TEXT).await;

    assert_has(other.fail(&format!("serve {flags}")), &["different streams"]);
    assert_has(home.fail(&format!("serve {flags} --data-dir old")), &["old copy"]);
    notes(&node).append("er").await;
    let apart = home.serve("--archive-streams off --data-dir old");
    notes(&apart).append("apart").await;
    apart.kill();
    assert!(!home.serve("--data-dir old").log().contains("this disk alone"));

    for (args, cause) in [
        ("--archive-streams sync", "needs --archive"),
        ("--archive-streams yes", "sync, async, off"),
        ("--take-over-streams", "needs --archive-streams"),
        ("--archive-streams-lag 1ms", "100ms to 60s"),
    ] {
        assert_has(other.fail(&format!("serve {args}")), &[cause]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn while_the_bucket_is_down_answers_wait_and_none_is_lost() {
    let Some(s3) = S3::start() else { return };
    let proxy = Proxy::start(s3.address);
    for mode in ["sync", "async"] {
        let home = Home::with_s3(proxy.address);
        let flags = format!(
            "--archive {}/{mode} --archive-streams {mode} --archive-streams-lag 500ms",
            s3::URL
        );
        let mut node = home.serve(&flags);
        let stream = Stream::create(&node, "notes", Stream::TEXT).await;
        proxy.fail(Operation::WriteStreams, std::iter::repeat(Fault::SlowDown));

        // With async, appends are answered until the lag reaches its limit.
        let mut answered = 0;
        let waiting = loop {
            let mut append = tokio::spawn(stream.request(Method::POST).body("x").send());
            let is_overdue = async || {
                let report = node.json("/status").await["stream_archive"].take();
                let is_late = report["lag_ms"].as_u64() > Some(3000);
                (is_late && report["lag_bytes"].as_u64() > Some(0))
                    .then_some(())
                    .ok_or(report.to_string())
            };
            tokio::select! {
                answer = &mut append => assert_eq!(answer.unwrap().unwrap().status(), 204),
                () = eventually(is_overdue) => break append,
            }
            answered += 1;
            assert!(mode == "async" && answered < 100_000, "it is acknowledged with no bucket");
        };
        assert_eq!(stream.text().await.len(), answered);

        proxy.heal();
        assert_eq!(waiting.await.unwrap().unwrap().status(), 204);
        assert!(node.terminate().await.success());
        let successor = Home::with_s3(proxy.address);
        assert_eq!(notes(&successor.serve(&flags)).text().await.len(), answered + 1);
    }
}

#[test]
fn a_bucket_that_refuses_the_node_is_named_at_the_start() {
    let Some(s3) = S3::start() else { return };
    let proxy = Proxy::start(s3.address);
    for operation in [Operation::ReadStreams, Operation::WriteStreams] {
        proxy.heal();
        proxy.fail(operation, std::iter::repeat(Fault::Denied));
        let serve = format!("serve --archive {} --archive-streams sync", s3::URL);
        assert_has(Home::with_s3(proxy.address).fail(&serve), &[s3::URL, "403"]);
    }
}

#[tokio::test]
async fn the_released_format_is_taken_over_whole() {
    let home = Home::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/streams-1.tar.zst");
    succeed(Command::new("tar").arg("-xf").arg(fixture).current_dir(home.path("")));
    crate::offline::format::check_answers(&home, &home.serve(&flags(&home, "sync"))).await;
}
