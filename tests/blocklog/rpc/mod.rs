//! Ethereum JSON-RPC.

mod access;
mod conformance;
mod hashes;
mod logs;
mod proxy;
mod traces;
mod watch;

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async, tungstenite::Message};

use crate::harness::{
    Home, Node, PATIENCE,
    evm::{self, eth},
    http_client,
    rpc::hex,
};

pub fn request(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
}

pub struct Client {
    pub url: String,
    http: reqwest::Client,
}

impl Client {
    pub fn at(url: impl ToString) -> Self {
        Self { url: url.to_string(), http: http_client().build().unwrap() }
    }

    pub fn of(node: &Node) -> Self {
        Self::at(format!("{}/rpc", node.url))
    }

    pub async fn post(&self, body: impl ToString) -> reqwest::Response {
        let post = self.http.post(&self.url).header("content-type", "application/json");
        post.body(body.to_string()).send().await.unwrap()
    }

    pub async fn send(&self, body: impl ToString) -> Value {
        self.post(body).await.json().await.unwrap()
    }

    /// The result of a call that must succeed.
    pub async fn call(&self, method: &str, params: Value) -> Value {
        let mut reply = self.send(request(method, params.clone())).await;
        assert!(reply.get("result").is_some(), "{method} {params}: {reply}");
        reply["result"].take()
    }

    /// The code and the message of a call that must fail.
    pub async fn error(&self, method: &str, params: Value) -> String {
        let reply = self.send(request(method, params.clone())).await;
        let message = reply["error"]["message"].as_str();
        format!(
            "{} {}",
            reply["error"]["code"],
            message.unwrap_or_else(|| panic!("{method} {params}: {reply}"))
        )
    }
}

pub struct Socket(WebSocketStream<MaybeTlsStream<TcpStream>>);

impl Socket {
    pub async fn open(url: &str) -> Self {
        Self(connect_async(url.replacen("http", "ws", 1)).await.unwrap().0)
    }

    /// The next message, or `null` once the socket has closed.
    pub async fn next(&mut self) -> Value {
        loop {
            match tokio::time::timeout(PATIENCE, self.0.next()).await.unwrap() {
                Some(Ok(Message::Text(text))) => return serde_json::from_str(&text).unwrap(),
                Some(Ok(Message::Ping(_))) => {}
                _ => return Value::Null,
            }
        }
    }

    /// Sends a request, whose reply must be the next message.
    pub async fn send(&mut self, body: Value) -> Value {
        self.0.send(Message::text(body.to_string())).await.unwrap();
        self.next().await
    }

    pub async fn subscribe(url: &str, params: Value) -> Self {
        let mut socket = Self::open(url).await;
        let reply = socket.send(request("eth_subscribe", params)).await;
        assert!(reply["result"].is_string(), "{reply}");
        socket
    }

    pub async fn notified(&mut self) -> Value {
        self.next().await["params"]["result"].take()
    }
}

/// Lists where two answers differ. Ours may also have `blockTimestamp`, which older nodes lack.
pub fn differences(ours: &Value, theirs: &Value, at: &str) -> Vec<String> {
    match (ours, theirs) {
        (Value::Object(ours), Value::Object(theirs)) => {
            let added =
                ours.keys().filter(|name| !theirs.contains_key(*name) && *name != "blockTimestamp");
            let of_field = |(name, theirs)| match ours.get(name) {
                Some(ours) => differences(ours, theirs, &format!("{at}/{name}")),
                None => vec![format!("{at}/{name} is missing")],
            };
            added
                .map(|name| format!("{at}/{name} is added"))
                .chain(theirs.iter().flat_map(of_field))
                .collect()
        }
        (Value::Array(ours), Value::Array(theirs)) if ours.len() == theirs.len() => {
            let pairs = ours.iter().zip(theirs).enumerate();
            pairs.flat_map(|(index, (a, b))| differences(a, b, &format!("{at}/{index}"))).collect()
        }
        _ if ours == theirs => Vec::new(),
        _ => vec![format!("{at} is {:.300}, not {:.300}", ours.to_string(), theirs.to_string())],
    }
}

#[track_caller]
pub fn assert_same(ours: &Value, theirs: &Value, at: &str) {
    let found = differences(ours, theirs, at);
    assert!(found.is_empty(), "{found:#?}");
}

fn transaction_hash(branch: u64, number: u64) -> String {
    hex(evm::hash(100 + branch, number))
}

/// A block with one transaction and two logs, of contract 1 with one topic and of contract 2 with two.
fn block(number: u64, branches: [u64; 2]) -> eth::Block {
    let mut transaction = evm::transaction(vec![evm::log(1, &[7]), evm::log(2, &[7, number])]);
    transaction.hash = evm::hash(100 + branches[0], number);
    evm::block(number, branches, vec![transaction])
}

/// FIRE lines of a branch whose first block is a child of branch `from`.
fn lines(branch: u64, numbers: std::ops::RangeInclusive<u64>, from: u64, lib: u64) -> String {
    let first = *numbers.start();
    numbers
        .map(|it| evm::line(&block(it, [branch, if it == first { from } else { branch }]), lib))
        .collect()
}

/// Stores final blocks of branch 0, in segments of 10.
fn backfill(home: &Home, numbers: std::ops::RangeInclusive<u64>) {
    home.write("in", evm::INIT.to_owned() + &lines(0, numbers, 0, 0));
    home.run("backfill --chain-id 7 --segment-size 10 --final in");
}
