//! Changes each field of real blocks in turn, and looks at what the checks make of it.

use std::{env, fs, path::PathBuf};

use serde_json::{Value, json};

use super::*;
use crate::{
    json::Document,
    kinds::evm::rpc::{Block, Receipt, parse_header},
    store::kv::Evidence,
};

/// Reads a compressed file of real chain data. Without it a test is skipped, except in CI.
fn real(name: &str) -> Option<Vec<u8>> {
    let beside = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared/data");
    let path = env::var_os("BLOCKLOG_TEST_DATA").map_or_else(beside, PathBuf::from).join(name);
    let Ok(file) = fs::File::open(path) else {
        assert!(
            env::var_os("CI").is_none(),
            "CI must have real chain data: set BLOCKLOG_TEST_DATA"
        );
        eprintln!("SKIPPED a test that needs real chain data: set BLOCKLOG_TEST_DATA");
        return None;
    };
    Some(zstd::decode_all(file).unwrap())
}

/// Converts a block, its receipts and its uncles as ingest does. Returns `None` if it does not parse.
fn convert(entry: &Value, chain_id: u64) -> Option<pb::Block> {
    let text = |value: &Value| Document::parse(value.to_string()).unwrap();
    let block = Block::parse(text(&entry["block"]).json()).ok()?;
    let mut receipts = Receipt::parse(text(&entry["receipts"]).json());
    receipts.retain(|receipt| block.owns(receipt));
    let uncles = entry["uncles"].as_array().into_iter().flatten().take(block.uncle_count());
    let uncles = Option::from_iter(uncles.map(|it| parse_header(text(it).json()).ok()));
    Some(block.join(receipts, uncles.unwrap_or_default(), chain_id))
}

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

/// Whether no hash covers a field, so that a wrong value may get through.
fn is_uncovered(entry: &Value, at: &str) -> bool {
    let parts: Vec<_> = at.split('/').skip(1).collect();
    let r#type = |index: &str| {
        entry["block"]["transactions"][index.parse::<usize>().unwrap()]["type"].as_str().unwrap()
    };
    match parts[..] {
        ["block", "size" | "l1BlockNumber" | "sendCount" | "sendRoot"] => true,
        ["block", "transactions", _, "transactionIndex"] => true,
        // A system transaction has fields for show, and the price that others paid is not signed.
        ["block", "transactions", index, name] => match r#type(index) {
            "0x0" => name == "chainId",
            "0x1" => false,
            "0x6a" => !["type", "hash", "chainId", "input"].contains(&name),
            "0x7e" => {
                ["gasPrice", "depositReceiptVersion", "v", "yParity", "r", "s"].contains(&name)
            }
            _ => name == "gasPrice",
        },
        ["receipts", _, "logs", _, name] => ["logIndex", "transactionIndex"].contains(&name),
        ["receipts", index, "from" | "gasUsed"] => ["0x6a", "0x7e"].contains(&r#type(index)),
        ["receipts", _, name] => {
            ["transactionIndex", "to", "contractAddress", "effectiveGasPrice", "gasUsedForL1"]
                .contains(&name)
                || ["blobGas", "l1", "daFootprint"].iter().any(|start| name.starts_with(start))
        }
        _ => false,
    }
}

/// Changes a hex digit in each field that `is_chosen` picks. The block must then be refused, or give
/// the payload that it should.
fn assert_no_wrong_value_passes(
    entry: &Value,
    chain_id: u64,
    is_chosen: impl Fn(&str) -> bool,
) -> usize {
    let right = convert(entry, chain_id).unwrap();
    let mut evidence = Evidence::default();
    let proof = prove(&right, Some(chain_id));
    assert!(proof.is_proven(), "{proof:?}");
    proof.add_to(&mut evidence);

    let mut random = fastrand::Rng::with_seed(right.number);
    let mut refused = 0;
    for at in
        leaves(entry, String::new()).iter().filter(|at| is_chosen(at) && !is_uncovered(entry, at))
    {
        let mut changed = entry.clone();
        let value = changed.pointer_mut(at).unwrap();
        let Some(mut text) = value.as_str().filter(|text| text.len() > 2).map(str::to_owned) else {
            continue;
        };
        let place = random.usize(2..text.len());
        let digit = u8::from_str_radix(&text[place..=place], 16).unwrap() ^ random.u8(1..16);
        text.replace_range(place..=place, &format!("{digit:x}"));
        *value = text.into();
        let Some(wrong) = convert(&changed, chain_id).filter(|block| *block != right) else {
            continue;
        };
        let faults = prove(&wrong, Some(chain_id)).faults(|check| check.is_required(&evidence));
        assert!(!faults.is_empty(), "block {} passes with a wrong {at}", right.number);
        refused += 1;
    }
    refused
}

#[test]
fn no_covered_field_of_any_fork_can_be_wrong() {
    let Some(text) = real("execution-apis/chain.jsonl.zst") else { return };
    let lines: Vec<_> = text.split(|byte| *byte == b'\n').collect();
    let mut types = std::collections::BTreeSet::new();
    let mut refused = 0;
    for number in [3, 24, 27, 39, 42, 45] {
        let entry: Value = serde_json::from_slice(lines[number]).unwrap();
        types.extend(
            convert(&entry, 0).unwrap().transaction_traces.iter().map(|trace| trace.r#type),
        );
        refused += assert_no_wrong_value_passes(&entry, 0xc72dd9d5e883e, |_| true);
    }
    assert!(types.into_iter().eq(layout::SIGNED) && refused > 500, "{refused}");
}

#[test]
fn no_covered_field_of_an_l2s_system_transaction_can_be_wrong() {
    for (name, chain_id) in [("arbitrum-150000000", 42161), ("optimism-154497277", 10)] {
        let Some(text) = real(&format!("evm-chains/{name}.json.zst")) else { return };
        let recording: Value = serde_json::from_slice(&text).unwrap();
        let is_first =
            |at: &str| at.starts_with("/block/transactions/0/") || at.starts_with("/receipts/0/");
        assert!(assert_no_wrong_value_passes(&recording["blocks"][0], chain_id, is_first) >= 8);
    }
}

#[test]
fn a_system_transaction_outside_the_roots_leaves_its_block_unproven_but_not_refused() {
    let Some(text) = real("evm-chains/hyperliquid-50000.json.zst") else { return };
    let mut entry = serde_json::from_slice::<Value>(&text).unwrap()["blocks"][0].take();
    let hash = format!("0x{}", "7".repeat(64));
    let mut prove_with = |gas| {
        let receipt = json!({"transactionHash": hash, "status": "0x1", "gasUsed": gas, "cumulativeGasUsed": gas});
        entry["receipts"] = json!([entry["receipts"][0], receipt]);
        prove(&convert(&entry, 999).unwrap(), Some(999))
    };
    let free = prove_with("0x0");
    assert!(free.is_partial && free.faults(|_| true).is_empty(), "{free:?}");
    assert!(!prove_with("0x1").faults(|_| true).is_empty());
}
