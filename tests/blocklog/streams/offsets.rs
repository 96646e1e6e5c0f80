//! What an offset means, beyond the position that it was issued for.

use reqwest::Method;

use super::{Stream, header};
use crate::{
    harness::{Home, Node, assert_has, fire},
    http::error,
};

#[tokio::test]
async fn an_offset_plus_one_reads_all_that_follows_the_offset() {
    let home = Home::new();
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let mut offsets = vec![header(&stream.get("").await, "stream-next-offset").to_owned()];
    for text in ["hello", "w", "orld"] {
        offsets.push(stream.append(text).await);
    }
    for (offset, rest) in offsets.iter().zip(["helloworld", "world", "orld", ""]) {
        let (high, low) = offset.split_once('_').unwrap();
        let query = format!("offset={high}_{:016}", low.parse::<u64>().unwrap() + 1);
        let response = stream.get(&query).await;
        assert_eq!(response.status(), 200);
        // An offset that was moved twice would skip a byte, so it is never echoed.
        assert_eq!(header(&response, "stream-next-offset"), offsets[3]);
        assert_eq!(response.text().await.unwrap(), rest);
    }
}

#[tokio::test]
async fn half_a_character_is_held_back_at_the_start_of_a_stream_and_of_a_fork() {
    let home = Home::new();
    let node = home.serve("");
    let source = Stream::create(&node, "source", Stream::TEXT).await;
    source.append("a").await;
    let fork = Stream::at(&node, "fork", Stream::TEXT);
    let request = fork.request(Method::PUT).header("stream-forked-from", "/v1/stream/source");
    assert_eq!(request.send().await.unwrap().status(), 201);

    for (stream, before) in [(Stream::create(&node, "s", Stream::TEXT).await, ""), (fork, "a")] {
        let tail = header(&stream.get("").await, "stream-next-offset").to_owned();
        stream.append(&b"\xc3"[..]).await;
        let mut events = stream.events("offset=-1").await;
        let (data, control) = events.batch().await.unwrap();
        assert_eq!((&*data, &control["streamNextOffset"]), (before, &tail.into()));
        stream.append(&b"\xa9"[..]).await;
        assert_eq!(events.data().await, "é");
    }
}

#[tokio::test]
async fn a_restored_backup_refuses_the_offsets_and_etags_of_what_it_lacks() {
    let home = Home::new();
    let open = |node: &Node| Stream::at(node, "s", Stream::TEXT);
    let node = home.serve("");
    let kept = Stream::create(&node, "s", Stream::TEXT).await.append("kept ").await;
    home.run("backup saved");
    let mut lost = vec![open(&node).append("one ").await];
    node.kill();
    let node = home.serve("");
    lost.push(open(&node).append("two ").await);
    assert!(kept < lost[0] && lost[0] < lost[1]);
    let tag = header(&open(&node).get(&format!("offset={kept}")).await, "etag").to_owned();
    node.kill();

    let node = home.serve("--data-dir saved");
    let stream = open(&node);
    for text in ["ONE ", "TWO "] {
        for offset in &lost {
            error(stream.get(&format!("offset={offset}")).await, 400).await;
        }
        assert!(!lost.contains(&stream.append(text).await));
    }
    for offset in &lost {
        assert_has(error(stream.get(&format!("offset={offset}")).await, 400).await, &["restore"]);
    }
    let again = stream.query(&format!("offset={kept}")).header("if-none-match", tag).send();
    assert_eq!(again.await.unwrap().text().await.unwrap(), "ONE TWO ");
}

#[tokio::test]
async fn a_restored_backup_refuses_the_offsets_of_steps_that_its_journal_lacks() {
    const PATH: &str = "/v1/stream/chains/default/accepted/headers";
    let home = Home::new();
    let extend = async |flags: &str, lines: String, head: &str| {
        let mut node = home.serve(&format!("--stdin {flags}"));
        node.feed(fire::INIT.to_owned() + &lines);
        node.wait_for("/head/hash", head).await;
        (header(&node.get(PATH).await, "stream-next-offset").to_owned(), node)
    };
    let (kept, node) = extend("", fire::main(1..=3, 0), "m3").await;
    home.run("backup saved");
    node.kill();
    let (lost, node) = extend("", fire::main(4..=4, 0), "m4").await;
    node.kill();

    let (new, node) = extend("--data-dir saved", fire::fork('x', 4..=4, 'm', 0), "x4").await;
    assert!(kept < new && new[17..] == lost[17..], "{kept} {lost} {new}");
    assert_has(error(node.get(&format!("{PATH}?offset={lost}")).await, 400).await, &["restore"]);
    assert_eq!(node.json(&format!("{PATH}?offset={kept}")).await[0]["hash"], "x4");
}
