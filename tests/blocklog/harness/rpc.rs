//! A scripted JSON-RPC node, with the faults of real providers.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json, Router,
    http::{HeaderMap, StatusCode},
    response::IntoResponse,
};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};

use super::{evm, recorded::Entry};

pub enum Reply {
    Result(Value),
    Error(i64, String),
    /// With this `Retry-After`.
    Limited(&'static str),
    Hang,
}

/// May answer a method and its first parameter in the node's place.
type Fault = Box<dyn FnMut(&str, &Value) -> Option<Reply> + Send>;

#[derive(Default)]
pub struct Script {
    /// Each block with its receipts, lowest first.
    pub blocks: Vec<(Value, Value)>,
    /// The uncles of each block that has any, by the block's hash.
    pub uncles: HashMap<String, Vec<Value>>,
    pub finalized: Option<u64>,
    pub chain_id: u64,
    pub fault: Option<Fault>,
    /// Each call's method and first parameter.
    pub calls: Vec<(String, Value)>,
    /// The most calls that it takes in a batch.
    pub batch_limit: usize,
    pub requests: usize,
    /// The headers of the last request.
    pub headers: HeaderMap,
}

pub struct MockNode {
    pub url: String,
    script: Arc<Mutex<Script>>,
}

pub fn hex(bytes: impl AsRef<[u8]>) -> String {
    const_hex::encode_prefixed(bytes)
}

pub fn quantity(number: u64) -> String {
    format!("{number:#x}")
}

/// A block with one transaction, of a type that no chain has, and one log.
pub fn block(number: u64, branches: [u64; 2]) -> (Value, Value) {
    let hash = hex(evm::hash(branches[0], number));
    let transaction = json!({"hash": hash, "type": "0x7d", "from": hex(evm::address(0)), "to": null,
                             "nonce": "0x10000000000000002", "mint": {"odd": [1]}});
    let log =
        json!({"address": hex(evm::address(1)), "topics": [hash], "data": "0x", "logIndex": "0x0"});
    let parent = if number == 0 { hex([0; 32]) } else { hex(evm::hash(branches[1], number - 1)) };
    (
        json!({"number": quantity(number), "hash": hash, "parentHash": parent,
               "timestamp": quantity(number), "transactions": [transaction]}),
        json!([{"transactionHash": hash, "blockHash": hash, "status": "0x1", "logs": [log]}]),
    )
}

impl Script {
    /// Replaces the blocks from `start` on with a branch that ends at `end`.
    pub fn grow(&mut self, branch: u64, start: u64, end: u64) {
        self.blocks.truncate(start as usize);
        for number in start..=end {
            let (mut block, receipts) = block(number, [branch; 2]);
            if let Some((parent, _)) = self.blocks.last() {
                block["parentHash"] = parent["hash"].clone();
            }
            self.blocks.push((block, receipts));
        }
    }

    fn find(&self, name: &Value) -> Option<&(Value, Value)> {
        match name.as_str()? {
            "latest" => self.blocks.last(),
            "finalized" => self.find(&quantity(self.finalized?).into()),
            _ => self
                .blocks
                .iter()
                .find(|(block, _)| block["number"] == *name || block["hash"] == *name),
        }
    }

    fn answer(&mut self, method: &str, params: &Value) -> Reply {
        self.calls.push((method.to_owned(), params[0].clone()));
        if let Some(reply) = self.fault.as_mut().and_then(|fault| fault(method, &params[0])) {
            return reply;
        }
        let mut found = self.find(&params[0]).cloned().unwrap_or_default();
        Reply::Result(match method {
            "eth_chainId" => quantity(self.chain_id).into(),
            "eth_getUncleByBlockHashAndIndex" => {
                let uncles = self.uncles.get(params[0].as_str().unwrap()).into_iter().flatten();
                let mut indexed =
                    uncles.zip(0..).filter(|(_, index)| params[1] == quantity(*index));
                indexed.next().map(|(uncle, _)| uncle.clone()).unwrap_or_default()
            }
            "eth_getBlockByNumber" | "eth_getBlockByHash" => {
                let transactions = found.0.get_mut("transactions").and_then(Value::as_array_mut);
                for transaction in transactions.into_iter().flatten().filter(|_| params[1] == false)
                {
                    *transaction = transaction["hash"].take();
                }
                found.0
            }
            "eth_getBlockReceipts" => found.1,
            "eth_getTransactionReceipt" => {
                let mut all =
                    self.blocks.iter().flat_map(|(_, receipts)| receipts.as_array().unwrap());
                all.find(|receipt| receipt["transactionHash"] == params[0])
                    .cloned()
                    .unwrap_or_default()
            }
            _ => return Reply::Error(-32601, "method not found".to_owned()),
        })
    }
}

impl MockNode {
    /// Blocks 0 to `head` of branch 0, on chain id 7. It answers at any path.
    pub async fn start(head: u64, finalized: Option<u64>) -> Self {
        let script = Arc::new(Mutex::new(Script { finalized, chain_id: 7, ..Script::default() }));
        script.lock().grow(0, 0, head);
        let shared = script.clone();
        let handle = async move |headers: HeaderMap, Json(request): Json<Value>| {
            let calls = request.as_array().map_or(std::slice::from_ref(&request), Vec::as_slice);
            let replies = {
                let mut script = shared.lock();
                script.requests += 1;
                script.headers = headers;
                if request.is_array() && calls.len() > script.batch_limit {
                    let error = json!({"code": -32600, "message": "invalid request"});
                    return Json(json!({"id": null, "error": error})).into_response();
                }
                let answer =
                    |call: &Value| script.answer(call["method"].as_str().unwrap(), &call["params"]);
                Vec::from_iter(calls.iter().map(answer))
            };
            let mut answers = Vec::new();
            for (id, reply) in calls.iter().map(|call| &call["id"]).zip(replies) {
                answers.push(match reply {
                    Reply::Result(result) => json!({"id": id, "result": result}),
                    Reply::Error(code, message) => {
                        json!({"id": id, "error": {"code": code, "message": message}})
                    }
                    Reply::Limited(after) => {
                        return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", after)])
                            .into_response();
                    }
                    Reply::Hang => std::future::pending().await,
                });
            }
            // The replies to a batch may come in any order.
            answers.reverse();
            Json(if request.is_array() { answers.into() } else { answers.remove(0) })
                .into_response()
        };
        Self { url: super::serve(Router::new().fallback(handle)).await, script }
    }

    /// A node with these blocks, all of which are final.
    pub async fn with(entries: &[Entry], chain_id: u64) -> Self {
        let mock = Self::start(0, entries.last().map(Entry::number)).await;
        mock.script().chain_id = chain_id;
        mock.set(entries);
        mock
    }

    pub fn set(&self, entries: &[Entry]) {
        let mut script = self.script();
        script.blocks = entries.iter().map(|it| (it.block.clone(), it.receipts.clone())).collect();
        let hash = |entry: &Entry| entry.block["hash"].as_str().unwrap().to_owned();
        script.uncles = entries.iter().map(|it| (hash(it), it.uncles.clone())).collect();
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock()
    }

    pub fn fail(&self, fault: impl FnMut(&str, &Value) -> Option<Reply> + Send + 'static) {
        self.script().fault = Some(Box::new(fault));
    }

    /// The head's hash as blocklog shows it.
    pub fn head(&self) -> String {
        self.script().blocks.last().unwrap().0["hash"].as_str().unwrap()[2..].to_owned()
    }

    pub fn count(&self, method: &str) -> usize {
        self.script().calls.iter().filter(|(name, _)| name == method).count()
    }
}
