//! Tokens, whole units and candles.

use serde_json::{Value, json};

use super::{
    account, all_pages, assert_fields,
    rules::{from, serve, swap, transfer},
    socket::Socket,
    sync,
};
use crate::{
    harness::{Home, assert_has, evm, schema::check_response},
    http::error,
};

const HTML: &str = "<img src=x onerror=alert(1)>";

/// Pair 10 has the tokens 70 and 71, and takes in the first for the second.
fn trade(amounts: [u128; 2], reserves: [u128; 2]) -> Vec<evm::eth::TransactionTrace> {
    let logs = vec![
        transfer(70, [100, 10], amounts[0]),
        transfer(72, [100, 10], 77),
        transfer(71, [10, 100], amounts[1]),
        sync(10, reserves),
        swap(10, [amounts[0], 0, 0, amounts[1]]),
    ];
    vec![from(100, logs)]
}

fn write_list(home: &Home) {
    let token = |id, symbol, decimals| json!({"chainId": 1, "address": account(id), "symbol": symbol, "decimals": decimals});
    home.write(
        "list.json",
        json!({"tokens": [token(70, HTML, 2), token(71, "Yen", 3)]}).to_string(),
    );
}

#[tokio::test]
async fn a_list_makes_a_pair_readable_with_no_rebuild_and_verifies_nothing() {
    let home = Home::new();
    let blocks = vec![trade([150, 2500], [400, 10_000]), trade([100, 2000], [500, 8000])];
    let node = serve(&home, "", blocks).await;
    let pair = format!("/chain/v1/default/protocol/{}", account(10));
    let unknown =
        |id| json!({"address": account(id), "symbol": null, "decimals": null, "listed": false});
    let expected = json!({
        "tokens": [unknown(70), unknown(71)],
        "price": null,
        "readable": {"reserves": [null, null]},
        "total_volume": [null, null],
    });
    assert_fields(&node.json(&pair).await, expected);
    assert_has(error(node.get(&format!("{pair}/candles")).await, 409).await, &["--token-list"]);
    node.kill();

    write_list(&home);
    let mut node = home.serve("--stdin --token-list list.json");
    let snapshot = node.json(&pair).await;
    let expected = json!({
        "price": "1.6",
        "readable": {"reserves": ["5", "8"]},
        "total_volume": ["2.5", "4.5"],
        "first_block": 1,
        "verified": false,
        "name": null,
        "parent": null,
        "fee": null,
    });
    assert_fields(&snapshot, expected);
    assert_fields(&snapshot["tokens"][0], json!({"symbol": HTML, "decimals": 2, "listed": true}));
    let history = node.json(&format!("{pair}/history")).await;
    assert_fields(
        &history[0],
        json!({"price": 25.0, "decimal_price": "2.5", "volume": ["1.5", "2.5"]}),
    );

    let mut socket = Socket::connect(&node).await;
    socket.send(json!({"action": "subscribe", "topics": ["*"], "from_sequence": 0})).await;
    node.feed(
        evm::INIT.to_owned()
            + &evm::line(&evm::block(3, [0, 0], trade([300, 3000], [800, 5000])), 0),
    );
    let events = socket.until(evm::hash(0, 3)).await;
    let update = events.iter().rfind(|it| it["type"] == "ProtocolStateUpdate").unwrap();
    let expected = json!({
        "tokens": snapshot["tokens"],
        "price": 6.25,
        "decimal_price": "0.625",
        "volume": ["3", "3"],
        "readable": {"reserves": ["8", "5"]},
    });
    assert_fields(&update["payload"], expected);
    assert!(events.iter().all(|it| it["type"] != "ChainReorg"));

    let get = async |path: &str| node.json(&format!("/chain/v1/default/{path}")).await;
    let tokens =
        get(&format!("tokens?address={},{}", account(71), account(72).to_uppercase())).await;
    check_response("/{chain}/tokens", &tokens);
    assert_eq!(tokens, json!([snapshot["tokens"][1], unknown(72)]));
    assert_eq!(get("tokens?symbol=YE").await, json!([tokens[0]]));
    assert_eq!(get("protocols?token=yen").await[0]["address"], account(10));
    assert_eq!(get(&format!("protocols?token={}", account(72))).await, json!([]));
    for (path, status, cause) in [
        ("tokens?address=0x12".to_owned(), 400, "not an address"),
        (format!("tokens?address={}", ",".repeat(100)), 400, "at most 100"),
        ("protocols?token=other".to_owned(), 400, "symbol of a listed token"),
        ("protocol/uniswap_v2_usdc_eth".to_owned(), 404, "not a tracked protocol"),
        (format!("protocol/{}/candles?interval=2d", account(10)), 400, "1s to 1d"),
    ] {
        assert_has(
            error(node.get(&format!("/chain/v1/default/{path}")).await, status).await,
            &[cause],
        );
    }
}

#[tokio::test]
async fn candles_sum_up_history_in_either_order_and_across_pages() {
    let home = Home::new();
    write_list(&home);
    // The price at a block is its reserve of the second token, in whole units, and blocks are 20 s apart.
    let price = |number: u64| u128::from(number * 7919 % 1000 + 1);
    let line = |number: u64| {
        let block = evm::block(number, [0, 0], trade([100, 2000], [100, price(number) * 1000]));
        let text = evm::line(&block, number);
        let mut fields: Vec<_> = text.splitn(9, ' ').map(str::to_owned).collect();
        fields[7] = (number * 20_000_000_000).to_string();
        fields.join(" ")
    };
    home.write("in", evm::INIT.to_owned() + &String::from_iter((1..=1100).map(line)));
    home.run("backfill in");
    let node = home.serve("--token-list list.json");
    node.wait_for_views(evm::hash(0, 1100)).await;

    for (interval, blocks, limit) in [("1m", 3, 100), ("1h", 180, 2), ("1d", 4320, 1)] {
        let candle = |index: u64| {
            let (first, last) = ((index * blocks).max(1), ((index + 1) * blocks - 1).min(1100));
            let prices = Vec::from_iter(((first - 1).max(1)..=last).map(price));
            let count = last - first + 1;
            json!({
                "timestamp_ms": index * blocks * 20_000,
                "first_block": first,
                "last_block": last,
                "open": prices[0].to_string(),
                "high": prices.iter().max().unwrap().to_string(),
                "low": prices.iter().min().unwrap().to_string(),
                "close": price(last).to_string(),
                "volume": [count.to_string(), (2 * count).to_string()],
                "swaps": count,
            })
        };
        let mut expected: Vec<Value> = (0..=1100 / blocks).map(candle).collect();
        for order in ["asc", "desc"] {
            let path = format!(
                "/protocol/{}/candles?interval={interval}&limit={limit}&order={order}",
                account(10)
            );
            assert_eq!(
                all_pages(&node, "/{chain}/protocol/{address}/candles", &path).await,
                expected
            );
            expected.reverse();
        }
    }
}

#[test]
fn a_bad_list_or_family_stops_the_start_and_is_named() {
    let home = Home::new();
    home.write("cut.json", r#"{"tokens": [{"chainId": 1,"#);
    for (flags, parts) in [
        ("--token-list cut.json", ["cut.json", "line 1"]),
        ("--token-list missing.json", ["missing.json", "No such file"]),
        ("--family UniswapV5Pool", ["the families are", "UniswapV4Pool"]),
    ] {
        assert_has(home.fail(&format!("serve {flags}")), &parts);
    }
}
