//! What storage is believed, what look-alikes get, and adding a family to a node.

use alloy_primitives::{Address, B256, U256, address, b256, keccak256};
use alloy_sol_types::SolValue;
use bytes::Bytes;
use prost::Message;
use serde_json::{Value, json};

use super::{
    account, assert_fields, event, everything,
    replay::{line, replayed},
    rules::{from, transfer},
    topic,
};
use crate::harness::{
    Home, Node, assert_has, eventually,
    evm::{self, eth},
    rpc::{MockNode, Reply},
};

const SWAP: &str = "Swap(address,address,int256,int256,uint160,uint128,int24)";
const PANCAKE_SWAP: &str =
    "Swap(address,address,int256,int256,uint160,uint128,int24,uint128,uint128)";
const FEES: [&str; 2] = ["fee_growth_global_0_x128", "fee_growth_global_1_x128"];

fn bytes(value: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(value.as_ref())
}

/// A transaction in which a contract gets the tokens 70 and 71, emits a log, and writes to its storage.
fn acts(contract: Address, log: eth::Log, writes: &[(U256, U256)]) -> eth::TransactionTrace {
    let paid = |token| {
        let mut log = transfer(token, [100, 0], 1);
        log.topics[2] = bytes(contract.into_word());
        log
    };
    let change = |(ordinal, (slot, value)): (u64, &(U256, U256))| eth::StorageChange {
        address: bytes(contract),
        key: slot.to_be_bytes_vec().into(),
        new_value: value.to_be_bytes_vec().into(),
        ordinal,
        ..Default::default()
    };
    let call = eth::CallStorage {
        storage_changes: (0..).zip(writes).map(change).collect(),
        state_reverted: false,
    };
    let logs = vec![paid(70), paid(71), eth::Log { address: bytes(contract), ..log }];
    eth::TransactionTrace { calls: vec![call.encode_to_vec().into()], ..from(100, logs) }
}

async fn serve(home: &Home, transactions: Vec<eth::TransactionTrace>) -> Node {
    super::rules::serve(home, "", transactions.into_iter().map(|it| vec![it]).collect()).await
}

async fn state(node: &Node, protocol: impl std::fmt::Display) -> Value {
    node.json(&format!("/chain/v1/default/protocol/{protocol}")).await
}

#[tokio::test]
async fn storage_is_read_by_each_proven_layout_and_never_from_a_look_alike() {
    let tokens = [70, 71].map(|id| Address::from_slice(&evm::address(id)));
    let pool = |deployer: Address, code: B256| {
        deployer.create2(keccak256((tokens[0], tokens[1], 500).abi_encode()), code)
    };
    let uniswap = pool(
        address!("1F98431c8aD98523631AE4a59f267346ea31F984"),
        b256!("e34f199b19b2b4f47f68442619d555527d244f78a3297ea89325f843f87b8b54"),
    );
    let pancake = pool(
        address!("41ff9AA7e16B8B1a8a8dc4f0eFacd93D02d071c9"),
        b256!("6ce8eb472fa82df5469c6ab6d485f17c3ad13c8cd7af59b3d4a8026c5ce0f7e2"),
    );
    let [other, stranger] = [1, 2].map(Address::repeat_byte);
    // Each slot gets its own number plus 100.
    let writes = Vec::from_iter((0..7).map(|slot| (U256::from(slot), U256::from(100 + slot))));
    let initialize = event(0, "Initialize(uint160,int24)", &[], &[1 << 96, 0]);
    let swap = |signature, words: &[u128]| event(0, signature, &[topic(0); 2], words);
    let [short, long] =
        [swap(SWAP, &[1, 1, 1 << 97, 9, 7]), swap(PANCAKE_SWAP, &[1, 1, 1 << 97, 9, 7, 0, 0])];
    let mut all = Vec::from_iter(
        [uniswap, pancake, other, stranger].map(|it| acts(it, initialize.clone(), &[])),
    );
    all.extend([
        acts(uniswap, short.clone(), &writes),
        acts(pancake, long, &writes),
        acts(other, short, &writes),
        acts(
            stranger,
            swap("Swap(address,address,int256,int256,uint160)", &[1, 1, 1 << 97]),
            &writes,
        ),
    ]);
    let home = Home::new();
    let node = serve(&home, all).await;

    for (pool, expected) in [
        (uniswap, json!(["UniswapV3Pool", true, 7, "101", "102", "104"])),
        (pancake, json!(["PancakeV3Pool", true, 7, "102", "103", "105"])),
        (other, json!(["UniswapV3Pool", false, 7, null, null, "9"])),
        (stranger, json!(["UniswapV3Pool", false, null, null, null, null])),
    ] {
        let found = state(&node, pool).await;
        let fields = ["family", "verified", "tick", FEES[0], FEES[1], "liquidity"];
        assert_eq!(Value::from_iter(fields.map(|id| found[id].clone())), expected);
    }
}

#[tokio::test]
async fn markets_with_one_id_in_two_contracts_stay_apart_and_only_the_known_ones_storage_is_read() {
    let manager = address!("000000000004444c5dc75cB358380D2e3dE08A90");
    let morpho = address!("BBBBBbbBBb9cC5e90e3b3Af64bdAF62C37EEFFCb");
    let copy = Address::repeat_byte(1);
    let ids = [1, 2].map(B256::repeat_byte);
    let slot = |id: B256, map: u32, offset: u32| {
        U256::from_be_bytes(keccak256((id, map).abi_encode()).0) + U256::from(offset)
    };
    let signature = "Swap(bytes32,address,int128,int128,uint160,uint128,int24,uint24)";
    let swap = |tick| event(0, signature, &[ids[0].into(), topic(0)], &[1, 1, 1 << 96, 9, tick, 0]);
    let growth = [(slot(ids[0], 6, 1), U256::from(11))];
    let accrue =
        event(0, "AccrueInterest(bytes32,uint256,uint256,uint256)", &[ids[1].into()], &[1, 2, 0]);
    let totals = [0, 1].map(|offset| {
        (slot(ids[1], 3, offset), U256::from(20 + offset) << 128 | U256::from(10 + offset))
    });
    let home = Home::new();
    let all = vec![
        acts(manager, swap(1), &growth),
        acts(copy, swap(2), &growth),
        acts(morpho, accrue, &totals),
    ];
    let node = serve(&home, all).await;

    let expected = json!({"contract": manager.to_string(), "verified": true, "tick": 1, FEES[0]: "11", FEES[1]: null});
    assert_fields(&state(&node, ids[0]).await, expected);
    let listed = node.json("/chain/v1/default/protocols?family=UniswapV4Pool").await;
    let expected =
        json!({"contract": copy.to_string(), "verified": false, "tick": 2, FEES[0]: null});
    assert_fields(&state(&node, listed[0]["address"].as_str().unwrap()).await, expected);
    let expected = json!({
        "total_supply_assets": "10",
        "total_supply_shares": "20",
        "total_borrow_assets": "11",
        "total_borrow_shares": "21",
        "interest_fee": null,
    });
    assert_fields(&state(&node, ids[1]).await, expected);
}

#[tokio::test]
async fn a_market_with_no_collateral_has_one_token_and_a_stranger_makes_up_only_a_few_markets() {
    let morpho = address!("BBBBBbbBBb9cC5e90e3b3Af64bdAF62C37EEFFCb");
    let parameters = [70, 0, 0, 0, 0];
    let id = keccak256(parameters.map(U256::from).abi_encode());
    let created = event(
        0,
        "CreateMarket(bytes32,(address,address,address,address,uint256))",
        &[id.into()],
        &parameters,
    );
    let made_up = |id| event(9, "SetFee(bytes32,uint256)", &[U256::from(id)], &[1]);
    let home = Home::new();
    let node =
        serve(&home, vec![acts(morpho, created, &[]), from(100, (0..100).map(made_up).collect())])
            .await;
    let loan = json!({"address": Address::with_last_byte(70), "symbol": null, "decimals": null, "listed": false});
    assert_fields(&state(&node, id).await, json!({"tokens": [loan], "name": null}));
    assert_eq!(node.json("/chain/v1/default/protocols").await.as_array().unwrap().len(), 1 + 16);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chain_id_that_a_source_brings_later_gives_that_chains_contracts() {
    let mock = MockNode::start(3, Some(3)).await;
    mock.script().chain_id = 8453;
    let [first, home] = [Home::new(), Home::new()];
    first.run(&format!("backfill {}", mock.url));
    home.write("in", first.run("export -"));
    home.run("backfill in");
    mock.fail(|_, _| Some(Reply::Error(-32000, "not yet".to_owned())));
    let node = home.serve(&format!("--rpc {} --poll-interval 20ms", mock.url));
    assert!(node.wait_for("/views/position/number", 3).await["chain_id"].is_null());
    mock.script().fault = None;
    let is_rebuilt =
        async || node.log().contains("building the views again").then_some(()).ok_or(node.log());
    eventually(is_rebuilt).await;
}

#[tokio::test]
async fn an_added_family_replays_only_its_own_blocks_and_then_follows_a_reorg() {
    // Only every tenth block has the usual mix of events. The last ten are not final.
    let block = |number: u64, branches: [u64; 2]| match number % 10 {
        5 => line(number, branches, number.saturating_sub(10)),
        _ => evm::line(&evm::block(number, branches, Vec::new()), number.saturating_sub(10)),
    };
    let main = |last| String::from_iter((1..=last).map(|number| block(number, [0, 0])));
    let home = Home::new();
    home.write("in", evm::INIT.to_owned() + &main(310));
    home.run("backfill --segment-size 10 in");
    let node = home.serve("--family UniswapV3Pool,PancakeV3Pool,AaveV2Market,AaveV3Market");
    node.wait_for_views(evm::hash(0, 310)).await;
    assert_eq!(
        node.get(&format!("/chain/v1/default/protocol/{}", account(10))).await.status(),
        404
    );
    node.kill();

    let mut node = home.serve("--stdin");
    node.wait_for_views(evm::hash(0, 310)).await;
    assert_eq!(everything(&node).await["protocols"], replayed(&main(310), "").await["protocols"]);
    let log = node.log();
    assert_has(&log, &["for ERC4626Vault, MorphoBlueMarket, UniswapV2Pair, UniswapV4Pool"]);
    let count: u64 =
        log.split("replayed ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(count < 60 && !log.contains("again"), "{log}");

    let fork = String::from_iter((303..=311).map(|it| block(it, [1, u64::from(it > 303)])));
    node.feed(evm::INIT.to_owned() + &fork);
    node.wait_for_views(evm::hash(1, 311)).await;
    assert_eq!(
        everything(&node).await["protocols"],
        replayed(&(main(302) + &fork), "").await["protocols"]
    );
    assert!(!node.log().contains("again"));
}
