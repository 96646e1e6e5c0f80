//! Limits, retention, disk space and what browsers may do.

use std::io::{Read, Write};

use reqwest::Method;

use super::{Stream, header};
use crate::{
    harness::{Home, assert_has, eventually},
    http::error,
};

#[tokio::test]
async fn each_limit_is_exact_and_stores_nothing_past_it() {
    let home = Home::new();
    let node = home.serve("--max-body-bytes 1KiB --max-json-depth 2 --max-path-bytes 5 --max-producers 1 --max-fork-depth 1");
    let stream = Stream::create(&node, "fiver", Stream::JSON).await;
    let long = Stream::at(&node, "longer", Stream::JSON).request(Method::PUT).send().await.unwrap();
    assert_has(error(long, 414).await, &["limit of 5 bytes"]);

    stream.append(format!("{:1024}", 1)).await;
    assert_has(
        error(stream.post(format!("{:1025}", 9)).await, 413).await,
        &["limit of 1024 bytes"],
    );
    stream.append("[[2]]").await;
    assert_has(error(stream.post("[[[9]]]").await, 400).await, &["limit of 2"]);
    assert_eq!(stream.produce("a", 0, 0, "3").send().await.unwrap().status(), 200);
    assert_has(
        error(stream.produce("b", 0, 0, "9").send().await.unwrap(), 400).await,
        &["at most 1 producers"],
    );
    assert_eq!(stream.text().await, "[1,[2],3]");

    let fork = async |path, source| {
        let request = Stream::at(&node, path, Stream::JSON).request(Method::PUT);
        request.header("stream-forked-from", format!("/v1/stream/{source}")).send().await.unwrap()
    };
    assert_eq!(fork("one", "fiver").await.status(), 201);
    assert_has(error(fork("two", "one").await, 400).await, &["at most 1 deep"]);
    error(fork("self", "self").await, 404).await;
}

#[tokio::test]
async fn an_oversized_body_is_refused_before_it_has_all_been_sent() {
    let home = Home::new();
    let node = home.serve("--max-body-bytes 1KiB");
    Stream::create(&node, "s", Stream::TEXT).await;
    let chunked = format!("transfer-encoding: chunked\r\n\r\n401\r\n{}\r\n", "x".repeat(1025));
    for rest in ["content-length: 99999999999\r\n\r\n", &chunked] {
        let mut socket =
            std::net::TcpStream::connect(node.url.trim_start_matches("http://")).unwrap();
        write!(
            socket,
            "POST /v1/stream/s HTTP/1.1\r\nhost: localhost\r\ncontent-type: text/plain\r\n{rest}"
        )
        .unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 413");
    }
}

#[tokio::test]
async fn a_client_that_sends_its_whole_body_first_still_sees_an_early_refusal() {
    let home = Home::new();
    let node = home.serve("");
    let mut socket = std::net::TcpStream::connect(node.url.trim_start_matches("http://")).unwrap();
    let body = "x".repeat(8 << 20);
    write!(
        socket,
        "POST /v1/stream/chains/x HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    let mut status = [0; 12];
    socket.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 405");
}

#[tokio::test]
async fn paths_that_could_be_misread_are_refused() {
    let home = Home::new();
    let node = home.serve("");
    for path in ["", "a//b", "a/", "a%2F..%2Fb", "a%0Ab", "%ff"] {
        error(
            Stream::at(&node, path, Stream::TEXT).request(Method::PUT).send().await.unwrap(),
            400,
        )
        .await;
    }
}

#[tokio::test]
async fn a_large_append_is_read_in_bounded_chunks() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let body: String = (0..500_000).map(|n| format!("{n:06} ")).collect();
    stream.append(body.clone()).await;
    let chunks = stream.chunks("offset=-1").await;
    let summary: Vec<_> =
        chunks.iter().map(|chunk| (chunk.body.len(), &*chunk.cache_control)).collect();
    let full = (1 << 20, "public, max-age=60");
    assert_eq!(summary, [(1 << 20, "no-cache"), full, full, (body.len() - (3 << 20), "no-cache")]);
    assert!(stream.text().await == body);
}

#[tokio::test]
async fn what_retention_drops_is_gone_with_410() {
    for flags in ["--stream-keep-bytes 4", "--stream-keep-for 1s"] {
        let home = Home::new();
        let node = home.serve(flags);
        let stream = Stream::create(&node, "s", Stream::TEXT).await;
        let first = stream.append("one,").await;
        let second = stream.append("two,").await;
        stream.append("six,").await;
        let dropped = eventually(async || {
            Some(stream.get(&format!("offset={first}")).await)
                .filter(|r| r.status() != 200)
                .ok_or(String::new())
        });
        assert_has(error(dropped.await, 410).await, &["retention"]);
        if flags.contains("bytes") {
            assert_eq!(stream.text().await, "six,");
            assert_eq!(stream.get(&format!("offset={second}")).await.text().await.unwrap(), "six,");
        }
    }
}

#[tokio::test]
async fn the_space_of_deleted_and_expired_streams_is_given_back_unasked() {
    const MIB: u64 = 1 << 20;
    let home = Home::new();
    let node = home.serve("");
    let used = || -> u64 {
        let files = std::fs::read_dir(home.path("blocklog-data/db")).unwrap();
        files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
    };
    let given_back = async || {
        eventually(async || (used() < 3 * MIB).then_some(()).ok_or(used().to_string())).await
    };
    let mut noise = vec![0; MIB as usize];
    fastrand::Rng::with_seed(1).fill(&mut noise);

    // Their large values end up in the same files, and a fork holds on to the start of one.
    let [kept, doomed] = [
        Stream::create(&node, "kept", Stream::TEXT).await,
        Stream::create(&node, "doomed", Stream::TEXT).await,
    ];
    doomed.append("inherited").await;
    let fork = Stream::at(&node, "fork", Stream::TEXT);
    fork.request(Method::PUT)
        .header("stream-forked-from", "/v1/stream/doomed")
        .send()
        .await
        .unwrap();
    for _ in 0..5 {
        kept.append("k".repeat(100_000)).await;
        doomed.append(noise.repeat(4)).await;
    }
    assert!(used() >= 20 * MIB);
    doomed.delete().await;
    given_back().await;

    let request = Stream::at(&node, "expiring", Stream::TEXT).request(Method::PUT);
    request.header("stream-ttl", "2").body(noise.repeat(8)).send().await.unwrap();
    assert!(used() >= 8 * MIB);
    given_back().await;
    assert!(kept.text().await == "k".repeat(500_000) && fork.text().await == "inherited");
}

#[tokio::test]
async fn a_compressed_body_is_refused_and_a_distant_expiry_is_not() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::at(&node, "s", Stream::TEXT);
    let created =
        stream.request(Method::PUT).header("stream-expires-at", "9999-12-31T23:59:59Z").send();
    assert_eq!(created.await.unwrap().status(), 201);
    error(
        stream
            .request(Method::POST)
            .header("content-encoding", "gzip")
            .body("x")
            .send()
            .await
            .unwrap(),
        415,
    )
    .await;
}

#[tokio::test]
async fn any_page_may_read_but_only_trusted_ones_may_write_and_content_cannot_run() {
    let home = Home::new();
    home.write("c.toml", "allow-origin = [\"https://a.example\", \"https://b.example\"]");
    let node = home.serve("--config c.toml");
    let stream = Stream::create(&node, "page", "text/html").await;
    for (origin, may_write) in [
        ("http://localhost:5173", true),
        ("https://b.example", true),
        ("https://c.example", false),
        ("null", false),
    ] {
        let send = async |method| {
            stream.request(method).header("origin", origin).body("<script>").send().await.unwrap()
        };
        assert_eq!(send(Method::POST).await.status(), if may_write { 204 } else { 403 });
        assert_eq!(
            header(&send(Method::OPTIONS).await, "access-control-allow-methods").contains("PUT"),
            may_write
        );
        assert_eq!(send(Method::GET).await.status(), 200);
        let control = Stream::at(&node, "__ds/subscriptions/x", Stream::JSON)
            .query("")
            .header("origin", origin);
        assert_eq!(control.send().await.unwrap().status(), if may_write { 404 } else { 403 });
    }

    let page = stream.get("").await;
    assert_eq!(header(&page, "access-control-allow-origin"), "*");
    assert_eq!(header(&page, "content-security-policy"), "sandbox; default-src 'none'");
    assert_eq!(page.text().await.unwrap(), "<script><script>");
}
