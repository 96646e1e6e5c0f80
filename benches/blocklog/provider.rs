//! A JSON-RPC node on loopback, whose chain is two real mainnet blocks in turn.
//!
//! Each copy has its own number, parent and hash, so that every proof holds. Answers are put together
//! from prepared text, so that the node takes little of the machine.

use std::{collections::HashMap, sync::Arc};

use alloy_primitives::keccak256;
use anyhow::Context;
use axum::{
    Router,
    extract::{
        State,
        ws::{Message, WebSocket, WebSocketUpgrade},
    },
    routing::post,
};
use serde_json::{Value, json};
use tokio::{runtime::Runtime, sync::watch};

use crate::{era, recorded};

pub const FIRST: u64 = 20_000_000;

/// The JSON of one of the real blocks, cut wherever its hash and number stand.
struct Template {
    header: Value,
    transactions: Vec<String>,
    receipts: Vec<String>,
}

struct Chain {
    templates: [Template; 2],
    /// The hash of the first block's parent, and then that of each block.
    hashes: Vec<String>,
    indexes: HashMap<String, usize>,
    head: watch::Sender<usize>,
}

pub struct Provider {
    pub address: std::net::SocketAddr,
    chain: Arc<Chain>,
    _runtime: Runtime,
}

impl Provider {
    /// Starts with the first of `count` blocks as its head.
    pub fn start(count: u64) -> anyhow::Result<Self> {
        let entries = recorded::mainnet().context("the real blocks are needed")?;
        let hashes =
            era::repeated(&entries, FIRST).take(count as usize).map(|it| keccak256(it.header));
        let hashes: Vec<_> =
            [keccak256("")].into_iter().chain(hashes).map(|it| it.to_string()).collect();
        let templates = entries.map(|mut entry| {
            let own = entry.block["hash"].as_str().unwrap_or_default().to_owned();
            let number = format!(r#","blockNumber":{}"#, entry.block["number"]);
            let cut = |value: Value| {
                value.to_string().replace(&number, "").split(&own).map(str::to_owned).collect()
            };
            let transactions = entry.block.as_object_mut().and_then(|it| it.remove("transactions"));
            Template {
                transactions: cut(transactions.unwrap_or_default()),
                receipts: cut(entry.receipts),
                header: entry.block,
            }
        });
        let indexes = hashes[1..].iter().cloned().zip(0..).collect();
        let chain = Arc::new(Chain { templates, hashes, indexes, head: watch::Sender::new(0) });

        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
        let address = listener.local_addr()?;
        let request = async |State(chain): State<Arc<Chain>>, text: String| chain.answer(&text);
        let upgrade = async |State(chain): State<Arc<Chain>>, upgrade: WebSocketUpgrade| {
            upgrade.on_upgrade(async move |socket| drop(chain.talk(socket).await))
        };
        let router = Router::new().route("/", post(request).get(upgrade)).with_state(chain.clone());
        let listener = axum::serve::ListenerExt::tap_io(listener, |it| drop(it.set_nodelay(true)));
        runtime.spawn(axum::serve(listener, router).into_future());
        Ok(Self { address, chain, _runtime: runtime })
    }

    /// Makes a block the head, which is final too, and announces it.
    pub fn set_head(&self, number: u64) {
        self.chain.head.send_replace((number - FIRST) as usize);
    }
}

impl Chain {
    fn header(&self, index: usize) -> String {
        let mut header = self.templates[index % 2].header.clone();
        header["number"] = json!(format!("{:#x}", FIRST + index as u64));
        header["parentHash"] = json!(self.hashes[index]);
        header["hash"] = json!(self.hashes[index + 1]);
        header.to_string()
    }

    /// Puts a block's hash and number between the pieces of a template.
    fn fill(&self, pieces: &[String], index: usize) -> String {
        let number = FIRST + index as u64;
        pieces.join(&format!(r#"{}","blockNumber":"{number:#x}"#, self.hashes[index + 1]))
    }

    fn answer(&self, text: &str) -> String {
        match serde_json::from_str(text).unwrap_or_default() {
            Value::Array(calls) => {
                format!("[{}]", Vec::from_iter(calls.iter().map(|it| self.reply(it))).join(","))
            }
            call => self.reply(&call),
        }
    }

    fn reply(&self, call: &Value) -> String {
        let head = *self.head.borrow();
        let index = call["params"][0].as_str().and_then(|name| match name {
            "latest" | "finalized" => Some(head),
            _ if name.len() == 66 => self.indexes.get(name).copied(),
            _ => Some(u64::from_str_radix(name.get(2..)?, 16).ok()?.checked_sub(FIRST)? as usize),
        });
        let result =
            match (call["method"].as_str().unwrap_or_default(), index.filter(|it| *it <= head)) {
                ("eth_chainId" | "eth_subscribe", _) => "\"0x1\"".to_owned(),
                ("eth_getBlockByNumber", Some(index)) if call["params"][1] == true => {
                    let transactions = self.fill(&self.templates[index % 2].transactions, index);
                    format!("{{\"transactions\":{transactions},{}", &self.header(index)[1..])
                }
                ("eth_getBlockByNumber", Some(index)) => self.header(index),
                ("eth_getBlockReceipts", Some(index)) => {
                    self.fill(&self.templates[index % 2].receipts, index)
                }
                _ => "null".to_owned(),
            };
        format!(r#"{{"jsonrpc":"2.0","id":{},"result":{result}}}"#, call["id"])
    }

    async fn talk(&self, mut socket: WebSocket) -> anyhow::Result<()> {
        let mut heads = self.head.subscribe();
        loop {
            let text = tokio::select! {
                message = socket.recv() => self.answer(message.context("it has closed")??.to_text()?),
                _ = heads.changed() => {
                    let header = self.header(*heads.borrow());
                    format!(r#"{{"method":"eth_subscription","params":{{"subscription":"0x1","result":{header}}}}}"#)
                }
            };
            socket.send(Message::text(text)).await?;
        }
    }
}
