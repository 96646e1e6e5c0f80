//! What applications expect of any HTTP server, beyond the protocol.

use std::io::Read;

use futures_util::future::join_all;
use reqwest::Method;

use super::{Stream, header};
use crate::harness::{Home, assert_has};

#[tokio::test]
async fn the_second_root_has_the_same_streams() {
    let home = Home::new();
    let node = home.serve("");
    let plural = |path: &str| {
        let mut stream = Stream::at(&node, path, Stream::TEXT);
        stream.url = format!("{}/v1/streams/{path}", node.url);
        stream
    };
    let created = plural("a").request(Method::PUT).body("one").send().await.unwrap();
    assert_eq!(header(&created, "location"), plural("a").url);
    Stream::at(&node, "a", Stream::TEXT).append("two").await;
    let fork = plural("b").request(Method::PUT).header("stream-forked-from", "/v1/streams/a");
    assert_eq!(fork.send().await.unwrap().status(), 201);
    assert_eq!(plural("b").text().await, "onetwo");
    assert_eq!(plural("__ds/jwks.json").get("").await.status(), 200);
}

#[tokio::test]
async fn of_writers_who_saw_the_same_state_one_wins_and_a_stale_tag_changes_nothing() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let send = async |method, tag: &str| {
        stream.request(method).header("if-match", tag).body("x").send().await.unwrap()
    };
    let first = header(&stream.request(Method::HEAD).send().await.unwrap(), "etag").to_owned();
    let answers = join_all((0..20).map(|_| send(Method::POST, &first))).await;
    let (won, lost): (Vec<_>, Vec<_>) = answers.iter().partition(|it| it.status() == 204);
    assert!(won.len() == 1 && lost.iter().all(|it| it.status() == 412));
    assert_eq!(header(lost[0], "stream-next-offset"), header(won[0], "stream-next-offset"));
    for method in [Method::POST, Method::PUT, Method::DELETE, Method::GET] {
        for tag in [&first, "\"nonsense\"", ""] {
            assert_eq!(send(method.clone(), tag).await.status(), 412, "{method} {tag}");
        }
    }
    assert_eq!(stream.text().await, "x");

    assert_eq!(send(Method::POST, header(won[0], "etag")).await.status(), 204);
    let read = format!("\"other\", W/{}", header(&stream.get("").await, "etag"));
    let offset = header(&send(Method::POST, &read).await, "stream-next-offset").to_owned();
    assert_eq!(send(Method::POST, &format!("\"{offset}\"")).await.status(), 204);
    assert_eq!(stream.text().await, "xxxx");

    // A producer's retry has taken effect, although its tag is stale by then.
    let tag = header(&stream.get("").await, "etag").to_owned();
    for status in [200, 204] {
        let request = stream.produce("p", 0, 0, "y").header("if-match", &tag);
        assert_eq!(request.send().await.unwrap().status(), status);
    }
    for (tag, status) in [("*", 204), (&tag, 412)] {
        let close =
            stream.request(Method::POST).header("stream-closed", "true").header("if-match", tag);
        assert_eq!(close.send().await.unwrap().status(), status);
    }
    assert_eq!(send(Method::DELETE, "*").await.status(), 204);
    assert_eq!(send(Method::PUT, "*").await.status(), 412);
    Stream::create(&node, "s", Stream::TEXT).await;
    assert_eq!(send(Method::POST, &first).await.status(), 412);
}

#[tokio::test]
async fn a_read_is_compressed_on_request_unless_that_would_save_nothing() {
    let home = Home::new();
    let node = home.serve("");
    let text = "the same words again ".repeat(1000);
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    stream.append(text.clone()).await;
    let read = async |stream: &Stream, accepted: &str| {
        stream.query("offset=-1").header("accept-encoding", accepted).send().await.unwrap()
    };
    let mut tags = std::collections::HashSet::new();
    for encoding in ["", "gzip", "zstd"] {
        let response = read(&stream, encoding).await;
        assert_eq!(header(&response, "content-encoding"), encoding);
        assert_eq!(header(&response, "vary"), "accept-encoding");
        assert!(tags.insert(header(&response, "etag").to_owned()));
        let body = response.bytes().await.unwrap();
        let decoder: Box<dyn Read> = match encoding {
            "gzip" => Box::new(flate2::read::GzDecoder::new(&body[..])),
            "zstd" => Box::new(zstd::Decoder::new(&body[..]).unwrap()),
            _ => Box::new(&body[..]),
        };
        assert!(std::io::read_to_string(decoder).unwrap() == text, "{encoding}");
    }

    let mut noise = vec![0; 20_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let stream = Stream::create(&node, "noise", "application/octet-stream").await;
    stream.append(noise.clone()).await;
    assert!(read(&stream, "gzip").await.bytes().await.unwrap() == noise);
}

#[tokio::test]
async fn only_a_named_origin_may_send_credentials() {
    const APP: &str = "https://app.example";
    let home = Home::new();
    let node = home.serve(&format!("--allow-origin {APP},*"));
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let send = async |method, origin: &str| {
        let request = stream.request(method).header("origin", origin).body("x");
        request.header("access-control-request-headers", "producer-id").send().await.unwrap()
    };
    for method in [Method::OPTIONS, Method::POST, Method::GET] {
        for (origin, expected) in [(APP, [APP, "true"]), ("https://other.example", ["*", ""])] {
            let response = send(method.clone(), origin).await;
            let names = ["access-control-allow-origin", "access-control-allow-credentials"];
            assert_eq!(names.map(|name| header(&response, name)), expected, "{method}");
            assert!(response.headers().get_all("vary").iter().any(|name| name == "origin"));
        }
    }
    let preflight = send(Method::OPTIONS, APP).await;
    assert_eq!(header(&preflight, "access-control-allow-headers"), "producer-id");
    let read = send(Method::GET, APP).await;
    assert_has(header(&read, "access-control-expose-headers"), &["stream-next-offset", "etag"]);

    node.kill();
    let node = home.serve(&format!("--auth --allow-origin {APP}"));
    let refusal =
        Stream::at(&node, "s", Stream::TEXT).query("").header("origin", APP).send().await.unwrap();
    assert_eq!(
        (refusal.status().as_u16(), header(&refusal, "access-control-allow-origin")),
        (401, APP)
    );
}
