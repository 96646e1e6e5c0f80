//! Indexers and libraries that speak JSON-RPC.

use std::process::{Command, Stdio};

use alloy_primitives::keccak256;
use serde_json::{Value, json};

use super::{Driver, javascript, python, source};
use crate::harness::{Anvil, Home, Node, eventually, free_address, http_client, succeed};

const STORE: &str = "0x00000000000000000000000000000000000000cc";

/// An anvil with a contract that has stored 1, 2 and 3, and a node that follows it.
struct Stack {
    anvil: Anvil,
    node: Node,
    home: Home,
}

fn store(value: u64) -> Value {
    json!({"from": Anvil::ACCOUNT, "to": STORE, "data": format!("{value:#066x}"), "gas": "0x20000"})
}

impl Stack {
    async fn start(flags: &str) -> Option<Self> {
        let anvil = Anvil::start("").await?;
        // A call of four bytes gets the stored word. Any other stores its word, and logs it.
        let topic = keccak256("Stored(uint256)");
        let code = format!("0x366004146034575f35805f555f527f{topic:x}60205fa1005b5f545f5260205ff3");
        anvil.call("anvil_setCode", json!([STORE, code])).await;
        anvil.call("anvil_mine", json!([1])).await;
        let home = Home::new();
        let node =
            home.serve(&format!("--no-views --rpc {} --poll-interval 20ms {flags}", anvil.url));
        let stack = Self { anvil, node, home };
        stack.store(1..=3).await;
        Some(stack)
    }

    async fn store(&self, values: impl IntoIterator<Item = u64>) {
        for value in values {
            self.anvil.call("eth_sendTransactionSync", json!([store(value)])).await;
        }
        self.node.wait_for("/head/hash", self.anvil.head().await).await;
    }

    fn url(&self) -> String {
        format!("{}/rpc/default", self.node.url)
    }
}

#[tokio::test]
async fn ponder_indexes_history_goes_live_reads_a_contract_and_follows_a_reorg() {
    // Three logs do not fit, so Ponder also has to shrink its range.
    let Some(stack) = Stack::start("--jsonrpc-max-result 1200B").await else { return };
    // Ponder takes all but the last 30 blocks for history.
    stack.anvil.call("anvil_mine", json!([40])).await;
    stack.store([4]).await;
    let project = stack.home.path("ponder");
    succeed(Command::new("cp").arg("-r").arg(source("rpc/ponder")).arg(&project));
    stack.home.link("ponder/node_modules", &source("rpc/node_modules"));
    let address = free_address();
    let mut command = Command::new("node");
    command.arg(source("rpc/node_modules/ponder/dist/esm/bin/ponder.js"));
    command.args([
        "start",
        "--schema",
        "test",
        "-H",
        "127.0.0.1",
        "-p",
        address.split_once(':').unwrap().1,
    ]);
    command.current_dir(&project).env("HOME", &project).env("PONDER_TELEMETRY_DISABLED", "1");
    let _ponder = Driver::start(
        command.env_remove("DATABASE_URL").env("RPC_URL", stack.url()).env("CONTRACT", STORE),
    );

    let http = http_client().build().unwrap();
    let wait_for = async |expected: &[u64]| {
        let expected =
            json!(Vec::from_iter(expected.iter().map(|it| json!({"logged": it, "read": it}))));
        eventually(async || {
            let response = http.get(format!("http://{address}/values")).send().await;
            let text = response.map_err(|it| it.to_string())?.text().await.unwrap_or_default();
            let expected = expected.to_string();
            (text == expected).then_some(()).ok_or(text)
        })
        .await;
    };
    wait_for(&[1, 2, 3, 4]).await;
    stack.store([5, 6]).await;
    wait_for(&[1, 2, 3, 4, 5, 6]).await;
    stack.anvil.call("anvil_reorg", json!([2, [[store(7), 1]]])).await;
    stack.store([8]).await;
    wait_for(&[1, 2, 3, 4, 7, 8]).await;
}

#[tokio::test]
async fn viem_and_ethers_read_history_and_state_and_watch_over_http_and_websocket() {
    let Some(stack) = Stack::start("").await else { return };
    let driver =
        Driver::start(javascript("rpc/libraries.mjs").unwrap().args([&stack.url(), STORE]));
    let names = ["ethers http", "ethers ws", "viem http", "viem ws"];
    for name in names {
        let expected = json!({"client": name, "history": [1, 2, 3], "state": 3, "sender": Anvil::ACCOUNT, "receipt": 4});
        assert_eq!(driver.next(), expected);
    }
    // No library says when its filter is in place, so blocks come until each has seen one.
    let mut waiting = Vec::from(names);
    eventually(async || {
        stack.store([9]).await;
        while let Ok(line) = driver.lines.try_recv() {
            let line: Value = serde_json::from_str(&line).unwrap();
            assert_eq!(line["live"], 9);
            waiting.retain(|name| line["client"] != *name);
        }
        Some(()).filter(|()| waiting.is_empty()).ok_or(format!("{waiting:?} saw nothing"))
    })
    .await;
}

#[tokio::test]
async fn subsquids_processor_gets_logs_with_their_transactions_receipts_and_calls() {
    let Some(stack) = Stack::start("--rpc-traces --jsonrpc-max-result 1200B").await else { return };
    let driver = Driver::start(javascript("rpc/subsquid.mjs").unwrap().args([&stack.url(), STORE]));
    for value in 1..=3 {
        assert_eq!(
            driver.next(),
            json!({"value": value, "sender": Anvil::ACCOUNT, "status": 1, "callee": STORE})
        );
    }
}

#[tokio::test]
async fn web3py_reads_and_polls_and_cryo_writes_parquet() {
    let Some(stack) = Stack::start("").await else { return };
    let mut command = python("jsonrpc.py").unwrap();
    command.args([&stack.url(), STORE]).arg(stack.home.path("parquet")).stderr(Stdio::inherit());
    let driver = Driver::start(&mut command);
    assert_eq!(
        driver.next(),
        json!({"connected": true, "history": [1, 2, 3], "state": 3, "receipt": 4})
    );
    stack.store([4]).await;
    assert_eq!(driver.next(), json!({"live": [4]}));
    assert_eq!(driver.next(), json!({"blocks": 5, "transactions": 3, "logs": [1, 2, 3]}));
}
