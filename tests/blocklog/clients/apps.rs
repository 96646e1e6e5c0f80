//! Applications that are built on Durable Streams.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use super::{Driver, javascript};
use crate::{
    harness::{Home, free_address},
    streams::Stream,
};

#[test]
fn yjs_editors_and_newcomers_agree_past_compactions() {
    let home = Home::new();
    let node = home.serve("");
    for live in ["long-poll", "sse"] {
        let Some(mut yjs) = javascript("apps/yjs.mjs") else { return };
        let outcome = Driver::start(yjs.args([&node.url, live])).next();
        let texts = outcome["texts"].as_array().unwrap();
        assert!(texts.len() == 6 && texts.iter().all(|text| *text == texts[0]), "{outcome}");
        let words = texts[0].as_str().unwrap().split_whitespace();
        let mut words =
            Vec::from_iter(words.map(|it| it.trim_start_matches('é').parse::<u64>().unwrap()));
        words.sort_unstable();
        assert!(words.into_iter().eq(0..outcome["words"].as_u64().unwrap()), "{outcome}");
    }
}

#[test]
fn stream_db_follows_and_reloads_its_rows() {
    let home = Home::new();
    let node = home.serve("");
    let rows = json!([["0", false], ["1", true]]);
    for live in ["long-poll", "sse"] {
        let Some(mut state) = javascript("apps/state.mjs") else { return };
        let driver = Driver::start(state.args([&format!("{}/v1/stream/{live}", node.url), live]));
        assert_eq!(driver.next(), json!([rows, rows]), "{live}");
    }
}

#[test]
fn the_ai_sdks_transport_resumes_an_answer() {
    let Some(mut chat) = javascript("apps/chat.mjs") else { return };
    let home = Home::new();
    let node = home.serve("");
    let text = String::from_iter((0..100).map(|word| format!(" {word}\n")));
    let driver = Driver::start(chat.arg(format!("{}/v1/streams/chats/1", node.url)));
    assert_eq!(driver.next(), json!([text, text]));
}

#[tokio::test]
async fn a_plain_event_source_gets_every_message_once_across_reconnections_and_a_restart() {
    let Some(mut browser) = javascript("node/eventsource.mjs") else { return };
    let home = Home::new();
    let key = home.run("key create --scope write").trim().to_owned();
    let flags = format!("--auth --sse-lifetime 200ms --http {}", free_address());
    let mut node = home.serve(&flags);
    let stream = Stream::at(&node, "s", Stream::JSON);
    stream.request(Method::PUT).bearer_auth(&key).send().await.unwrap();
    let sign = Stream::at(&node, "__ds/signed-urls", Stream::JSON).request(Method::POST);
    let signed: Value = sign
        .bearer_auth(&key)
        .json(&json!({"path": "s"}))
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    let driver = Driver::start(
        browser.arg(format!("{}&offset=now&live=sse", signed["url"].as_str().unwrap())),
    );

    let mut received = Vec::new();
    let mut wait_for = |event: &str| loop {
        match driver.next() {
            Value::String(other) if other == event => break,
            Value::String(other) => assert_eq!(other, "open"),
            message => received.push(message),
        }
    };
    // The first connection has ended by the second, so its position is fixed.
    wait_for("open");
    for number in 0..100 {
        if number % 25 == 0 {
            wait_for("open");
        }
        if number == 60 {
            node.kill();
            node = home.serve(&flags);
        }
        let append = Stream::at(&node, "s", Stream::JSON).request(Method::POST).bearer_auth(&key);
        let append =
            append.header("stream-closed", (number == 99).to_string()).body(number.to_string());
        assert_eq!(append.send().await.unwrap().status(), 204);
        tokio::time::sleep(std::time::Duration::from_millis(15)).await;
    }
    wait_for("closed");
    assert_eq!(received, Vec::from_iter((0..100).map(Value::from)));
}

#[tokio::test]
async fn the_official_producer_gets_through_after_its_key_has_used_its_allowance() {
    let Some(mut producer) = javascript("node/producer.mjs") else { return };
    let home = Home::new();
    let key = home.run("key create --scope write").trim().to_owned();
    let node = home.serve("--auth");
    let spend = async |_| {
        node.http
            .get(format!("{}/streams", node.url))
            .bearer_auth(&key)
            .send()
            .await
            .unwrap()
            .status()
    };
    while !join_all((0..50).map(spend)).await.contains(&reqwest::StatusCode::TOO_MANY_REQUESTS) {}
    let driver = Driver::start(producer.args([&format!("{}/v1/stream/s", node.url), &key]));
    assert_eq!(driver.next(), "flushed");
    assert_eq!(
        home.run("stream read s"),
        String::from_iter((0..300).map(|number| format!("{number}\n")))
    );
}
