//! Limits tried just past their values, with the process's memory capped. Others are tried beside the
//! features that they belong to.

use std::{io::Write, process::Stdio};

use bytes::Bytes;
use prost::Message;
use reqwest::Method;
use serde_json::json;
use tonic::{Code, codec::CompressionEncoding};

use crate::{
    dna::channel,
    filters::{self, client},
    harness::{
        Home, Node, assert_has,
        evm::{self, dna, firehose},
        fire,
    },
    http::error,
    streams::Stream,
    views::socket::Socket,
};

/// Writable memory, touched or not: the default budget, and the stacks of threads.
const CAP: &str = "export MIMALLOC_ARENA_RESERVE=32MiB && ulimit -d 1310720 && ulimit -t 120";

#[track_caller]
fn refused(home: &Home, args: &str, causes: &[&str]) {
    let output = home.command_after("", CAP, args).output().unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{args}: {output:?}");
    assert_has(String::from_utf8_lossy(&output.stderr), causes);
}

fn capped(home: &Home, flags: &str) -> Node {
    home.write("in", evm::INIT.to_owned() + &filters::lines(1..=3, [0, 0], 1));
    home.run("backfill in");
    Node::start(home.command_after("", CAP, &format!("serve {flags}")).stdin(Stdio::piped()))
}

/// A few kilobytes of zstd that hold `start`, and then `mebibytes` of one byte.
fn bomb(start: &[u8], byte: u8, mebibytes: usize) -> Vec<u8> {
    let pack = |bytes: &[u8]| zstd::bulk::compress(bytes, 1).unwrap();
    [pack(start), pack(&vec![byte; 1 << 20]).repeat(mebibytes)].concat()
}

#[test]
fn input_that_expands_hugely_is_refused() {
    let (home, start) = (Home::new(), fire::INIT.to_owned() + "FIRE BLOCK 1 a 0 b 0 1 ");
    home.write("payload.zst", bomb(start.as_bytes(), b'A', 100_000));
    refused(&home, "backfill --max-line-bytes 200MiB payload.zst", &["limit of 209715200 bytes"]);
    home.write("log.zst", bomb(fire::INIT.as_bytes(), b'x', 100_000));
    refused(&home, "backfill log.zst", &["limit of 1073741824 bytes"]);

    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&vec![b'x'; 1 << 20]).unwrap();
    home.write("log.gz", gzip.finish().unwrap().repeat(300));
    refused(&home, "backfill --max-line-bytes 200MiB log.gz", &["limit of 209715200 bytes"]);

    let header = [&b"dbin\x01\x00\x03a.B"[..], &((1u32 << 30) + 1).to_be_bytes()].concat();
    home.write("block.dbin.zst", bomb(&header, 0, 2000));
    refused(&home, "backfill block.dbin.zst", &["1073741825 bytes is over"]);

    // A frame whose window is 2.25 GiB.
    home.write("window.zst", b"\x28\xb5\x2f\xfd\x00\xa9\x09\x00\x00x");
    refused(&home, "backfill window.zst", &["too much memory"]);
}

#[test]
fn input_and_settings_past_their_limits_are_refused() {
    let home = Home::new();
    for (content, cause) in [
        (format!("{:4097}\n", fire::INIT.trim_end()), "longer than 4096"),
        (format!("FIRE INIT 3.0 a.{}\n", "B".repeat(255)), "protobuf type"),
        (fire::INIT.to_owned() + "FIRE BLOCK 9007199254740992 a 1 b 0 1 \n", "9007199254740991"),
        (fire::INIT.to_owned() + &fire::line(1, &"x".repeat(257), "b", 0, ""), "256"),
    ] {
        home.write("in", content);
        refused(&home, "backfill in", &[cause]);
    }

    for island in 1..=258 {
        home.write("in", fire::INIT.to_owned() + &fire::main(3 * island..=3 * island, 0));
        match island {
            ..=257 => drop(home.run("backfill --final --data-dir holes in")),
            _ => refused(&home, "backfill --final --data-dir holes in", &["256"]),
        }
    }

    home.write("large.toml", "#".repeat((1 << 20) + 1));
    home.write(
        "many.toml",
        (0..1025).map(|n| format!("[[chains]]\nname = \"c{n}\"\n")).collect::<String>(),
    );
    for (flags, cause) in [
        ("--config large.toml", "1048576"),
        ("--config many.toml --data-dir many", "1024"),
        (&format!("--chain {}", "c".repeat(65)), "64"),
        ("--segment-size 10001", "10000"),
        ("--max-line-bytes 2147483649", "2GiB"),
        ("--memory-budget 268435455", "256MiB"),
        ("--long-poll-timeout 86401s", "24h"),
        ("--keep-for 101y", "100y"),
        ("--keep-events 9999", "10000"),
        ("--scope-capacity 100001", "100000"),
        ("--rpc-concurrency 1025", "1024"),
    ] {
        refused(&home, &format!("serve {flags}"), &[cause]);
    }
    refused(&home, &format!("key create {}", "n".repeat(129)), &["128"]);
}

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
    let node = capped(&home, "");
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
        ("a", json!({"streams": streams}), 400, "10000"),
    ] {
        assert_has(error(subscribe(id, more).await, status).await, &[cause]);
    }
    for id in 0..1000 {
        assert_eq!(subscribe(&id.to_string(), json!({})).await.status(), 201);
    }
    assert_has(error(subscribe("more", json!({})).await, 400).await, &["1000"]);

    let mut socket = Socket::connect(&node).await;
    let topics: Vec<_> = (0..1025).map(|n| format!("protocol.*.0x{n:040x}")).collect();
    socket.send(json!({"action": "subscribe", "topics": topics})).await;
    assert_has(socket.next().await.to_string(), &["at most 1024 topics"]);
    socket.send(" ".repeat((128 << 10) + 1)).await;
    assert_has(socket.closed().await, &["131072"]);
}
