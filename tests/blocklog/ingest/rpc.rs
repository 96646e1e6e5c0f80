//! JSON-RPC as real providers serve it.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::{
    filters::client::{self, firehose_all, payload},
    harness::{
        Home, Node, assert_has, eventually,
        evm::{self, eth, firehose::Request},
        recorded,
        rpc::{self, MockNode, Reply, hex, quantity},
    },
};

fn follow(home: &Home, mock: &MockNode, flags: &str) -> Node {
    home.serve(&format!("--rpc {} --poll-interval 20ms {flags}", mock.url))
}

async fn topics(node: &Node) -> Vec<Value> {
    let logs = client::logs(node, &format!("accepted/logs?address={}", hex(evm::address(1)))).await;
    logs.into_iter().map(|mut log| log["topics"][0].take()).collect()
}

fn hashes(mock: &MockNode) -> Vec<Value> {
    mock.script().blocks.iter().map(|(block, _)| block["hash"].clone()).collect()
}

fn big(value: &Option<eth::BigInt>) -> Value {
    let digits = |value: &eth::BigInt| {
        format!("0x{:0>1}", const_hex::encode(&value.bytes).trim_start_matches('0'))
    };
    value.as_ref().map(digits).into()
}

fn wide(bytes: &bytes::Bytes) -> Value {
    big(&Some(eth::BigInt { bytes: bytes.clone() }))
}

/// Every field that the node gave must come out again, but for these, which Firehose does not keep.
#[track_caller]
fn assert_same(given: &Value, rebuilt: &Value, left_out: &[&str]) {
    for (key, value) in given.as_object().unwrap() {
        assert!(
            left_out.contains(&key.as_str()) || rebuilt[key] == *value,
            "{key}: {value} became {}",
            rebuilt[key]
        );
    }
}

fn check_block(block: &eth::Block, given: &Value) {
    let header = block.header.as_ref().unwrap();
    let withdrawals = block.withdrawals.iter().map(|it| {
        json!({"index": quantity(it.index), "validatorIndex": quantity(it.validator_index),
               "address": hex(&it.address), "amount": quantity(it.amount)})
    });
    let rebuilt = json!({
        "baseFeePerGas": big(&header.base_fee_per_gas), "blobGasUsed": header.blob_gas_used.map(quantity),
        "difficulty": big(&header.difficulty), "excessBlobGas": header.excess_blob_gas.map(quantity),
        "extraData": hex(&header.extra_data), "gasLimit": quantity(header.gas_limit),
        "gasUsed": quantity(header.gas_used), "hash": hex(&header.hash), "logsBloom": hex(&header.logs_bloom),
        "miner": hex(&header.coinbase), "mixHash": hex(&header.mix_hash), "nonce": hex(header.nonce.to_be_bytes()),
        "number": quantity(header.number), "parentBeaconBlockRoot": header.parent_beacon_root.as_ref().map(hex),
        "parentHash": hex(&header.parent_hash), "receiptsRoot": hex(&header.receipt_root),
        "sha3Uncles": hex(&header.uncle_hash), "size": quantity(block.size), "stateRoot": hex(&header.state_root),
        "timestamp": quantity(header.timestamp.unwrap().seconds as u64),
        "totalDifficulty": big(&header.total_difficulty), "transactionsRoot": hex(&header.transactions_root),
        "uncles": Vec::from_iter(block.uncles.iter().map(|uncle| hex(&uncle.hash))),
        "withdrawals": Vec::from_iter(withdrawals), "withdrawalsRoot": hex(&header.withdrawals_root),
    });
    assert_same(given, &rebuilt, &["transactions"]);
    assert_eq!((&block.hash, block.number), (&header.hash, header.number));
    assert_eq!(block.detail_level(), eth::block::DetailLevel::DetaillevelBase);
}

fn check_transaction(block: &eth::Block, trace: &eth::TransactionTrace, given: [&Value; 2]) {
    let receipt = trace.receipt.as_ref().unwrap();
    let number = quantity(block.number);
    let index = quantity(trace.index.into());
    let access = trace.access_list.iter().map(|it| {
        json!({"address": hex(&it.address), "storageKeys": Vec::from_iter(it.storage_keys.iter().map(hex))})
    });
    let logs = receipt.logs.iter().map(|log| {
        json!({"address": hex(&log.address), "blockHash": hex(&block.hash), "blockNumber": number,
               "data": hex(&log.data), "logIndex": quantity(log.block_index.into()), "removed": false,
               "topics": Vec::from_iter(log.topics.iter().map(hex)), "transactionHash": hex(&trace.hash),
               "transactionIndex": index})
    });
    let rebuilt = json!({
        "accessList": Vec::from_iter(access), "blockHash": hex(&block.hash), "blockNumber": number,
        "from": hex(&trace.from), "gas": quantity(trace.gas_limit), "gasPrice": big(&trace.gas_price),
        "hash": hex(&trace.hash), "input": hex(&trace.input), "maxFeePerGas": big(&trace.max_fee_per_gas),
        "maxPriorityFeePerGas": big(&trace.max_priority_fee_per_gas), "nonce": quantity(trace.nonce),
        "r": wide(&trace.r), "s": wide(&trace.s), "v": wide(&trace.v), "yParity": wide(&trace.v),
        "to": (!trace.to.is_empty()).then(|| hex(&trace.to)), "transactionIndex": index,
        "type": quantity(trace.r#type.into()), "value": big(&trace.value),
        "maxFeePerBlobGas": big(&trace.blob_gas_fee_cap),
        "blobVersionedHashes": Vec::from_iter(trace.blob_hashes.iter().map(hex)),
        "transactionHash": hex(&trace.hash), "cumulativeGasUsed": quantity(receipt.cumulative_gas_used),
        "effectiveGasPrice": big(&trace.gas_price), "gasUsed": quantity(trace.gas_used),
        "logs": Vec::from_iter(logs), "logsBloom": hex(&receipt.logs_bloom),
        "status": quantity((trace.status() == eth::TransactionTraceStatus::Succeeded).into()),
        "blobGasUsed": receipt.blob_gas_used.map(quantity), "blobGasPrice": big(&receipt.blob_gas_price),
    });
    given.iter().for_each(|given| assert_same(given, &rebuilt, &["chainId", "contractAddress"]));
    assert_eq!(trace.blob_gas, receipt.blob_gas_used);
    assert_eq!((trace.r.len(), trace.s.len()), (32, 32));
    assert!(receipt.logs.iter().map(|log| log.index as usize).eq(0..receipt.logs.len()));
    let ordinals = receipt.logs.iter().map(|log| log.ordinal).chain([trace.end_ordinal]);
    assert!(ordinals.eq(trace.begin_ordinal + 1..=trace.end_ordinal));
}

#[tokio::test]
async fn real_responses_convert_with_every_field_right() {
    let Some(given) = recorded::mainnet() else { return };
    let given = given.map(|entry| (entry.block, entry.receipts));
    let home = Home::new();
    let mock = MockNode::start(0, Some(19433902)).await;
    mock.script().blocks = given.to_vec();
    mock.script().chain_id = 1;
    let node = follow(&home, &mock, "");
    node.wait_for("/head/hash", mock.head()).await;

    let responses = firehose_all(&node, Request { stop_block_num: 19433903, ..Default::default() });
    let blocks: Vec<_> = responses.await.unwrap().iter().map(payload).collect();
    assert_eq!(blocks.len(), 2);
    for (block, (given, receipts)) in blocks.iter().zip(&given) {
        check_block(block, given);
        assert_eq!(block.transaction_traces.len(), receipts.as_array().unwrap().len());
        for (index, trace) in block.transaction_traces.iter().enumerate() {
            check_transaction(block, trace, [&given["transactions"][index], &receipts[index]]);
        }
    }
    assert!(
        blocks.iter().flat_map(|block| &block.transaction_traces).any(|it| it.blob_gas.is_some())
    );
}

#[tokio::test]
async fn limits_time_outs_nulls_and_receipts_of_other_blocks_are_ridden_out() {
    let home = Home::new();
    let mock = MockNode::start(40, Some(0)).await;
    let mut random = fastrand::Rng::with_seed(1);
    let stale = rpc::block(3, [9, 9]).1;
    mock.fail(move |method, _| match random.u8(..24) {
        0 => Some(Reply::Limited("0")),
        1 => Some(Reply::Hang),
        2 if method != "eth_chainId" => Some(Reply::Result(Value::Null)),
        3..=6 if method == "eth_getBlockReceipts" => Some(Reply::Result(stale.clone())),
        _ => None,
    });
    let node = follow(&home, &mock, "--request-timeout 300ms --from-block 0");
    node.wait_for("/head/hash", mock.head()).await;
    assert_eq!(topics(&node).await, hashes(&mock));
}

#[tokio::test]
async fn nothing_is_asked_before_retry_after_has_passed() {
    let home = Home::new();
    let mock = MockNode::start(1, Some(0)).await;
    let (sender, times) = crossbeam_channel::unbounded();
    let mut limit = Some(Reply::Limited("2"));
    mock.fail(move |_, _| sender.send(Instant::now()).ok().and_then(|()| limit.take()));
    follow(&home, &mock, "").wait_for("/head/number", 1).await;
    let first = times.recv().unwrap();
    let second = times.recv().unwrap();
    assert!(second - first >= Duration::from_secs(2));
}

#[tokio::test]
async fn receipts_are_fetched_one_by_one_from_a_node_that_has_no_other_way() {
    let home = Home::new();
    let mock = MockNode::start(9, Some(0)).await;
    let refuse = || Reply::Error(-32601, "the method does not exist".to_owned());
    mock.fail(move |method, _| (method == "eth_getBlockReceipts").then(refuse));
    let node = follow(&home, &mock, "--rpc-concurrency 1");
    node.wait_for("/head/number", 9).await;
    assert_eq!(topics(&node).await, hashes(&mock));
    assert_eq!(
        [mock.count("eth_getBlockReceipts"), mock.count("eth_getTransactionReceipt")],
        [2, 10]
    );
}

#[tokio::test]
async fn a_lagging_node_behind_the_balancer_undoes_nothing() {
    let home = Home::new();
    let mock = MockNode::start(9, None).await;
    let node = follow(&home, &mock, "--from-block 2 --finality-depth 5");
    node.wait_for("/finalized/number", 4).await;
    let mut turns = 0..;
    let behind = [rpc::block(7, [0, 0]).0, rpc::block(8, [5, 0]).0];
    mock.fail(move |_, tag| {
        let mut block = behind.get(turns.next().filter(|_| tag == "latest")? % 3)?.clone();
        block["transactions"] = json!([]);
        Some(Reply::Result(block))
    });
    let polls = mock.count("eth_getBlockByNumber");
    let has_polled = async || {
        (mock.count("eth_getBlockByNumber") > polls + 100).then_some(()).ok_or(String::new())
    };
    eventually(has_polled).await;
    mock.script().grow(0, 10, 12);
    let chain = node.wait_for("/head/number", 12).await;
    assert_eq!([&chain["first"]["number"], &chain["reorgs"]], [2, 0]);
}

#[tokio::test]
async fn a_reorg_below_finality_stops_the_source_until_the_rewind_that_it_names() {
    let home = Home::new();
    let mock = MockNode::start(30, Some(25)).await;
    let node = follow(&home, &mock, "--from-block 0");
    node.wait_for("/finalized/number", 25).await;
    mock.script().grow(1, 14, 31);
    assert_has(node.failure().await, &["reorg below finality", "blocklog rewind --to 13"]);
    node.kill();

    home.run("rewind --to 13");
    follow(&home, &mock, "").wait_for("/head/hash", mock.head()).await;
    assert_has(home.run("verify"), &["32 blocks checked"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_chain_id_is_refused_and_keys_stay_out_of_sight() {
    let home = Home::new();
    let mock = MockNode::start(3, Some(3)).await;
    let url =
        format!("{}/v2/PATH-SECRET?key=QUERY-SECRET", mock.url.replace("//", "//me:PASSWORD@"));
    let node = home.serve(&format!("--rpc {url} --poll-interval 20ms"));
    node.wait_for("/chain_id", 7).await;

    mock.fail(|_, _| {
        Some(Reply::Error(-32000, "PATH-SECRET and QUERY-SECRET are invalid".to_owned()))
    });
    let trouble = node.wait_for("/source/state", "restarting").await.to_string();
    assert_has(&trouble, &["… and … are invalid", &mock.url]);
    mock.script().grow(0, 4, 5);
    mock.script().chain_id = 8;
    mock.script().fault = None;
    assert_has(node.failure().await, &["chain id 8", "stored with chain id 7"]);
    assert_eq!(node.json("/status").await["chains"][0]["head"]["number"], 3);

    let mut shown =
        trouble + &node.log() + &node.banner + &node.get("/readyz").await.text().await.unwrap();
    node.kill();
    let refusal = home.fail(&format!("backfill {url}"));
    assert_has(&refusal, &["chain id 8"]);
    shown += &(refusal + &home.fail("serve --rpc ftp://127.0.0.1/PATH-SECRET"));
    assert!(!shown.contains("SECRET") && !shown.contains("PASSWORD"), "{shown}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_backfill_goes_on_where_it_was_and_a_repeated_one_fetches_one_block() {
    let home = Home::new();
    let mock = MockNode::start(300, Some(290)).await;
    let backfill = |range| format!("backfill --range {range} {}", mock.url);
    home.run(&backfill("200..299"));
    mock.fail(|_, tag| (*tag == quantity(150)).then_some(Reply::Hang));
    let mut child = home.command(&backfill("0..199")).spawn().unwrap();
    let is_stored = async || {
        let status = home.command("status --json").output().unwrap().stdout;
        let status = String::from_utf8(status).unwrap();
        status.contains("\"waiting_blocks\": 149").then_some(()).ok_or(status)
    };
    eventually(is_stored).await;
    child.kill().unwrap();
    child.wait().unwrap();

    mock.script().fault = None;
    assert_has(home.run(&backfill("0..199")), &["Stored 51 blocks", "; 1 more", "holds 0..299."]);
    let before = (home.status(), mock.count("eth_getBlockReceipts"));
    assert_has(home.run(&backfill("0..290")), &["Stored 0 blocks"]);
    assert_eq!((home.status(), mock.count("eth_getBlockReceipts") - 1), before);
    assert_eq!(before.0["finalized"]["number"], 290);
    assert_has(home.fail(&backfill("0..301")), &["above the endpoint's head (300)"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_passing_error_costs_neither_finality_nor_uncles() {
    let home = Home::new();
    let mock = MockNode::start(9, Some(5)).await;
    mock.script().blocks[7].0["uncles"] = json!([hex(evm::word(1))]);
    let mut failed = std::collections::HashSet::new();
    let mut uncle = rpc::block(6, [3, 0]).0;
    uncle["transactions"].take();
    mock.fail(move |method, tag| {
        let is_uncle = method == "eth_getUncleByBlockHashAndIndex";
        if (is_uncle || tag == "finalized") && failed.insert(is_uncle) {
            return Some(Reply::Error(-32000, "block does not exist".to_owned()));
        }
        is_uncle.then(|| Reply::Result(uncle.clone()))
    });
    let node = follow(&home, &mock, "");
    assert_eq!(node.wait_for("/head/number", 9).await["first"]["number"], 5);
    let seventh = Request { start_block_num: 7, stop_block_num: 7, ..Default::default() };
    assert_eq!(
        payload(&firehose_all(&node, seventh).await.unwrap()[0]).uncles[0].hash,
        evm::hash(3, 6)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_of_another_chain_leaves_no_chain_id_behind() {
    let home = Home::new();
    let mock = MockNode::start(9, Some(9)).await;
    home.write("in", evm::INIT.to_owned() + &crate::filters::lines(1..=9, [4, 4], 9));
    home.run("backfill in");
    let before = home.status();
    assert_has(home.fail(&format!("backfill {}", mock.url)), &["another chain"]);
    assert_eq!(home.status(), before);
}
