//! JSON-RPC answers beside anvil's own.

use serde_json::{Value, json};

use super::anvil::{LOGGER, log, start};
use crate::{
    harness::{Anvil, Home, rpc::quantity},
    rpc::{Client, Socket, assert_same},
};

/// It logs with its caller, the block's number and its first input byte as topics.
const TRIPLE: &str = "0x00000000000000000000000000000000000000bb";
const TRIPLE_CODE: &str = "0x5f3560f81c43335f5fa300";

fn transaction(random: &mut fastrand::Rng) -> Value {
    let mut given = log(random.u8(..4));
    match random.u8(..5) {
        0 => given["gasPrice"] = json!("0x77359400"),
        1 => given["accessList"] = json!([{"address": TRIPLE, "storageKeys": [word(1)]}]),
        2 => given = json!({"from": Anvil::ACCOUNT, "data": "0x5f5fa060015ff3"}),
        _ => given["to"] = json!(TRIPLE),
    }
    given
}

fn word(number: u64) -> String {
    format!("{number:#066x}")
}

fn log_filter(random: &mut fastrand::Rng, head: u64) -> Value {
    let from = random.u64(..=head);
    let addresses = [json!(null), json!(LOGGER), json!([LOGGER, TRIPLE]), json!([TRIPLE])];
    let mut topics = Vec::from_iter((0..random.usize(..4)).map(|_| match random.u8(..3) {
        0 => json!([word(random.u64(..4)), word(random.u64(..=head))]),
        _ => Value::Null,
    }));
    // Unlike geth, anvil takes a wildcard at the end to match a log that has no such topic.
    while topics.pop_if(|it| it.is_null()).is_some() {}
    json!({"fromBlock": quantity(from), "toBlock": quantity(random.u64(from..=head)),
           "address": addresses[random.usize(..4)], "topics": topics})
}

async fn random_call(
    anvil: &Anvil,
    random: &mut fastrand::Rng,
    head: u64,
) -> (&'static str, Value) {
    let number = quantity(random.u64(..=head));
    let block = anvil.call("eth_getBlockByNumber", json!([number, false])).await;
    let all = block["transactions"].as_array().unwrap();
    let hash = random.choice(all).cloned().unwrap_or(json!(word(9)));
    let index = quantity(random.u64(..3));
    match random.u8(..14) {
        0 => ("eth_getBlockByNumber", json!([number, random.bool()])),
        1 => ("eth_getBlockByHash", json!([block["hash"], random.bool()])),
        2 => ("eth_getBlockReceipts", json!([number])),
        3 => ("eth_getTransactionByHash", json!([hash])),
        4 => ("eth_getTransactionReceipt", json!([hash])),
        5 => ("eth_getTransactionByBlockNumberAndIndex", json!([number, index])),
        6 => ("eth_getBlockTransactionCountByHash", json!([block["hash"]])),
        7 => ("debug_getRawTransaction", json!([hash])),
        8 => ("eth_getLogs", json!([{"blockHash": block["hash"]}])),
        9 => ("eth_getBlockByNumber", json!([quantity(head + 1), false])),
        10 => ("eth_getBalance", json!([Anvil::ACCOUNT, "latest"])),
        _ => ("eth_getLogs", json!([log_filter(random, head)])),
    }
}

/// Applies notifications to a client's list of logs.
fn apply(logs: &mut Vec<Value>, mut change: Value) {
    if change["removed"] == false {
        return logs.push(change);
    }
    change["removed"] = json!(false);
    logs.remove(logs.iter().position(|log| *log == change).expect("it was never sent"));
}

#[tokio::test]
async fn random_requests_filters_and_subscriptions_answer_as_anvil_does_through_reorgs() {
    let Some(anvil) = start("--no-mining").await else { return };
    anvil.call("anvil_setCode", json!([TRIPLE, TRIPLE_CODE])).await;
    anvil.call("anvil_mine", json!([2])).await;
    let home = Home::new();
    let node = home.serve(&format!("--no-views --rpc {} --poll-interval 10ms", anvil.url));
    node.wait_for("/head/hash", anvil.head().await).await;
    let client = Client::of(&node);
    let filter = json!({"address": [LOGGER, TRIPLE]});
    let id = client.call("eth_newFilter", json!([filter])).await;
    let mut socket = Socket::subscribe(&client.url, json!(["logs", filter])).await;
    let mut heads = Socket::subscribe(&client.url, json!(["newHeads"])).await;
    let [mut polled, mut pushed] = [Vec::new(), Vec::new()];

    let random = &mut fastrand::Rng::with_seed(16);
    let mut head = 3;
    let mut removed = 0;
    for round in 0..24 {
        if round % 4 == 3 {
            let depth = random.u64(1..4);
            anvil.call("anvil_reorg", json!([depth, [[log(9), random.u64(..depth)]]])).await;
        } else {
            for _ in 0..random.u8(..4) {
                anvil.call("eth_sendTransaction", json!([transaction(random)])).await;
            }
            anvil.call("anvil_mine", json!([1])).await;
            head += 1;
        }
        let latest = anvil.call("eth_getBlockByNumber", json!(["latest", false])).await;
        let announced = loop {
            match heads.notified().await {
                announced if announced["hash"] == latest["hash"] => break announced,
                other => assert!(other.is_object()),
            }
        };
        assert!(announced.as_object().unwrap().iter().all(|(name, value)| latest[name] == *value));

        let expected = anvil
            .call("eth_getLogs", json!([{"fromBlock": "0x0", "address": filter["address"]}]))
            .await;
        for change in client.call("eth_getFilterChanges", json!([id])).await.as_array().unwrap() {
            removed += usize::from(change["removed"] == true);
            apply(&mut polled, change.clone());
        }
        assert_same(&json!(polled), &expected, "polled");
        while pushed != polled {
            apply(&mut pushed, socket.notified().await);
        }
        for _ in 0..15 {
            let (method, params) = random_call(&anvil, random, head).await;
            let theirs = anvil.call(method, params.clone()).await;
            assert_same(
                &client.call(method, params.clone()).await,
                &theirs,
                &format!("{method} {params}"),
            );
        }
    }
    assert!(removed > 3 && polled.len() > 10);
}
