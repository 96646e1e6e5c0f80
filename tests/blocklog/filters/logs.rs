use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use const_hex::encode_prefixed as hex;
use serde_json::json;

use super::{client, lines, node_with};
use crate::harness::{
    Home, assert_has,
    evm::{self, eth},
};

const ROOT: &str = "/v1/stream/chains/default";

#[tokio::test]
async fn the_accepted_stream_has_logs_and_undo_steps_in_every_read_mode() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(evm::INIT.to_owned() + &lines(1..=10, [0, 0], 5));
    node.wait_for("/head/number", 10).await;
    let address = hex(evm::address(1));
    let stream = format!("accepted/logs?address={address}");
    let before = client::pages(&node, &stream, "-1").await.remove(0);
    let log = |branch| {
        json!({
            "address": address, "topics": [hex(evm::word(10))], "data": "0x", "removed": false,
            "blockNumber": "0xa", "blockHash": hex(evm::hash(branch, 10)), "blockTimestamp": "0x0",
            "transactionHash": hex(evm::word(0)), "transactionIndex": "0x0", "logIndex": "0x0",
        })
    };
    assert_eq!(before.messages, [log(0)]);

    node.feed(lines(10..=11, [1, 0], 5));
    node.wait_for("/head/number", 11).await;
    let after = client::pages(&node, &stream, &before.next).await.remove(0);
    assert_eq!(
        (&after.messages[0]["step"], &after.messages[0]["number"]),
        (&json!("undo"), &json!(10))
    );
    assert!(
        ["blockHash", "blockNumber"].iter().all(|name| after.messages[0][name] == log(0)[name])
    );
    assert_eq!(after.messages[1..], [log(1)]);

    // Blocks that match nothing move the offset, and give no data event.
    node.feed(lines(12..=13, [1, 1], 5));
    node.wait_for("/head/number", 13).await;
    let mut events = node.get(&format!("{ROOT}/{stream}&live=sse&offset={}", after.next)).await;
    let first = String::from_utf8(events.chunk().await.unwrap().unwrap().into()).unwrap();
    assert!(
        first.starts_with("event: control")
            && first.contains("upToDate")
            && !first.contains(&after.next),
        "{first}"
    );

    let mut tail = home
        .command(&format!("tail --from-block 1 --address {address}"))
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let printed: Vec<_> =
        BufReader::new(tail.stdout.take().unwrap()).lines().take(3).map(Result::unwrap).collect();
    tail.kill().unwrap();
    tail.wait().unwrap();
    assert_eq!(printed.iter().map(|line| &line[..4]).collect::<Vec<_>>(), ["log ", "undo", "log "]);
    assert_has(&printed[0], &[" 10 ", &address]);
    assert_has(home.fail("tail --topic2 0x12"), &["topic2", "32 bytes"]);
}

#[tokio::test]
async fn finalized_pages_are_bounded_and_cut_alike_on_every_node() {
    let line = |number| {
        let log = eth::Log { data: vec![7; 200_000].into(), ..evm::log(1, &[]) };
        evm::line(&evm::block(number, [0, 0], vec![evm::transaction(vec![log])]), number)
    };
    let homes = [Home::new(), Home::new()];
    let whole = node_with(&homes[0], &(1..=44).map(line).collect::<String>());
    let later = node_with(&homes[1], &(11..=44).map(line).collect::<String>());
    let whole = client::pages(&whole, "finalized/logs?", "-1").await;
    let later = client::pages(&later, "finalized/logs?", "-1").await;

    let shape = |pages: &[client::Page]| {
        pages.iter().map(|page| (page.messages.len(), page.is_immutable)).collect::<Vec<_>>()
    };
    assert_eq!(shape(&whole), [(7, false), (8, true), (8, true), (8, true), (8, true), (5, false)]);
    assert_eq!(shape(&later)[0], (5, false));
    assert!(
        whole[2..]
            .iter()
            .zip(&later[1..])
            .all(|(a, b)| (&a.next, &a.messages) == (&b.next, &b.messages))
    );
}

#[tokio::test]
async fn a_bad_filter_names_its_parameter() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=1, [0, 0], 0));
    let topics = |count| format!("topic0={}&", hex(evm::word(1))).repeat(count);
    assert_eq!(node.get(&format!("{ROOT}/finalized/logs?{}", topics(800))).await.status(), 200);
    for (query, name) in [
        (topics(801).as_str(), "limit of 800"),
        ("address=0x12", "address: "),
        ("topic1=", "topic1: "),
        ("topic4=0x", "topic4"),
        ("addresses=0x", "addresses"),
    ] {
        let response = node.get(&format!("{ROOT}/finalized/logs?{query}")).await;
        assert_eq!(response.status(), 400);
        assert_has(response.text().await.unwrap(), &[name]);
    }
}

#[tokio::test]
async fn a_mistyped_parameter_is_refused_with_the_right_one_and_an_unrelated_one_is_ignored() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=20, [0, 0], 20));
    let address = hex(evm::address(1));
    let chain_api = "/chain/v1/default";
    for (path, said) in [
        (format!("{ROOT}/accepted/logs?adress={address}"), "Use address"),
        (format!("{ROOT}/accepted/logs?contract={address}"), "Use address"),
        (format!("{ROOT}/finalized/logs?fromBlock=5"), "Use from_block"),
        (format!("{ROOT}/finalized/logs?toBlock=5"), "cannot select by that"),
        (format!("{ROOT}/finalized/headers?start_block=5"), "Use from_block"),
        (format!("{ROOT}/accepted/headers?address={address}"), "cannot select by that"),
        (format!("{chain_api}/events?minScore=0.5"), "Use min_score"),
        (format!("{chain_api}/blocks/recent?limit=2"), "Use n"),
        (format!("{chain_api}/blocks/recent?n=two"), "n: expected a whole number"),
        (format!("{chain_api}/events?min_score=high"), "min_score: expected a number"),
    ] {
        assert_has(crate::http::error(node.get(&path).await, 400).await, &[said]);
    }

    let path = format!("{ROOT}/finalized/logs?address={address}&from_block=0x10&utm_source=x&_=1");
    let logs = node.json(&path).await;
    assert_eq!(
        Vec::from_iter(logs.as_array().unwrap().iter().map(|it| &it["blockNumber"])),
        ["0x14"]
    );
    let recent = node.json(&format!("{chain_api}/blocks/recent?n=0x10&cache_bust=1")).await;
    assert_eq!(recent.as_array().unwrap().len(), 16);
}

#[tokio::test]
async fn an_orphan_that_does_not_decode_is_passed_over() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    let broken = evm::line_with(&evm::block(2, [1, 0], Vec::new()), 0, b"\xff");
    node.feed([evm::INIT, &lines(1..=1, [0, 0], 0), &broken, &lines(2..=3, [0, 0], 0)].concat());
    node.wait_for("/head/number", 3).await;
    let messages = client::logs(&node, "accepted/logs?").await;
    assert_eq!(
        messages.iter().map(|m| client::quantity(&m["blockNumber"])).collect::<Vec<_>>(),
        [1, 2, 2, 3]
    );
}
