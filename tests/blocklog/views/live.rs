//! The WebSocket and SSE.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use serde_json::{Value, json};

use super::{account, socket::Socket, sync};
use crate::harness::{Home, Node, assert_has, evm, fire};

/// In each block every pair's second reserve changes, and in some blocks its first too.
fn lines(numbers: RangeInclusive<u64>, branches: [u64; 2], pairs: u64) -> String {
    let first = *numbers.start();
    let line = |number: u64| {
        let reserves = [number / 70, number + branches[0]].map(|it| u128::from(it) + (1 << 100));
        let logs = (0..pairs).map(|pair| sync(10 + pair, reserves)).collect();
        let parent = branches[usize::from(number == first)];
        evm::line(&evm::block(number, [branches[0], parent], vec![evm::transaction(logs)]), 0)
    };
    numbers.map(line).collect()
}

fn start(home: &Home, flags: &str) -> Node {
    let mut node = home.serve(&format!("--stdin --chain-id 5 {flags}"));
    node.feed(evm::INIT);
    node
}

fn types(messages: &[Value]) -> Vec<&str> {
    messages.iter().map(|message| message["type"].as_str().unwrap()).collect()
}

fn sequences(messages: &[Value]) -> Vec<u64> {
    messages.iter().filter_map(|message| message["sequence"].as_u64()).collect()
}

#[tokio::test]
async fn topics_choose_events_and_a_reorg_reaches_every_subscriber_with_restored_values() {
    let home = Home::new();
    let mut node = start(&home, "");
    let pair = format!("protocol.5.{}", account(11).to_lowercase());
    let mut narrow = Socket::subscribed(&node, &[&pair, "chain.default.blocks"]).await;
    let mut wide = Socket::subscribed(&node, &["chain.*.scope", "chain.5.discovery"]).await;
    node.feed(lines(1..=2, [0, 0], 2));
    assert_eq!(
        types(&narrow.until(evm::hash(0, 2)).await),
        ["ProtocolStateUpdate", "BlockIngested"].repeat(2)
    );

    node.feed(lines(2..=3, [7, 0], 1));
    let messages = narrow.until(evm::hash(7, 3)).await;
    assert_eq!(
        types(&messages),
        ["ChainReorg", "ProtocolStateUpdate", "BlockIngested", "BlockIngested"]
    );
    let at = |branch, number| json!({"number": number, "hash": const_hex::encode(evm::hash(branch, number))});
    assert_eq!(
        messages[0]["payload"],
        json!({"chain": "default", "chain_id": 5, "ancestor": at(0, 1), "removed": [at(0, 2)]})
    );
    assert_eq!(
        messages[1]["payload"]["state_delta"],
        json!({"reserve1": ((1u128 << 100) + 1).to_string()})
    );
    for expected in ["ProtocolDiscovered", "ProtocolDiscovered", "ChainScopeAdjusted", "ChainReorg"]
    {
        assert_eq!(wide.next().await["type"], expected);
    }

    for (bad, cause) in [
        ("not json".to_owned(), "not understood"),
        (json!({"action": "dance"}).to_string(), "dance"),
        (
            json!({"action": "subscribe", "topics": ["protocol.5.*", "chain.5.other"]}).to_string(),
            "not a topic",
        ),
        (json!({"action": "subscribe", "topics": ["chain.6.blocks"]}).to_string(), "no chain"),
        (json!({"action": "resume", "from_sequence": 9999}).to_string(), "past this node's last"),
        (
            json!({"action": "subscribe", "topics": ["*"], "from_sequence": 0}).to_string(),
            "new connection",
        ),
    ] {
        narrow.send(bad).await;
        assert_has(narrow.next().await["error"]["message"].as_str().unwrap(), &[cause]);
    }
    narrow.send(json!({"action": "unsubscribe", "topics": [pair]})).await;
    narrow.ping().await;
    node.feed(lines(4..=4, [7, 7], 2));
    assert_eq!(types(&narrow.until(evm::hash(7, 4)).await), ["BlockIngested"]);
    node.terminate().await;
    assert_eq!(narrow.closed().await, "the node is stopping");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_client_is_told_of_drops_and_ends_right_while_another_loses_nothing() {
    const BLOCKS: u64 = 500;
    let home = Home::new();
    let mut node = start(&home, "");
    let topics = ["protocol.5.*", "chain.5.blocks"];
    let mut stalled = Socket::subscribed(&node, &topics).await;
    let mut healthy = Socket::subscribed(&node, &topics).await;
    let reading = tokio::spawn(async move { healthy.until(evm::hash(0, BLOCKS)).await });
    node.feed(lines(1..=BLOCKS, [0, 0], 40));
    let all = reading.await.unwrap();
    assert_eq!((all.len() as u64, sequences(&all).len()), (BLOCKS * 41, all.len()));
    tokio::time::sleep(Duration::from_secs(4)).await;

    let some = stalled.until(evm::hash(0, BLOCKS)).await;
    let dropped: u64 = some.iter().filter_map(|message| message["count"].as_u64()).sum();
    assert!(dropped > 0 && sequences(&some).is_sorted_by(|a, b| a < b));
    assert_eq!(sequences(&some).len() + dropped as usize, all.len());
    let state = |messages: &[Value]| {
        let mut state = BTreeMap::new();
        for payload in messages.iter().map(|message| &message["payload"]) {
            let fields = payload["state_delta"].as_object().into_iter().flatten();
            state.extend(
                fields.map(|(key, value)| (format!("{} {key}", payload["address"]), value.clone())),
            );
        }
        state
    };
    assert_eq!(state(&some), state(&all));
}

/// The ids and names of SSE events up to the event of the block with this hash.
async fn sse(node: &Node, last_id: u64, hash: &str) -> Vec<(u64, String)> {
    let request =
        node.http.get(format!("{}/chain/v1/stream/sse?topics=protocol.*.*,chain.*.*", node.url));
    let mut response = request.header("last-event-id", last_id).send().await.unwrap();
    let mut text = String::new();
    while !(text.ends_with("\n\n") && text.contains(&format!("\"hash\":\"{hash}\""))) {
        text += str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
    }
    let event = |block: &str| {
        let (id, rest) = block.strip_prefix("id: ")?.split_once("\nevent: ")?;
        Some((id.parse().unwrap(), rest.lines().next()?.to_owned()))
    };
    text.split("\n\n").filter_map(event).collect()
}

#[tokio::test]
async fn resuming_across_a_kill_has_no_gap_or_repeat() {
    let home = Home::new();
    let mut node = start(&home, "");
    let mut socket = Socket::subscribed(&node, &["*"]).await;
    node.feed(lines(1..=90, [0, 0], 30));
    let mut seen = socket.until(evm::hash(0, 5)).await;
    let last = *sequences(&seen).last().unwrap();
    node.wait_for("/head/number", 90).await;
    node.kill();

    let mut node = start(&home, "");
    let mut socket = Socket::connect(&node).await;
    socket.send(json!({"action": "subscribe", "topics": ["*"]})).await;
    socket.send(json!({"action": "resume", "from_sequence": last})).await;
    seen.extend(socket.until(evm::hash(0, 90)).await);
    socket.send(json!({"action": "resume", "from_sequence": last})).await;
    node.feed(lines(91..=100, [0, 0], 30));
    seen.extend(socket.until(evm::hash(0, 100)).await);
    assert_eq!(sequences(&seen), Vec::from_iter(1..=seen.len() as u64));
    assert_eq!(types(&seen).iter().filter(|it| **it == "BlockIngested").count(), 100);

    let events = sse(&node, last, &const_hex::encode(evm::hash(0, 100))).await;
    let expected = sequences(&seen).into_iter().zip(types(&seen).into_iter().map(str::to_owned));
    assert_eq!(events, Vec::from_iter(expected.skip(last as usize)));
}

#[tokio::test]
async fn a_chain_that_is_not_evm_has_block_events_and_an_old_sequence_gets_a_notice() {
    let home = Home::new();
    let mut node = home.serve("--stdin --keep-events 10000");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=21_000, 0));
    node.wait_for("/views/position/number", 21_000).await;
    node.feed(fire::main(21_001..=21_001, 0));
    node.wait_for("/views/position/number", 21_001).await;

    let mut socket = Socket::connect(&node).await;
    socket
        .send(
            json!({"action": "subscribe", "topics": ["chain.default.blocks"], "from_sequence": 3}),
        )
        .await;
    let notice = socket.next().await;
    let next = socket.next().await;
    assert_eq!([&notice["type"], &notice["oldest_sequence"]], [&json!("MessagesDrop"), &json!(4)]);
    let oldest = next["payload"]["block_number"].as_u64().unwrap();
    assert!(notice["newest_sequence"] == oldest - 1 && oldest <= 11_002, "{notice} {next}");
}
