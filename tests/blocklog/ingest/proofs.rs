//! A provider's blocks are checked against their own hashes before they are stored.

use alloy_primitives::keccak256;
use serde_json::{Value, json};

use crate::{
    filters::client::{self, firehose_all, payload},
    harness::{
        Home, Node, assert_has, data, eventually,
        evm::{eth, firehose::Request},
        recorded::{self, Entry, TEST_CHAIN_ID},
        rpc::{MockNode, Reply, hex, quantity},
    },
};

/// Fields that no hash covers, in some or all of the places where they stand.
#[rustfmt::skip]
const UNCOVERED: [&str; 14] = [
    "blockHash", "blockNumber", "blockTimestamp", "chainId", "contractAddress", "effectiveGasPrice",
    "logIndex", "removed", "size", "transactionHash", "transactionIndex", "blobGasPrice", "blobGasUsed",
    "gasPrice",
];

/// Returns the JSON pointer of every value below this one that is not itself a list or an object.
fn leaves(value: &Value, at: String) -> Vec<String> {
    match value {
        Value::Array(all) => all
            .iter()
            .zip(0..)
            .flat_map(|(it, index)| leaves(it, format!("{at}/{index}")))
            .collect(),
        Value::Object(all) => {
            all.iter().flat_map(|(name, it)| leaves(it, format!("{at}/{name}"))).collect()
        }
        _ => vec![at],
    }
}

/// Changes one hex digit of one field that a proof covers.
pub fn corrupt(entry: &mut Entry, random: &mut fastrand::Rng) -> String {
    let mut whole =
        json!({"block": entry.block, "receipts": entry.receipts, "uncles": entry.uncles});
    let mut all = leaves(&whole, String::new());
    all.retain(|at| {
        let is_identity =
            at == "/block/hash" || at == "/block/number" || at.starts_with("/block/uncles");
        let is_receipts_to = at.starts_with("/receipts") && at.ends_with("/to");
        whole.pointer(at).unwrap().as_str().is_some_and(|text| text.len() > 2)
            && !(is_identity
                || is_receipts_to
                || UNCOVERED.contains(&at.rsplit('/').next().unwrap()))
    });
    let at = random.choice(all).unwrap();
    let value = whole.pointer_mut(&at).unwrap();
    let mut text = value.as_str().unwrap().to_owned();
    let place = random.usize(2..text.len());
    let digit = u8::from_str_radix(&text[place..=place], 16).unwrap() ^ random.u8(1..16);
    text.replace_range(place..=place, &format!("{digit:x}"));
    *value = text.into();
    *entry = serde_json::from_value(whole).unwrap();
    at
}

pub fn drop_logs(entry: &mut Entry) {
    entry
        .receipts
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|receipt| receipt["logs"] = json!([]));
}

/// Changes a log's data, which nothing but the receipts root shows.
pub fn alter_a_log(entry: &mut Entry) {
    let receipts = entry.receipts.as_array_mut().unwrap();
    let log = receipts.iter_mut().find_map(|receipt| receipt["logs"].get_mut(0)).unwrap();
    log["data"] = json!("0xbad0");
}

/// The blocks as FIRE lines, as an honest node alone gives them.
pub async fn honest_blocks(chain: &[Entry], chain_id: u64) -> Vec<String> {
    let home = Home::new();
    let mock = MockNode::with(chain, chain_id).await;
    home.run(&format!("backfill --range {}.. {}", chain[0].number(), mock.url));
    home.blocks("")
}

fn follow(home: &Home, mock: &MockNode, flags: &str) -> Node {
    home.serve(&format!("--rpc {} --poll-interval 20ms --no-views {flags}", mock.url))
}

async fn refusal(node: &Node) -> String {
    eventually(async || {
        let status = node.json("/status").await;
        let error = status["chains"][0]["source"]["error"].as_str();
        error.map(str::to_owned).ok_or(format!("nothing is refused in {status}"))
    })
    .await
}

async fn fetch(node: &Node, number: u64) -> eth::Block {
    let request =
        Request { start_block_num: number as i64, stop_block_num: number, ..Default::default() };
    payload(&firehose_all(node, request).await.unwrap()[0])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_value_in_any_block_is_never_stored_while_another_upstream_has_the_right_one() {
    let Some(chain) = recorded::test_chain(3) else { return };
    let right = honest_blocks(&chain, TEST_CHAIN_ID).await;
    let honest = MockNode::with(&chain, TEST_CHAIN_ID).await;
    let mut random = fastrand::Rng::with_seed(15);
    for _ in 0..4 {
        let mut lies = chain.clone();
        let fields = Vec::from_iter(lies.iter_mut().map(|entry| corrupt(entry, &mut random)));
        let liar = MockNode::with(&lies, TEST_CHAIN_ID).await;
        let home = Home::new();
        let report = home.run(&format!("backfill --range 3.. {} {}", liar.url, honest.url));
        for ((stored, right), field) in home.blocks("").iter().zip(&right).zip(&fields) {
            assert!(stored == right, "a wrong {field} was stored: {report}");
        }
        assert_eq!(home.status()["proofs"]["unproven_blocks"], 0);
        assert!(liar.count("eth_getBlockReceipts") > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_check_that_has_held_is_required_after_a_restart_until_a_setting_relaxes_it() {
    let Some(mut chain) = recorded::test_chain(52) else { return };
    let home = Home::new();
    let mock = MockNode::with(&chain[..2], TEST_CHAIN_ID).await;
    home.run(&format!("backfill --range 52.. {}", mock.url));
    alter_a_log(&mut chain[2]);
    mock.set(&chain[2..]);

    let node = follow(&home, &mock, "");
    let parts = [
        "block 54 is refused",
        "receipts-root check",
        "--allow-unproven 54",
        "--allow-unproven receipts-root",
    ];
    assert_has(refusal(&node).await, &parts);
    let status = node.wait_for("/head/number", 53).await;
    assert!(status["upstreams"][0]["failed_proofs"].as_u64() > Some(0));
    node.kill();

    let node = follow(&home, &mock, "--allow-unproven 50..53,54");
    assert_eq!(node.wait_for("/head/number", 54).await["proofs"]["unproven_blocks"], 1);
    assert_eq!(node.metric(r#"unproven_blocks{chain="default"}"#).await, 1);
    assert_eq!(node.metric(r#"proof_holds{chain="default",check="receipts-root"}"#).await, 1);
    node.kill();
    assert_has(home.fail("serve --allow-unproven receipts"), &["receipts-root", "FIRST..LAST"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lie_in_the_very_first_block_is_found_by_the_blocks_around_it() {
    let Some(mut chain) = recorded::test_chain(52) else { return };
    alter_a_log(&mut chain[2]);
    let home = Home::new();
    let mock = MockNode::with(&chain, TEST_CHAIN_ID).await;
    let node = follow(&home, &mock, "--from-block 54");
    assert_has(refusal(&node).await, &["block 54 is refused"]);
    assert_eq!(node.json("/status").await["chains"][0]["head"], Value::Null);
}

#[tokio::test(flavor = "multi_thread")]
async fn missing_logs_or_transactions_are_refused_with_no_evidence_at_all() {
    let Some(chain) = recorded::test_chain(54) else { return };
    let empty = |entry: &mut Entry| {
        entry.block["transactions"] = json!([]);
        entry.receipts = json!([]);
    };
    for (fault, said) in [(drop_logs as fn(&mut _), "but no logs"), (empty, "but it has no logs")] {
        let mut lie = chain.clone();
        fault(&mut lie[0]);
        let home = Home::new();
        let mock = MockNode::with(&lie, TEST_CHAIN_ID).await;
        let node = follow(&home, &mock, "");
        assert_has(refusal(&node).await, &["block 54 is refused", said]);
        mock.set(&chain);
        node.wait_for("/head/number", 54).await;
        assert_eq!(client::logs(&node, "accepted/logs?").await.len(), 11);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hard_fork_gives_unproven_blocks_whose_count_follows_reorgs_and_retention() {
    let Some(mut chain) = recorded::test_chain(44) else { return };
    let original = chain.clone();
    // From block 50 on, the header has a new field, which is hashed in some new way.
    for index in 6..chain.len() {
        chain[index].block["parentHash"] = chain[index - 1].block["hash"].clone();
        chain[index].block["novelty"] = json!({"odd": [1]});
        chain[index].set_hash(keccak256([index as u8]).as_slice());
    }
    // The last also has a new type of transaction.
    let last = &mut chain[10];
    for (name, value) in [("type", "0x55"), ("hash", &hex([5; 32]))] {
        last.block["transactions"][0][name] = json!(value);
    }
    last.receipts[0]["type"] = json!("0x55");
    last.receipts[0]["transactionHash"] = json!(hex([5; 32]));

    let home = Home::new();
    let mock = MockNode::with(&chain, TEST_CHAIN_ID).await;
    mock.script().finalized = Some(44);
    let node = follow(&home, &mock, "");
    assert_eq!(node.wait_for("/head/hash", mock.head()).await["proofs"]["unproven_blocks"], 5);
    assert_has(node.log(), &["stored unproven", "unknown header field novelty"]);
    let extras = fetch(&node, 50).await.header.unwrap().extras;
    assert_eq!(extras, [eth::Extra { name: "novelty".into(), json: r#"{"odd":[1]}"#.into() }]);

    mock.set(&original);
    assert_eq!(node.wait_for("/head/hash", mock.head()).await["proofs"]["unproven_blocks"], 0);
    mock.set(&chain);
    mock.script().finalized = Some(54);
    assert_eq!(node.wait_for("/finalized/hash", mock.head()).await["proofs"]["unproven_blocks"], 5);
    node.kill();
    assert_has(home.run("verify --proofs"), &["6 blocks proven, 5 unproven, 0 failing"]);
    home.run("compact --keep-blocks 3");
    assert_eq!(home.status()["proofs"]["unproven_blocks"], 3);
    home.run("rewind --to 53");
    assert_eq!(home.status()["proofs"]["unproven_blocks"], 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chain_on_which_a_root_never_holds_is_soon_asked_only_once_for_each_block() {
    let Some(mut chain) = recorded::test_chain(25) else { return };
    // As on Cronos, the header is not hashed as Ethereum's is, and its receipts root is constant.
    let mut parent = chain[0].block["parentHash"].clone();
    for (entry, index) in chain.iter_mut().zip(0..) {
        entry.block["parentHash"] = parent;
        entry.block["receiptsRoot"] = json!(hex([9; 32]));
        entry.set_hash(keccak256([index]).as_slice());
        parent = entry.block["hash"].clone();
    }
    let home = Home::new();
    let mock = MockNode::with(&chain, TEST_CHAIN_ID).await;
    let report = home.run(&format!("backfill --rpc-concurrency 1 --range 25.. {}", mock.url));
    assert_has(report, &["Stored 30 blocks", "30 of the new blocks could not be proven"]);
    let checks = &home.status()["proofs"]["checks"];
    assert_eq!(*checks, json!(["transactions-root", "uncles-hash", "withdrawals-root"]));
    // Three blocks are asked for three times each, and two after the first once more.
    assert_eq!(mock.count("eth_getBlockReceipts"), 30 + 3 * 2 + 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn polygons_state_sync_logs_are_kept_and_its_block_is_proven_without_them() {
    let Some(mut chain) = recorded::test_chain(54) else { return };
    recorded::relink(&mut chain, |entry| {
        entry.block["miner"] = json!(hex([0; 20]));
        entry.block["extraData"] = json!(hex([1; 97]));
    });
    let block_hash = recorded::bytes(&chain[0].block["hash"]);
    let hash =
        hex(keccak256([&b"matic-bor-receipt-"[..], &54u64.to_be_bytes(), &block_hash].concat()));
    let log = json!({"address": hex([7; 20]), "topics": [hash], "data": "0x", "logIndex": "0xb"});
    let receipt = json!({"transactionHash": hash, "transactionIndex": "0x4", "status": "0x1", "gasUsed": "0x0", "logs": [log]});
    chain[0].receipts.as_array_mut().unwrap().push(receipt);

    // Nothing lists that transaction, so without the block's receipts it must be asked for by name.
    for has_block_receipts in [true, false] {
        let home = Home::new();
        let mock = MockNode::with(&chain, TEST_CHAIN_ID).await;
        mock.fail(move |method, _| {
            let is_refused = method == "eth_getBlockReceipts" && !has_block_receipts;
            is_refused.then(|| Reply::Error(-32601, "method not found".to_owned()))
        });
        let node = follow(&home, &mock, "");
        let proofs = &node.wait_for("/head/number", 54).await["proofs"];
        assert_eq!(
            (&proofs["checks"][1], &proofs["unproven_blocks"]),
            (&json!("receipts-root"), &json!(0))
        );
        assert_eq!(client::logs(&node, "accepted/logs?").await[11]["transactionHash"], hash);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_fields_of_an_l2_travel_with_the_payload_to_the_archive_and_a_replica() {
    let Some(path) = data::real("evm-chains/optimism-154497277.json.zst") else { return };
    let recording: Value = serde_json::from_slice(&recorded::read(&path)).unwrap();
    let entry: Entry = serde_json::from_value(recording["blocks"][0].clone()).unwrap();
    let number = entry.number();
    let primary = Home::new();
    let mock = MockNode::with(std::slice::from_ref(&entry), 10).await;
    let archive = format!("--archive file://{}", primary.path("bucket").display());
    let node = follow(&primary, &mock, &format!("--segment-size 1 --local-budget 1B {archive}"));
    node.wait_for("/archive/evicted", json!([[number, number]])).await;
    let other = Home::new();
    let replica = other.serve(&format!("--replica --firehose http://{} {archive}", node.grpc[0]));
    replica.wait_for("/head/number", number).await;

    let traces = fetch(&replica, number).await.transaction_traces;
    let find = |extras: &[eth::Extra], name: &str| {
        serde_json::from_slice::<Value>(&extras.iter().find(|it| it.name == name).unwrap().json)
            .unwrap()
    };
    assert_eq!(find(&traces[0].extras, "sourceHash"), entry.block["transactions"][0]["sourceHash"]);
    for (trace, given) in traces.iter().zip(entry.receipts.as_array().unwrap()) {
        assert_eq!(find(&trace.receipt.as_ref().unwrap().extras, "l1Fee"), given["l1Fee"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_odd_value_stops_the_chain_or_its_filters() {
    let home = Home::new();
    let mock = MockNode::start(3, Some(0)).await;
    {
        let (block, receipts) = &mut mock.script().blocks[2];
        let huge = format!("0x{}", "f".repeat(64));
        block["timestamp"] = json!(quantity(1_700_000_000_123));
        block["gasLimit"] = json!(huge);
        block["difficulty"] = json!("12");
        block["withdrawals"] =
            json!([{"validatorIndex": quantity(1 << 40), "address": hex([1; 21])}]);
        let transaction = &mut block["transactions"][0];
        transaction["gasPrice"] = json!(huge);
        transaction["value"] = json!(format!("{huge}ff"));
        transaction["accessList"] = json!(7);
        transaction["from"] = json!("T9yD14Nj9j7xAB4dbGeiX9h8unkKHxuWwb");
        receipts[0]["status"] = json!(true);
        receipts[0]["logs"][0]["topics"] = json!(vec![hex([1; 32]); 5]);
    }
    let node = follow(&home, &mock, "");
    node.wait_for("/head/number", 3).await;
    assert_eq!(client::logs(&node, "accepted/logs?").await.len(), 4);
    assert_eq!(
        client::logs(&node, "accepted/headers?from_block=2").await[0]["timestamp"],
        "2023-11-14T22:13:20.123000000Z"
    );
    let block = fetch(&node, 2).await;
    let names = Vec::from_iter(block.transaction_traces[0].extras.iter().map(|it| it.name.clone()));
    // Those that the node left out are marked as absent.
    assert_eq!(names, ["accessList", "from", "input", "mint", "nonce", "r", "s", "v", "value"]);
}
