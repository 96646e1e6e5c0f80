//! What clients send.

use std::io::ErrorKind;

use bytes::Bytes;
use futures_util::future::join_all;
use prost::Message;
use reqwest::Method;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::{Code, codec::CompressionEncoding};

use super::{bomb, capped};
use crate::{
    dna::channel,
    filters::client,
    harness::{
        Home, assert_has, eventually,
        evm::{dna, firehose},
    },
    http::error,
    streams::Stream,
    views::socket::Socket,
};

#[tokio::test]
async fn grpc_requests_past_their_limits_are_refused() {
    let home = Home::new();
    let node = capped(&home, "");
    let filters = |filter| dna::StreamDataRequest { filter, ..Default::default() };
    for (request, code, cause) in [
        (filters(vec![vec![0; 64 << 20].into()]), Code::OutOfRange, "67108864"),
        (filters(vec![Bytes::new(); 65_537]), Code::InvalidArgument, "at most 65536"),
        (filters(vec![Bytes::new(); 17]), Code::InvalidArgument, "at most 16"),
    ] {
        let status = client::dna(&node, request).await.unwrap_err();
        assert_eq!(status.code(), code, "{status}");
        assert_has(status.message(), &[cause]);
    }

    let transforms = vec![client::any("HeaderOnly", ()); 257];
    let mut firehose = firehose::stream_client::StreamClient::new(channel(&node.grpc[0]).await);
    let status =
        firehose.blocks(firehose::Request { transforms, ..Default::default() }).await.unwrap_err();
    assert_has(status.message(), &["at most 256"]);

    // Ten gigabytes, and then thirty million empty transforms, each in a few kilobytes.
    let empty = firehose::Request { transforms: vec![Default::default()], ..Default::default() };
    let lists = zstd::bulk::compress(&empty.encode_to_vec().repeat(30_000_000), 1).unwrap();
    let http2 = crate::harness::http_client().http2_prior_knowledge().build().unwrap();
    for (packed, cause) in [(bomb(b"", 0, 10_000), "67108864"), (lists, "65536")] {
        let body = [&[1][..], &(packed.len() as u32).to_be_bytes(), &packed].concat();
        let request =
            http2.post(format!("http://{}/sf.firehose.v2.Stream/Blocks", node.grpc[0])).body(body);
        let request =
            request.header("content-type", "application/grpc").header("grpc-encoding", "zstd");
        assert_has(
            crate::streams::header(&request.send().await.unwrap(), "grpc-message"),
            &[cause],
        );
    }
    let mut firehose = firehose.send_compressed(CompressionEncoding::Zstd);
    assert!(firehose.blocks(firehose::Request::default()).await.is_ok());
}

#[tokio::test]
async fn http_requests_past_their_limits_are_refused() {
    let home = Home::new();
    let node = capped(&home, "--max-subscriptions 1000");
    let stream = Stream::create(&node, "s", Stream::JSON).await;
    error(stream.post(vec![b' '; (64 << 20) + 1]).await, 413).await;
    error(stream.post("[".repeat(129) + &"]".repeat(129)).await, 400).await;
    let long = "x".repeat(257);
    for request in [
        stream.produce(&long, 0, 0, "1"),
        stream.request(Method::POST).body("1").header("stream-seq", &long),
        node.http
            .put(format!("{}2", stream.url))
            .header("content-type", format!("a/{}", &long[2..])),
    ] {
        assert_has(error(request.send().await.unwrap(), 400).await, &["256"]);
    }
    assert_eq!(stream.text().await, "[]");
    error(node.get(&format!("/v1/stream/{}", "p".repeat(1025))).await, 414).await;
    for page in ["protocols?limit=10001", "events?limit=1001", "scope?limit=1001"] {
        error(node.get(&format!("/chain/v1/default/{page}")).await, 400).await;
    }

    let subscribe = async |id: &str, more: serde_json::Value| {
        let mut body = json!({"type": "pull-wake", "pattern": "none/*", "wake_stream": "s"});
        body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let url = format!("{}/v1/stream/__ds/subscriptions/{id}", node.url);
        node.http.put(url).json(&body).send().await.unwrap()
    };
    let streams: Vec<_> = (0..10_001).map(|n| n.to_string()).collect();
    for (id, more, status, cause) in [
        (&long[..129], json!({}), 400, "128"),
        ("a", json!({"description": "d".repeat(2049)}), 400, "2048"),
        ("a", json!({"description": "d".repeat(1 << 20)}), 413, "1048576"),
        (
            "a",
            json!({"type": "webhook", "wake_stream": null, "webhook": {"url": format!("{}/{}", node.url, "u".repeat(2048))}}),
            400,
            "2048",
        ),
        ("a", json!({"streams": streams}), 400, "10000"),
    ] {
        assert_has(error(subscribe(id, more).await, status).await, &[cause]);
    }
    for id in 0..1000 {
        assert_eq!(subscribe(&id.to_string(), json!({})).await.status(), 201);
    }
    assert_has(error(subscribe("more", json!({})).await, 400).await, &["1000"]);

    let claim = node.http.post(format!("{}/v1/stream/__ds/subscriptions/0/claim", node.url));
    assert_has(
        error(claim.json(&json!({"worker": "w".repeat(2049)})).send().await.unwrap(), 400).await,
        &["2048"],
    );

    let mut raw = TcpStream::connect(node.address()).await.unwrap();
    let mut status = [0; 12];
    raw.write_all(format!("GET /{} HTTP/1.1\r\n\r\n", "u".repeat(64 << 10)).as_bytes())
        .await
        .unwrap();
    raw.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 414");

    let mut socket = Socket::connect(&node).await;
    let topics: Vec<_> = (0..1025).map(|n| format!("protocol.*.0x{n:040x}")).collect();
    socket.send(json!({"action": "subscribe", "topics": topics})).await;
    assert_has(socket.next().await.to_string(), &["at most 1024 topics"]);
    socket.send(" ".repeat((128 << 10) + 1)).await;
    assert_has(socket.closed().await, &["131072"]);
}

#[tokio::test]
async fn bodies_past_their_share_of_memory_get_503_until_it_is_free() {
    let home = Home::new();
    let node = capped(&home, "--memory-budget 256MiB --max-body-bytes 16MiB");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let almost_send = async |_| {
        let head =
            "POST /v1/stream/s HTTP/1.1\r\nhost: localhost\r\ncontent-length: 16777216\r\n\r\n";
        let mut socket = TcpStream::connect(node.address()).await.unwrap();
        socket.write_all(&[head.as_bytes(), &vec![b'x'; (16 << 20) - 1]].concat()).await.unwrap();
        socket
    };
    let answers = async |status| {
        // The wrong type, so that it holds its memory for no longer than it must.
        let got = Stream::at(&node, "s", Stream::JSON).post(vec![b'1'; 50_000]).await.status();
        (got == status).then_some(()).ok_or(got.to_string())
    };
    let mut held = join_all((0..2).map(almost_send)).await;
    eventually(async || {
        // A probe can take the memory that a large body's last bytes need, which gets that body refused.
        for socket in &mut held {
            if !socket.try_read(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock) {
                *socket = almost_send(0).await;
            }
        }
        answers(503).await
    })
    .await;
    stream.append("small ones are free").await;
    drop(held);
    eventually(async || answers(409).await).await;
}

#[tokio::test]
async fn a_connection_gets_no_more_streams_until_one_ends() {
    let home = Home::new();
    let node = capped(&home, "");
    let client = dna::dna_stream_client::DnaStreamClient::new(channel(&node.grpc[0]).await);
    let starting_cursor = Some(dna::Cursor { order_key: 3, ..Default::default() });
    let request = dna::StreamDataRequest { starting_cursor, ..Default::default() };
    let open = async |_| client.clone().stream_data(request.clone()).await.unwrap();
    let mut streams = vec![open(0).await];
    streams.extend(join_all((1..1024).map(open)).await);

    let mut another = std::pin::pin!(open(1024));
    assert!(
        tokio::time::timeout(std::time::Duration::from_millis(300), &mut another).await.is_err()
    );
    streams.pop();
    tokio::time::timeout(crate::harness::PATIENCE, another).await.unwrap();
}

#[tokio::test]
async fn a_sign_in_past_its_size_is_refused() {
    let home = Home::new();
    let node = capped(&home, "--auth");
    let request = node
        .http
        .post(format!("{}/chain/v1/auth/verify", node.url))
        .body(" ".repeat((16 << 10) + 1));
    assert_has(error(request.send().await.unwrap(), 400).await, &["16384"]);
}
