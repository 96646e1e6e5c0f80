//! The documented rules, one block for each.

use alloy_primitives::U256;
use serde_json::{Value, json};

use super::{account, event, sync, topic};
use crate::{
    harness::{
        Home, Node, assert_has,
        evm::{self, eth},
        fire,
    },
    http::error,
};

type Transaction = eth::TransactionTrace;

pub fn from(sender: u64, logs: Vec<eth::Log>) -> Transaction {
    Transaction {
        from: evm::address(sender),
        to: evm::address(900 + sender),
        ..evm::transaction(logs)
    }
}

pub fn transfer(token: u64, ends: [u64; 2], amount: u128) -> eth::Log {
    event(token, "Transfer(address,address,uint256)", &ends.map(topic), &[amount])
}

pub fn swap(pair: u64, amounts: [u128; 4]) -> eth::Log {
    event(pair, "Swap(address,uint256,uint256,uint256,uint256,address)", &[topic(0); 2], &amounts)
}

pub async fn serve(home: &Home, flags: &str, blocks: Vec<Vec<Transaction>>) -> Node {
    let head = blocks.len() as u64;
    let lines =
        (1..).zip(blocks).map(|(number, all)| evm::line(&evm::block(number, [0, 0], all), 0));
    home.write("in", evm::INIT.to_owned() + &lines.collect::<String>());
    home.run("backfill in");
    let node = home.serve(flags);
    node.wait_for_views(evm::hash(0, head)).await;
    node
}

#[tokio::test]
async fn each_rule_gives_its_category_and_score() {
    let sell = |n| swap(10, [n, 0, 0, 1]);
    let buy = |n| swap(10, [0, 1, n, 0]);
    let rich = Some(eth::BigInt { bytes: (200 * 10u128.pow(18)).to_be_bytes().to_vec().into() });
    let created = |factory| {
        let mut log = event(
            factory,
            "PairCreated(address,address,address,uint256)",
            &[topic(70), topic(71)],
            &[0, 1],
        );
        log.data =
            [topic(factory + 20), U256::ONE].iter().flat_map(U256::to_be_bytes_vec).collect();
        log
    };
    let arbitrage = |gain: u128| {
        let moves = [(72, [150, 10], 100), (73, [10, 11], 7), (72, [11, 150], gain)];
        let transfers = moves.map(|(token, ends, amount)| transfer(token, ends, amount));
        [sell(10), swap(11, [0, 1, 1, 0])].into_iter().chain(transfers).collect()
    };
    let cases: Vec<(Vec<Transaction>, Value)> = vec![
        (vec![from(100, vec![transfer(70, [100, 101], 1)])], json!([])),
        (
            vec![from(102, vec![sync(10, [1000, 1000]), sync(11, [5, 5])])],
            json!([["ProtocolInteraction", 0.2, null]]),
        ),
        (
            vec![from(103, vec![sync(10, [1000, 1005])])],
            json!([["ProtocolInteraction", 0.2, null]]),
        ),
        (
            vec![from(104, vec![sync(10, [500, 1005])])],
            json!([["ProtocolInteraction", 0.84, "price_move"]]),
        ),
        (
            vec![from(105, vec![transfer(70, [1, 106], 1)])],
            json!([["TokenTransfer", 0.84, "watched_position"]]),
        ),
        (vec![from(106, Vec::new())], json!([["Unknown", 0.16, null]])),
        (
            vec![Transaction { value: rich, ..from(2, Vec::new()) }],
            json!([["LargeValueMove", 0.869, "watched_target, large_value"]]),
        ),
        (
            vec![Transaction { to: Default::default(), ..from(2, Vec::new()) }],
            json!([["ContractDeploy", 0.672, "watched_target"]]),
        ),
        (
            vec![from(107, vec![created(60)]), from(108, vec![created(61)])],
            json!([["NewProtocolDeployed", 0.52, "new_protocol"]]),
        ),
        (
            vec![from(110, vec![sell(10)]), from(111, vec![sell(10)]), from(110, vec![buy(10)])],
            json!([
                ["MevActivity", 0.84, "sandwich"],
                ["ProtocolInteraction", 0.6, "sandwiched"],
                ["MevActivity", 0.84, "sandwich"]
            ]),
        ),
        (
            vec![from(150, arbitrage(101)), from(151, arbitrage(99))],
            json!([["MevActivity", 0.68, "cyclic_arbitrage"], ["ProtocolInteraction", 0.2, null]]),
        ),
        (
            vec![from(120, vec![sell(10), sell(10), sell(10), sell(100)])],
            json!([["ProtocolInteraction", 0.6, "rare_size"]]),
        ),
    ];
    let home = Home::new();
    let flags =
        format!("--watch {} --watch-target {} --factory {}", account(1), account(2), account(60));
    let node = serve(&home, &flags, cases.iter().map(|(all, _)| all.clone()).collect()).await;
    let recent = node.json("/chain/v1/default/blocks/recent?n=100").await;
    for (number, (_, expected)) in (1..).zip(&cases) {
        let found = node
            .json(&format!("/chain/v1/default/events?from_block={number}&to_block={number}"))
            .await;
        let found = found
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!([it["category"], it["score"], it["summary"]]));
        assert_eq!(&Value::from_iter(found), expected, "block {number}");
        assert_eq!(
            recent[cases.len() - number]["relevant_tx_count"],
            expected.as_array().unwrap().len()
        );
    }

    let scope = node.json("/chain/v1/default/scope?limit=100").await;
    for (id, reason) in [
        (1, "ActivePosition"),
        (2, "StrategyTarget"),
        (60, "ProtocolContract"),
        (80, "ProtocolContract"),
        (106, "RecentCounterparty"),
        (104, "HighCuriosity"),
        (71, "Discovered"),
    ] {
        let entry =
            scope["top_entries"].as_array().unwrap().iter().find(|it| it["address"] == account(id));
        assert_eq!(entry.unwrap()["reason"], reason);
    }
}

#[tokio::test]
async fn bad_requests_and_other_chains_are_told_why() {
    let home = Home::new();
    home.write("plain", fire::INIT.to_owned() + &fire::main(1..=3, 0));
    let node =
        serve(&home, "--chain plain --backfill plain", vec![vec![from(0, vec![sync(10, [1, 2])])]])
            .await;
    let pair = format!("default/protocol/{}", account(10).to_uppercase());
    assert_eq!(node.json(&format!("/chain/v1/{pair}")).await["reserve1"], "2");
    node.wait_for_chain(1, "/head/number", 3).await;
    for (path, status, cause) in [
        (format!("default/protocol/{}", account(11)), 404, "not a tracked protocol"),
        ("default/protocol/0x12".into(), 400, "not an address"),
        (format!("{pair}/history?limit=1001"), 400, "from 1 to 1000"),
        (format!("{pair}/history?from_block=2&to_block=1"), 400, "above to_block"),
        ("default/protocols?family=Other".into(), 400, "UniswapV2Pair"),
        ("default/events?min_score=NaN".into(), 400, "from 0 to 1"),
        ("default/events?after=x".into(), 400, "Link"),
        ("plain/protocols".into(), 400, "holds test.Block"),
        ("plain/scope".into(), 400, "holds test.Block"),
        ("plain/events".into(), 400, "holds test.Block"),
        ("stream/sse?topics=protocol.plain.*".into(), 400, "holds test.Block"),
        ("stream".into(), 400, "WebSocket"),
    ] {
        assert_has(error(node.get(&format!("/chain/v1/{path}")).await, status).await, &[cause]);
    }
    node.kill();
    assert_has(
        error(home.serve("--no-views").get("/chain/v1/default/scope").await, 400).await,
        &["--no-views"],
    );
}
