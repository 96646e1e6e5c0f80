//! Blocks of many chains, and the faults of real providers, as they were recorded.

use std::{path::Path, time::Instant};

use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    filters::client::{self, quantity},
    harness::{
        Home, data,
        evm::{log_filter, v2},
        recorded::{self, Entry},
        rpc::{MockNode, Reply, hex},
    },
};

#[derive(Deserialize)]
struct Recording {
    chain_id: Value,
    /// What a healthy node answers.
    blocks: Vec<Entry>,
    #[serde(default)]
    faults: Vec<Fault>,
    rate: Option<Rate>,
}

/// An answer that is given in place of the right one.
#[derive(Deserialize)]
struct Fault {
    method: String,
    param: Option<Value>,
    times: Option<u32>,
    #[serde(default)]
    result: Value,
    #[serde(default)]
    error: Value,
}

#[derive(Deserialize)]
struct Rate {
    per_second: usize,
    error: Value,
}

fn refusal(error: &Value) -> Reply {
    Reply::Error(error["code"].as_i64().unwrap(), error["message"].as_str().unwrap().to_owned())
}

async fn provider(
    Recording { chain_id, blocks, mut faults, rate }: Recording,
) -> (MockNode, Vec<Entry>) {
    let mock = MockNode::with(&blocks, quantity(&chain_id)).await;
    mock.script().batch_limit = usize::MAX;
    let started = Instant::now();
    let mut seconds = Vec::new();
    mock.fail(move |method, param| {
        let now = started.elapsed().as_secs();
        seconds.retain(|second| *second == now);
        seconds.push(now);
        if let Some(rate) = rate.as_ref().filter(|rate| seconds.len() > rate.per_second) {
            return Some(refusal(&rate.error));
        }
        let fault = faults.iter_mut().find(|it| {
            it.method == method
                && it.param.as_ref().is_none_or(|it| it == param)
                && it.times != Some(0)
        })?;
        fault.times = fault.times.map(|times| times - 1);
        Some(if fault.error.is_null() {
            Reply::Result(fault.result.clone())
        } else {
            refusal(&fault.error)
        })
    });
    (mock, blocks)
}

fn limbs(all: &[u64]) -> Vec<u8> {
    all.iter().flat_map(|limb| limb.to_be_bytes()).collect()
}

fn word(word: Option<v2::B256>) -> Value {
    word.map(|it| hex(limbs(&[it.x0, it.x1, it.x2, it.x3]))).into()
}

fn address(address: Option<v2::Address>) -> Value {
    address.map(|it| hex([limbs(&[it.x0, it.x1]), it.x2.to_be_bytes().to_vec()].concat())).into()
}

fn number(number: impl Into<u128>) -> Value {
    format!("{:#x}", number.into()).into()
}

fn wide(value: Option<v2::U128>) -> Value {
    value.map_or(Value::Null, |it| number(u128::from(it.x0) << 64 | u128::from(it.x1)))
}

/// Each field that was served must be what the node said, if it said anything.
#[track_caller]
fn assert_as_given(what: &str, served: Value, given: &Value) {
    for (name, value) in served.as_object().unwrap() {
        let Some(right) = given.get(name) else { continue };
        let right: Value = serde_json::from_str(&right.to_string().to_lowercase()).unwrap();
        let may_be_null = ["to", "contractAddress"].contains(&name.as_str());
        assert!(
            right == *value || right.is_null() && !may_be_null,
            "{what}: {name} is {value}, not {right}"
        );
    }
}

/// Pairs each transaction that ran with its receipt. One that is not listed has only a receipt.
fn executed(entry: &Entry) -> Vec<(Value, &Value)> {
    let listed = entry.block["transactions"].as_array().unwrap();
    let receipts = entry.receipts.as_array().unwrap();
    let own = |given: &Value| {
        let same = receipts.iter().filter(|it| it["transactionHash"] == given["hash"]);
        same.min_by_key(|it| it["transactionIndex"] != given["transactionIndex"])
    };
    let unlisted = receipts
        .iter()
        .filter(|it| listed.iter().all(|given| given["hash"] != it["transactionHash"]));
    let pairs = listed.iter().filter_map(|given| Some((given.clone(), own(given)?)));
    pairs.chain(unlisted.map(|it| (json!({"hash": it["transactionHash"]}), it))).collect()
}

fn compare(what: &str, served: &v2::Block, entry: &Entry) {
    let header = served.header.as_ref().unwrap();
    let fields = json!({
        "hash": word(header.block_hash), "parentHash": word(header.parent_block_hash),
        "receiptsRoot": word(header.receipts_root), "miner": address(header.miner),
        "gasUsed": wide(header.gas_used), "timestamp": number(header.timestamp.unwrap().seconds as u64),
    });
    assert_as_given(what, fields, &entry.block);

    let pairs = executed(entry);
    assert_eq!(served.transactions.len(), pairs.len(), "{what}");
    for ((transaction, receipt), (given, given_receipt)) in
        served.transactions.iter().zip(&served.receipts).zip(&pairs)
    {
        let fields = json!({
            "hash": word(transaction.transaction_hash), "transactionIndex": number(transaction.transaction_index),
            "from": address(transaction.from), "to": address(transaction.to), "nonce": number(transaction.nonce),
            "input": hex(&transaction.input), "type": number(transaction.transaction_type),
            "chainId": transaction.chain_id.map(number), "gas": wide(transaction.gas),
        });
        assert_as_given(what, fields, given);
        let mut right = (*given_receipt).clone();
        // Hedera repeats the callee there.
        if right.get("contractAddress").is_some_and(|created| *created == right["to"]) {
            right["contractAddress"] = Value::Null;
        }
        let succeeded = receipt.transaction_status() == v2::TransactionStatus::Succeeded;
        let fields = json!({
            "transactionIndex": number(receipt.transaction_index), "from": address(receipt.from),
            "to": address(receipt.to), "contractAddress": address(receipt.contract_address),
            "gasUsed": wide(receipt.gas_used), "cumulativeGasUsed": wide(receipt.cumulative_gas_used),
            "effectiveGasPrice": wide(receipt.effective_gas_price), "status": number(succeeded),
        });
        assert_as_given(what, fields, &right);
    }

    let logs: Vec<_> =
        pairs.iter().flat_map(|(_, receipt)| receipt["logs"].as_array().unwrap()).collect();
    assert_eq!(served.logs.len(), logs.len(), "{what}");
    let indexes = std::collections::HashSet::<_>::from_iter(
        logs.iter().map(|log| quantity(&log["logIndex"])),
    );
    for ((log, given), count) in served.logs.iter().zip(&logs).zip(0u32..) {
        let mut right = (*given).clone();
        if indexes.len() < logs.len() {
            right["logIndex"] = number(count);
        }
        let fields = json!({
            "logIndex": number(log.log_index), "transactionIndex": number(log.transaction_index),
            "address": address(log.address), "data": hex(&log.data), "transactionHash": word(log.transaction_hash),
            "topics": Vec::from_iter(log.topics.iter().map(|topic| word(Some(*topic)))),
        });
        assert_as_given(what, fields, &right);
    }
}

/// Loads a recording, compares what is served, and returns its name and its `proofs` in `/status`.
async fn replay(path: &Path) -> (String, Value) {
    let name = path.file_name().unwrap().to_str().unwrap().split('.').next().unwrap().to_owned();
    let (mock, blocks) = provider(serde_json::from_slice(&recorded::read(path)).unwrap()).await;
    let home = Home::new();
    let command = format!("backfill --range {}.. {}", blocks[0].number(), mock.url);
    let home = tokio::task::spawn_blocking(move || (home.run(&command), home).1).await.unwrap();
    let node = home.serve("--no-views");
    let all = v2::TransactionStatusFilter::All.into();
    let transaction = v2::TransactionFilter {
        transaction_status: Some(all),
        include_receipt: Some(true),
        ..Default::default()
    };
    let filter = v2::Filter {
        header: v2::HeaderFilter::Always.into(),
        transactions: vec![transaction],
        logs: vec![v2::LogFilter { transaction_status: Some(all), ..log_filter(None, &[]) }],
        ..Default::default()
    };
    let served = client::dna_blocks(&node, &filter).await;
    assert_eq!(served.len(), blocks.len(), "{name}");
    served.iter().zip(&blocks).for_each(|(served, entry)| compare(&name, served, entry));
    (name, node.json("/status").await["chains"][0]["proofs"].take())
}

async fn replay_all(folder: &Path) -> serde_json::Map<String, Value> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    stream::iter(paths).map(async |path| replay(&path).await).buffer_unordered(6).collect().await
}

#[tokio::test(flavor = "multi_thread")]
async fn blocks_of_real_chains_are_served_as_the_node_gave_them() {
    let Some(folder) = data::real("evm-chains") else { return };
    let proofs = replay_all(&folder).await;
    let roots = ["header-hash", "receipts-root", "transactions-root", "uncles-hash"];
    for name in [
        "arbitrum-150000000",
        "ethereum-1000000",
        "hyperliquid-50000",
        "optimism-154497277",
        "polygon-50000000",
    ] {
        assert_eq!(proofs[name], json!({"checks": roots, "unproven_blocks": 0}), "{name}");
    }
    assert_eq!(proofs["ethereum-18500000"]["checks"][4], "withdrawals-root");
    assert_eq!(proofs["cronos-10000"], json!({"checks": ["uncles-hash"], "unproven_blocks": 1}));
    assert_eq!(
        proofs["tempo-mainnet-17708868"],
        json!({"checks": ["receipts-root", "uncles-hash"], "unproven_blocks": 1})
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_recorded_faults_of_providers_change_nothing_that_is_served() {
    let Some(folder) = data::real("rpc-faults") else { return };
    let proofs = replay_all(&folder).await;
    for name in ["logs-missing", "receipts-empty", "tx-listed-twice", "tx-of-other-block"] {
        assert_eq!(proofs[name]["unproven_blocks"], 0, "{name}");
    }
    assert_eq!(proofs["cronos-no-receipt"]["unproven_blocks"], 1);
}
