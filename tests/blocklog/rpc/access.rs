//! Credentials and rate limits.

use serde_json::{Value, json};

use super::{Client, Socket, backfill, request};
use crate::harness::{Home, assert_has};

#[tokio::test]
async fn a_read_key_works_in_the_url_stays_out_of_the_log_and_ends_its_sockets_when_revoked() {
    let home = Home::new();
    backfill(&home, 1..=3);
    let key = home
        .run("key create indexer")
        .split_whitespace()
        .find(|it| it.starts_with("blocklog_"))
        .unwrap()
        .to_owned();
    let node = home.serve("--auth --log-level debug");
    let call = request("eth_blockNumber", json!([]));
    let wrong = format!("{}x", &key[..key.len() - 1]);
    for (path, status) in [
        ("/rpc".to_owned(), 401),
        (format!("/rpc/default/{wrong}"), 401),
        (format!("/rpc/{key}"), 200),
        (format!("/rpc/7/{key}/"), 200),
        (format!("/rpc/default?token={key}"), 200),
        (format!("/rpc/other/{key}"), 404),
        (format!("/status/{key}"), 401),
    ] {
        let response = Client::at(format!("{}{path}", node.url)).post(&call).await;
        assert_eq!(response.status(), status, "{path}");
        assert!(!response.text().await.unwrap().contains(&key[23..]));
    }

    // A read key's 300 requests a minute would stop an indexer.
    let url = format!("{}/rpc/default/{key}", node.url);
    let replies = Client::at(&url).send(json!(vec![&call; 1000])).await;
    assert_eq!(replies[999]["result"], "0x3");
    let mut sockets = Vec::new();
    for _ in 0..6 {
        sockets.push(Socket::subscribe(&url, json!(["newHeads"])).await);
    }
    home.run(&format!("key revoke {}", key.split('_').nth(2).unwrap()));
    assert_eq!(sockets[5].next().await, Value::Null);
    assert!(!node.log().contains(&key[23..key.len() - 1]));
}

#[tokio::test]
async fn each_call_counts_towards_the_limit_however_it_comes() {
    let home = Home::new();
    backfill(&home, 1..=3);
    let node = home.serve("--auth --anonymous-reads --rate-jsonrpc-anonymous 6");
    let client = Client::of(&node);
    let batch = |count| json!(vec![request("eth_chainId", json!([])); count]);
    let mut socket = Socket::open(&client.url).await;
    assert_eq!(client.send(batch(4)).await[3]["result"], "0x7");
    assert_has(socket.send(batch(5)).await[4]["error"].to_string(), &["429", "6 calls a minute"]);
    let refused = client.post(batch(5)).await;
    assert!(refused.status() == 429 && refused.headers().contains_key("retry-after"));
    assert_eq!(node.get("/status").await.status(), 200);
}

#[tokio::test]
async fn a_refused_call_counts_towards_the_low_rate_of_other_requests() {
    let home = Home::new();
    backfill(&home, 1..=3);
    let node = home.serve("--auth --rate-anonymous 2");
    for status in [401, 401, 429] {
        let response = Client::of(&node).post(request("eth_chainId", json!([]))).await;
        assert_eq!(response.status(), status);
    }
}
