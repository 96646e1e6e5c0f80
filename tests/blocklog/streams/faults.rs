//! Faults that other servers have, one to a test.

use std::{io::Write, net::TcpStream};

use futures_util::future::join_all;
use reqwest::Method;

use super::{Stream, header};
use crate::{
    harness::{Home, assert_has, eventually, http_client},
    http::error,
};

#[tokio::test]
async fn a_producers_retries_are_stored_once_however_often_the_node_is_killed() {
    const PRODUCERS: usize = 8;
    let home = Home::new();
    let mut node = home.serve("");
    Stream::create(&node, "s", Stream::TEXT).await;
    let mut acked = [0u64; PRODUCERS];
    for round in 1..=4 {
        let stream = Stream::at(&node, "s", Stream::TEXT);
        // Each starts by retrying its last acknowledged request, and goes on until the node dies.
        let produce = async |(id, acked): (usize, &mut u64)| {
            let mut seq = acked.saturating_sub(1);
            while let Ok(answer) =
                stream.produce(&id.to_string(), 0, seq, format!("{id}:{seq} ")).send().await
            {
                assert!(
                    answer.status() == 204 || answer.status() == 200 && seq >= *acked,
                    "{answer:?}"
                );
                seq += 1;
                *acked = seq.max(*acked);
            }
        };
        let kill = async {
            eventually(async || {
                (stream.text().await.len() > round * 1000).then_some(()).ok_or(String::new())
            })
            .await;
            node.kill();
        };
        tokio::join!(join_all(acked.iter_mut().enumerate().map(produce)), kill);
        node = home.serve("");
    }

    let text = Stream::at(&node, "s", Stream::TEXT).text().await;
    for (id, acked) in acked.into_iter().enumerate() {
        let prefix = format!("{id}:");
        let stored: Vec<u64> =
            text.split(' ').filter_map(|word| word.strip_prefix(&prefix)?.parse().ok()).collect();
        assert!(
            stored.len() as u64 >= acked && stored.iter().copied().eq(0..stored.len() as u64),
            "{stored:?}"
        );
    }
}

#[tokio::test]
async fn a_stream_takes_a_new_producer_for_every_page_load_and_remembers_the_first() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let send = async |id: u32| stream.produce(&id.to_string(), 0, 0, "x").send().await.unwrap();
    for start in (0..10_100).step_by(100) {
        assert!(join_all((start..start + 100).map(send)).await.iter().all(|it| it.status() == 200));
    }
    assert_eq!(send(0).await.status(), 204);
    assert_eq!(stream.text().await.len(), 10_100);
}

#[tokio::test]
async fn a_refused_append_leaves_the_producers_sequence_alone() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::JSON).await;
    let send = async |seq, body: &'static str, order| {
        stream.produce("p", 0, seq, body).header("stream-seq", order).send().await.unwrap().status()
    };
    assert_eq!([send(0, "{", "b").await, send(0, "1", "b").await], [400, 200]);
    assert_eq!([send(1, "2", "a").await, send(1, "3", "c").await], [409, 200]);
    assert_eq!(stream.text().await, "[1,3]");
}

#[tokio::test]
async fn requests_that_overtake_each_other_are_stored_in_order() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    for epoch in 0..2 {
        // As the official producer does, a request that came too early is sent again.
        let send = async |seq: u64| {
            while stream.produce("p", epoch, seq, seq.to_string()).send().await.unwrap().status()
                != 200
            {}
        };
        join_all((0..5).rev().map(send)).await;
    }
    assert_eq!(stream.text().await, "0123401234");
}

#[tokio::test]
async fn every_acknowledged_change_was_synced_and_outlives_a_crash() {
    let home = Home::new();
    let node = home.serve("");
    let mut syncs = node.metric("store_syncs_total").await;
    let mut synced = async || {
        let before = std::mem::replace(&mut syncs, node.metric("store_syncs_total").await);
        assert!(syncs > before, "acknowledged without a sync");
    };
    let [gone, closed] = [
        Stream::create(&node, "gone", Stream::TEXT).await,
        Stream::create(&node, "closed", Stream::TEXT).await,
    ];
    synced().await;
    closed.append("last").await;
    synced().await;
    closed.request(Method::POST).header("stream-closed", "true").send().await.unwrap();
    synced().await;
    gone.delete().await;
    synced().await;
    node.kill();

    let node = home.serve("");
    error(Stream::at(&node, "gone", Stream::TEXT).get("").await, 404).await;
    let closed = Stream::at(&node, "closed", Stream::TEXT);
    assert_eq!(closed.text().await, "last");
    assert_has(error(closed.post("more").await, 409).await, &["closed"]);
}

#[tokio::test]
async fn readers_get_whatever_is_stored_for_writers_who_disconnect() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let mut events = stream.events("offset=-1").await;
    for _ in 0..50 {
        let mut socket = TcpStream::connect(node.url.trim_start_matches("http://")).unwrap();
        let request = "POST /v1/stream/s HTTP/1.1\r\nhost: localhost\r\ncontent-type: text/plain\r\ncontent-length: 1\r\n\r\nx";
        socket.write_all(request.as_bytes()).unwrap();
    }
    // No later append may be needed to bring these to light.
    let mut seen = events.data().await;
    stream.request(Method::POST).header("stream-closed", "true").send().await.unwrap();
    while let Some((data, _)) = events.batch().await {
        seen += &data;
    }
    node.kill();
    assert_eq!(Stream::at(&home.serve(""), "s", Stream::TEXT).text().await, seen);
}

#[tokio::test]
async fn text_survives_sse_however_it_is_split() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let mut events = stream.events("offset=-1").await;
    for (appends, expected) in [
        (&[&b"hello"[..]][..], "hello"),
        (&[b" world"], " world"),
        (&[b"\n\n  two\n"], "\n\n  two\n"),
        (&[b"\xf0", b"\x9f\x98", b"\x80!"], "\u{1f600}!"),
        (&[b"\r", b"\nnext"], "\nnext"),
    ] {
        for bytes in appends {
            stream.append(*bytes).await;
        }
        assert_eq!(events.data().await, expected);
    }
}

#[tokio::test]
async fn sse_catches_up_in_whole_events_each_followed_by_a_control_event() {
    let home = Home::new();
    let node = home.serve("");
    // Three-byte characters, so that every chunk boundary falls inside one.
    let text = "€".repeat(1 << 20);
    let numbers = (0..400_000).collect::<Vec<u32>>();
    for (path, content_type, body) in
        [("text", Stream::TEXT, text), ("json", Stream::JSON, format!("{numbers:?}"))]
    {
        let stream = Stream::create(&node, path, content_type).await;
        stream
            .request(Method::POST)
            .header("stream-closed", "true")
            .body(body.clone())
            .send()
            .await
            .unwrap();
        let mut events = stream.events("offset=-1").await;
        let mut batches = Vec::new();
        while let Some((data, control)) = events.batch().await {
            assert_eq!(control["upToDate"], control["streamClosed"]);
            batches.push(data);
        }
        assert_eq!(batches.len(), 3);
        let parse = |batch: &String| serde_json::from_str::<Vec<u32>>(batch).unwrap();
        assert!(
            batches.concat() == body || batches.iter().flat_map(parse).eq(numbers.iter().copied())
        );
    }
}

#[tokio::test]
async fn an_offset_past_the_tail_or_inside_a_message_gets_400_in_every_mode() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::JSON).await;
    let tail = stream.append(r#"["a,b", 2]"#).await;
    for (position, cause) in [(6, "inside a message"), (18, "past the end")] {
        for live in ["", "&live=long-poll", "&live=sse"] {
            let response = stream.get(&format!("offset={}{position:016}{live}", &tail[..17])).await;
            assert_has(error(response, 400).await, &[cause]);
        }
    }
}

#[tokio::test]
async fn a_recreated_stream_knows_neither_the_old_etag_nor_the_old_offsets() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let empty = header(&stream.get("").await, "etag").to_owned();
    let offset = stream.append("old").await;
    let full = header(&stream.get("").await, "etag").to_owned();
    let revalidate = async |tag: &str| {
        stream.query("").header("if-none-match", tag).send().await.unwrap().status()
    };
    assert_eq!(revalidate(&format!("\"other\", W/{full}")).await, 304);

    stream.delete().await;
    Stream::create(&node, "s", Stream::TEXT).await;
    assert_eq!(revalidate(&empty).await, 200);
    stream.append("new").await;
    assert_eq!((revalidate(&full).await.as_u16(), stream.text().await), (200, "new".to_owned()));
    assert_has(
        error(stream.get(&format!("offset={offset}")).await, 400).await,
        &["another stream"],
    );
}

#[tokio::test]
async fn empty_answers_cannot_be_cached_and_the_cursor_always_moves_on() {
    let home = Home::new();
    let node = home.serve("--long-poll-timeout 10ms");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let tail = stream.append("data").await;
    for query in [format!("offset={tail}"), "offset=now".to_owned()] {
        assert_eq!(header(&stream.get(&query).await, "cache-control"), "no-store");
    }
    let mut cursor = 0u64;
    for _ in 0..3 {
        let response = stream.get(&format!("offset={tail}&live=long-poll&cursor={cursor}")).await;
        assert_eq!(
            (response.status().as_u16(), header(&response, "cache-control")),
            (204, "no-store")
        );
        let before =
            std::mem::replace(&mut cursor, header(&response, "stream-cursor").parse().unwrap());
        assert!(cursor > before);
    }
}

#[tokio::test]
async fn sse_has_heartbeats_is_not_buffered_and_ends_properly() {
    let home = Home::new();
    let node = home.serve("--sse-lifetime 1s");
    let mut events = Stream::create(&node, "s", Stream::TEXT).await.events("offset=now").await;
    assert_eq!(header(&events.response, "x-accel-buffering"), "no");
    assert_eq!(events.batch().await.unwrap().1["upToDate"], true);
    assert_eq!(events.batch().await, None);
    assert!(events.comments > 0);
}

#[tokio::test]
async fn live_readers_are_let_go_when_the_stream_is_deleted_or_the_node_stops() {
    let home = Home::new();
    let mut node = home.serve("--long-poll-timeout 10m --sse-lifetime 10m --shutdown-timeout 10m");
    let [deleted, kept] = [
        Stream::create(&node, "a", Stream::TEXT).await,
        Stream::create(&node, "b", Stream::TEXT).await,
    ];
    let polls = [&deleted, &kept]
        .map(|stream| tokio::spawn(stream.query("offset=now&live=long-poll").send()));
    let mut events = kept.events("offset=now").await;
    let waiting = async || node.metric("clients{protocol=\"long-poll\"}").await;
    eventually(async || (waiting().await == 2).then_some(()).ok_or(String::new())).await;

    let [on_deleted, on_kept] = polls;
    deleted.delete().await;
    assert_eq!(on_deleted.await.unwrap().unwrap().status(), 404);
    assert!(node.terminate().await.success());
    assert_eq!(on_kept.await.unwrap().unwrap().status(), 204);
    assert!(events.batch().await.is_some() && events.batch().await.is_none());
}

#[tokio::test]
async fn http2_works_as_http1_does() {
    let home = Home::new();
    let mut node = home.serve("");
    node.http = http_client().http2_prior_knowledge().build().unwrap();
    let stream = Stream::at(&node, "a/%C3%A9", Stream::JSON);
    let created = stream.request(Method::PUT).send().await.unwrap();
    assert_eq!(
        (created.version(), header(&created, "location")),
        (reqwest::Version::HTTP_2, &*stream.url)
    );
    let mut events = stream.events("offset=-1").await;
    stream.append("123456789012345678901234567890").await;
    assert_eq!(events.data().await, "[123456789012345678901234567890]");
}
