use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{all_pages, assert_fields, socket::Socket};
use crate::harness::{Home, data, schema::check_response};

const POOL: &str = "0x88e6A0c2dDD26FEEb64F039a2c41296FcB3f5640";

#[tokio::test]
async fn the_real_pools_are_proven_and_readable_with_no_upstream_and_no_list() {
    let (Some(file), home) = (data::real(data::ETHEREUM), Home::new()) else { return };
    home.link("in", &file);
    home.run("backfill in");
    let node = home.serve("");
    node.wait_for("/views/position/number", 17686132).await;
    let get = async |path: &str| node.json(&format!("/chain/v1/default/{path}")).await;

    let pool = get("protocol/uniswap_v3_usdc_eth_500").await;
    let token = |address, symbol, decimals| json!({"address": address, "symbol": symbol, "decimals": decimals, "listed": true});
    let expected = json!({
        "address": POOL,
        "name": "uniswap_v3_usdc_eth_500",
        "protocol_id": format!("uniswap_v3_{}", POOL.to_lowercase()),
        "tokens": [
            token("0xA0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48", "USDC", 6),
            token("0xC02aaA39b223FE8D0A0e5C4F27eAD9083C756Cc2", "WETH", 18),
        ],
        "fee": "0.0005",
        "parent": "0x1F98431c8aD98523631AE4a59f267346ea31F984",
        "verified_by": "create2",
    });
    assert_fields(&pool, expected);
    assert_eq!(get("protocol/Uniswap_V3_USDC_WETH_500").await, pool);
    let number = |value: &Value| value.as_str().unwrap().parse::<f64>().unwrap();
    let exact = (number(&pool["sqrt_price_x96"]) / 2f64.powi(96)).powi(2) / 1e12;
    assert!((number(&pool["price"]) / exact - 1.0).abs() < 1e-10, "{pool}");
    assert_eq!((1.0 / exact).round(), 1982.0);

    let protocols = get("protocols").await;
    let mut proven = BTreeMap::new();
    for protocol in protocols.as_array().unwrap().iter().filter(|it| it["verified_by"] == "create2")
    {
        *proven.entry(protocol["exchange"].as_str().unwrap()).or_insert(0) += 1;
        let named = get(&format!("protocol/{}", protocol["name"].as_str().unwrap())).await;
        assert_eq!(named["address"], protocol["address"]);
    }
    // One more pair is created in these blocks, and does not trade.
    let counts = ["Uniswap V2", "Uniswap V3", "SushiSwap V2"].map(|exchange| proven[exchange]);
    assert_eq!(counts, [207 + 1, 134, 22], "{proven:?}");

    // A stable pair has a Uniswap V2 pair's events, but the ratio of its reserves is 0.309.
    let stable = get("protocols?family=UniswapV2Pair&token=usdt").await;
    let is_stable = |it: &&Value| it["tokens"][0]["symbol"] == "USDC" && it["verified"] == false;
    let prices = stable.as_array().unwrap().iter().filter(is_stable).map(|it| it["price"].clone());
    assert_eq!(Value::from_iter(prices), json!([null]));

    // PancakeSwap's storage is laid out otherwise, and its events give the liquidity too.
    let pancakes = get("protocols?family=PancakeV3Pool").await;
    assert!(!pancakes.as_array().unwrap().is_empty());
    for pancake in pancakes.as_array().unwrap() {
        let state = get(&format!("protocol/{}", pancake["address"].as_str().unwrap())).await;
        let growths = [0, 1].map(|index| &state[format!("fee_growth_global_{index}_x128")]);
        assert!(state["verified"] == true && growths.iter().any(|it| it.is_string()), "{state}");
    }
    let markets = get("protocols?family=AaveV2Market").await;
    assert_fields(
        &markets[0],
        json!({"address": "0x7d2768dE32b0b80b7a3454c06BdAc94A69DDc7A9", "verified": true}),
    );
}

#[tokio::test]
async fn the_real_blocks_give_the_known_state_and_every_answer_fits_its_schema() {
    let (Some(file), home) = (data::real(data::ETHEREUM), Home::new()) else { return };
    home.link("in", &file);
    home.run("backfill --chain-id 1 in");
    let node = home.serve("");
    let chain = node.wait_for("/views/position/number", 17686132).await;
    assert_eq!(chain["views"]["lag_blocks"], 0);

    let state = node.json(&format!("/chain/v1/1/protocol/{}", POOL.to_lowercase())).await;
    let expected = json!({
        "family": "UniswapV3Pool",
        "tick": 200400,
        "sqrt_price_x96": "1779563206868322006318693934563875",
        "liquidity": "29189179237670355353",
        "fee_growth_global_0_x128": "2411845632433635436326308925292108",
        "fee_growth_global_1_x128": "1163355805603827748607613163207677268089075",
    });
    assert_fields(&state, expected);

    let protocols = all_pages(&node, "/{chain}/protocols", "/protocols?limit=100").await;
    assert_eq!(json!(protocols), node.json("/chain/v1/1/protocols").await);
    assert!(protocols.is_sorted_by_key(|it| std::cmp::Reverse(it["last_updated_block"].as_u64())));
    assert!(protocols.iter().any(|it| it["address"] == POOL));
    // Besides the 245 pairs that sync in these blocks, one is created and not used yet.
    let mut unused = Vec::new();
    for pair in protocols.iter().filter(|it| it["discovered_via"] == "PairCreated") {
        let state =
            node.json(&format!("/chain/v1/1/protocol/{}", pair["address"].as_str().unwrap())).await;
        unused.extend((state["reserve0"] == "0").then(|| pair["parent"].clone()));
    }
    assert_eq!(unused, ["0x5C69bEe701ef814a2B6a3EDD4B1652CB9cc5aA6f"]);
    for (family, count) in
        [("UniswapV2Pair", 246), ("UniswapV3Pool", 136), ("AaveV2Market", 1), ("AaveV3Market", 1)]
    {
        let listed =
            all_pages(&node, "/{chain}/protocols", &format!("/protocols?family={family}&limit=60"))
                .await;
        assert_eq!(listed.len(), count, "{family}");
        for route in ["", "/history", "/schema"] {
            let path =
                format!("/chain/v1/1/protocol/{}{route}", listed[0]["address"].as_str().unwrap());
            check_response(
                &format!("/{{chain}}/protocol/{{address}}{route}"),
                &node.json(&path).await,
            );
        }
    }
    for route in ["scope", "blocks/recent", "events"] {
        check_response(
            &format!("/{{chain}}/{route}"),
            &node.json(&format!("/chain/v1/1/{route}")).await,
        );
    }
    assert_eq!(node.json("/chain/v1/openapi.json").await, crate::harness::schema::openapi());

    let mut socket = Socket::connect(&node).await;
    socket.send(json!({"action": "subscribe", "topics": ["*"], "from_sequence": 0})).await;
    let events =
        socket.until(const_hex::decode(chain["head"]["hash"].as_str().unwrap()).unwrap()).await;
    assert!(
        events.iter().map(|event| event["sequence"].as_u64().unwrap()).eq(1..=events.len() as u64)
    );
    let notable = all_pages(&node, "/{chain}/events", "/events?min_score=0.5&order=desc").await;
    let is_triage = |event: &&Value| event["payload"]["tx_hash"].is_string();
    let announced = events.iter().filter(is_triage).map(|event| &event["payload"]["tx_hash"]);
    assert!(announced.eq(notable.iter().rev().map(|entry| &entry["tx_hash"])));
    for rule in ["sandwich", "cyclic_arbitrage", "price_move"] {
        assert!(
            notable.iter().any(|it| it["summary"]
                .as_str()
                .unwrap()
                .split(", ")
                .any(|it| it == rule)),
            "{rule}"
        );
    }
}
