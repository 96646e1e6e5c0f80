//! Limits that take long to reach.

use std::time::Duration;

use axum::{Router, routing::post};
use futures_util::{StreamExt, future::join_all, stream};
use prost::encoding::{string, uint64};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::{capped, refused};
use crate::{
    harness::{Home, Node, assert_has, http_client},
    http::error,
    streams::Stream,
};

/// All that the node says before it hangs up, which it must do within twice the limit.
async fn until_closed(node: &Node, sent: &str, seconds: u64) -> String {
    let address = node.url.rsplit('/').next().unwrap();
    let mut said = String::new();
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(sent.as_bytes()).await.unwrap();
    timeout(Duration::from_secs(2 * seconds), socket.read_to_string(&mut said))
        .await
        .expect(sent)
        .unwrap();
    said
}

#[tokio::test]
#[ignore = "waits for 75 s: run tools/torture"]
async fn whoever_takes_too_long_is_cut_off() {
    let homes = [(); 3].map(|()| Home::new());
    homes[2].certify();
    let flags = ["", "--auth", "--tls-cert cert.pem --tls-key key.pem"];
    let [open, guarded, secure] = [0, 1, 2].map(|index| capped(&homes[index], flags[index]));
    let stream = Stream::create(&open, "s", Stream::TEXT).await;

    let (called, mut calls) = tokio::sync::mpsc::unbounded_channel();
    let hang = async move || {
        called.send(()).unwrap();
        std::future::pending::<()>().await
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let hook = json!({"type": "webhook", "pattern": "s", "webhook": {"url": format!("http://{}/", listener.local_addr().unwrap())}});
    tokio::spawn(axum::serve(listener, Router::new().route("/", post(hang))).into_future());
    let subscribe = open.http.put(format!("{}/v1/stream/__ds/subscriptions/hook", open.url));
    assert_eq!(subscribe.json(&hook).send().await.unwrap().status(), 201);
    stream.append("x").await;

    let half = |path| {
        format!(
            "POST {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\ncontent-length: 2\r\n\r\nx"
        )
    };
    let append = half("/v1/stream/s");
    let sign_in = half("/chain/v1/auth/verify");
    let said = join_all([
        until_closed(&open, &append, 30),
        until_closed(&guarded, &sign_in, 30),
        until_closed(&open, "GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n", 75),
        until_closed(&secure, "", 10),
    ])
    .await;
    let statuses: Vec<_> = said.iter().map(|text| text.get(9..12)).collect();
    assert_eq!(statuses, [Some("408"), Some("400"), Some("200"), None]);
    assert!(
        calls.try_recv().is_ok() && calls.try_recv().is_ok(),
        "the webhook was not tried again"
    );
}

#[tokio::test]
#[ignore = "makes 100,000 streams: run tools/torture"]
async fn idle_streams_are_loaded_again_and_too_many_cannot_be_subscribed_to() {
    let home = Home::new();
    let node = capped(&home, "");
    Stream::create(&node, "first", Stream::TEXT).await.append("kept").await;
    let create = async |n| drop(Stream::create(&node, &format!("s/{n}"), Stream::TEXT).await);
    stream::iter(0..100_001).for_each_concurrent(64, create).await;
    assert_eq!(Stream::at(&node, "first", Stream::TEXT).text().await, "kept");

    let all = json!({"type": "pull-wake", "pattern": "s/*", "wake_stream": "first"});
    let subscribe = node.http.put(format!("{}/v1/stream/__ds/subscriptions/all", node.url));
    assert_has(error(subscribe.json(&all).send().await.unwrap(), 400).await, &["100000"]);
}

#[tokio::test]
#[ignore = "makes 10,000 keys: run tools/torture"]
async fn one_key_too_many_is_refused() {
    let home = Home::new();
    let _node = capped(&home, "");
    let control = http_client().unix_socket(home.path("blocklog-data/control")).build().unwrap();
    for _ in 0..10_000 {
        let create = control
            .post("http://localhost/control/keys")
            .json(&json!({"Create": {"name": "", "scope": "read"}}));
        create.send().await.unwrap().error_for_status().unwrap();
    }
    refused(&home, "key create", &["at most 10000 keys"]);
}

#[test]
#[ignore = "reads a million blocks: run tools/torture"]
fn a_bundle_with_too_many_blocks_is_refused() {
    let home = Home::new();
    let mut block = Vec::new();
    uint64::encode(1, &1, &mut block);
    string::encode(2, &"a".to_owned(), &mut block);
    let framed = [&(block.len() as u32).to_be_bytes()[..], &block].concat();
    home.write("in.dbin", [b"dbin\0ETH01".to_vec(), framed.repeat(1_000_001)].concat());
    refused(&home, "backfill in.dbin", &["at most 1000000 blocks"]);
}
