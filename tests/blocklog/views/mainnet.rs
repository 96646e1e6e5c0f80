use serde_json::json;

use super::{all_pages, socket::Socket};
use crate::harness::{Home, data, schema::check_response};

const POOL: &str = "0x88e6A0c2dDD26FEEb64F039a2c41296FcB3f5640";

#[tokio::test]
async fn the_real_blocks_give_the_known_state_and_every_answer_fits_its_schema() {
    let (Some(file), home) = (data::real(data::ETHEREUM), Home::new()) else { return };
    home.link("in", &file);
    home.run("backfill --chain-id 1 in");
    let node = home.serve("");
    let chain = node.wait_for("/views/position/number", 17686132).await;
    assert_eq!(chain["views"]["lag_blocks"], 0);

    let mut state = node.json(&format!("/chain/v1/1/protocol/{}", POOL.to_lowercase())).await;
    for key in ["block_number", "timestamp_ms"] {
        state.as_object_mut().unwrap().remove(key);
    }
    let expected = json!({
        "family": "UniswapV3Pool",
        "tick": 200400,
        "sqrt_price_x96": "1779563206868322006318693934563875",
        "liquidity": "29189179237670355353",
        "fee_growth_global_0_x128": "2411845632433635436326308925292108",
        "fee_growth_global_1_x128": "1163355805603827748607613163207677268089075",
    });
    assert_eq!(state, expected);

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
    for (family, count) in [("UniswapV2Pair", 246), ("UniswapV3Pool", 136), ("AaveV3Market", 2)] {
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
    let is_triage = |event: &&serde_json::Value| event["payload"]["tx_hash"].is_string();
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
