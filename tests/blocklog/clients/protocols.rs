//! Real contracts on anvil. After each step, and after a reorg, a script compares the served state with
//! `eth_call`.

use alloy_primitives::Address;
use serde_json::{Value, json};

use super::{Driver, javascript};
use crate::harness::{Anvil, Home, schema::check_response};

fn contract(nonce: u64) -> String {
    Anvil::ACCOUNT.parse::<Address>().unwrap().create(nonce).to_string()
}

/// Runs a script against a node that sees all blocks and one that starts late, and returns its last line.
/// The account's first `believed` contracts are given as `--factory`.
async fn run(script: &str, believed: u64, checks: usize) -> Option<Value> {
    let anvil = Anvil::start("--chain-id 1 --slots-in-an-epoch 1000").await?;
    let factories =
        String::from_iter((0..believed).map(|it| format!(" --factory {}", contract(it))));
    let flags = format!("--rpc {} --poll-interval 10ms{factories}", anvil.url);
    let homes = [Home::new(), Home::new()];
    let node = homes[0].serve(&format!("{flags} --from-block 0"));
    let late = homes[1].serve(&format!("{flags} --from-block 200"));
    let arguments = [&anvil.url, Anvil::ACCOUNT, &node.url, &late.url];
    let driver = Driver::start(javascript(&format!("node/{script}.mjs"))?.args(arguments));
    for _ in 0..checks {
        assert_eq!(driver.next(), "checked");
    }
    let report = driver.next();
    assert_eq!(node.json("/status").await["chains"][0]["reorgs"], 1);

    let listed = node.json("/chain/v1/1/protocols").await;
    check_response("/{chain}/protocols", &listed);
    for entry in listed.as_array().unwrap() {
        let get = async |key: &str| {
            node.json(&format!("/chain/v1/1/protocol/{}", entry[key].as_str()?)).await.into()
        };
        let snapshot: Option<Value> = get("address").await;
        check_response("/{chain}/protocol/{address}", snapshot.as_ref().unwrap());
        for key in ["protocol_id", "name", "market_id"] {
            assert_eq!(get(key).await, snapshot.clone().filter(|_| !entry[key].is_null()), "{key}");
        }
    }
    Some(report)
}

/// Picks some fields of each protocol in a list.
fn pick(list: &Value, fields: &[&str]) -> Value {
    let of = |it: &Value| Value::from_iter(fields.iter().map(|field| it[field].clone()));
    list.as_array().unwrap().iter().map(of).collect()
}

fn symbols(protocol: &Value) -> Vec<&str> {
    let tokens = protocol["tokens"].as_array().unwrap();
    let mut symbols = Vec::from_iter(tokens.iter().map(|it| it["symbol"].as_str().unwrap()));
    symbols.sort_unstable();
    symbols
}

#[tokio::test]
async fn uniswap_v2_and_v3_and_a_vault_equal_eth_call() {
    let Some(listed) = run("protocols", 2, 15).await else { return };
    assert_eq!(
        pick(&listed, &["family", "discovered_via", "parent", "verified_by", "fee"]),
        json!([
            ["UniswapV2Pair", "PairCreated", contract(0), "create2", "0.003"],
            ["UniswapV3Pool", "PoolCreated", contract(1), "create2", "0.003"],
            ["ERC4626Vault", "Deposit", null, null, null],
        ])
    );
    assert_eq!(listed[2]["tokens"][0]["symbol"], "V");
    assert_eq!(listed[2]["tokens"][1], listed[0]["tokens"][0]);
}

#[tokio::test]
async fn pancakeswap_v3_equals_eth_call_and_is_proven_without_its_creation() {
    let Some(nodes) = run("pancake", 1, 10).await else { return };
    let fields = ["family", "verified_by", "parent", "exchange", "fee"];
    let factory = "0x0BFbCF9fa4f9C56B0F40a671Ad40E0805A091865";
    let proven = json!(["PancakeV3Pool", "create2", factory, "PancakeSwap V3", "0.0005"]);
    let announced = json!(["PancakeV3Pool", "factory_event", contract(0), null, "0.0025"]);
    assert_eq!(pick(&nodes[0], &fields), json!([announced, proven]));
    let unverified = json!(["PancakeV3Pool", null, null, null, "0.0025"]);
    assert_eq!(pick(&nodes[1], &fields), json!([unverified, proven]));
    assert_eq!(symbols(&nodes[1][1]), ["<b>bold</b>", "USDC (unlisted)"]);
    assert!(!nodes[1][1]["name"].as_str().unwrap().contains("usdc"));
}

#[tokio::test]
async fn uniswap_v4_equals_eth_call_and_a_usual_pool_is_proven_by_its_id() {
    let Some(nodes) = run("uniswap-v4", 1, 11).await else { return };
    let fields = ["family", "verified_by", "contract", "fee", "tick_spacing"];
    let pool = |fee: Value, spacing: Value| {
        json!(["UniswapV4Pool", "known_contract", contract(0), fee, spacing])
    };
    let [usual, native] = [pool(json!("0.003"), json!(60)), pool(json!("0.0005"), json!(10))];
    assert_eq!(
        pick(&nodes[0], &fields),
        json!([usual, native, pool(json!("0.001234"), json!(30))])
    );
    assert_eq!(pick(&nodes[1], &fields), json!([usual, native, pool(json!(null), json!(null))]));
    assert_eq!([&nodes[1][2]["tokens"], &nodes[1][2]["price"]], [&json!([]), &json!(null)]);
    assert_eq!(nodes[1][1]["tokens"][0]["symbol"], "ETH");
    assert!(nodes[1][1]["name"].as_str().unwrap().starts_with("uniswap_v4_eth_0x"));
}

#[tokio::test]
async fn morpho_blue_equals_eth_call_through_interest_and_bad_debt() {
    let Some(nodes) = run("morpho", 1, 10).await else { return };
    for markets in nodes.as_array().unwrap() {
        let market = json!(["MorphoBlueMarket", "known_contract", contract(0), "0"]);
        let fields = ["family", "verified_by", "parent", "total_borrow_assets"];
        assert_eq!(pick(markets, &fields), json!([market, market]));
        assert_eq!(symbols(&markets[1]), ["BACKING", "LOAN"]);
    }
}

#[tokio::test]
async fn aave_v2_and_v3_are_told_apart_and_equal_eth_call() {
    let Some(listed) = run("aave", 0, 6).await else { return };
    let expected = json!([["AaveV3Market", false], ["AaveV2Market", false]]);
    assert_eq!(pick(&listed, &["family", "verified"]), expected);
}
