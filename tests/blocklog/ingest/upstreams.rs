//! Several JSON-RPC upstreams, and how each is called.

use std::time::Instant;

use serde_json::{Value, json};

use crate::harness::{
    Home, Node, assert_has, eventually, free_address,
    rpc::{MockNode, Reply, quantity},
};

fn follow(home: &Home, mocks: &[&MockNode], flags: &str) -> Node {
    let upstreams = String::from_iter(mocks.iter().map(|mock| format!("--rpc {} ", mock.url)));
    home.serve(&format!("{upstreams} --poll-interval 20ms --no-views {flags}"))
}

fn refuse_all(mock: &MockNode) {
    mock.fail(|_, _| Some(Reply::Error(-32000, "out of order".to_owned())));
}

async fn states(node: &Node, expected: &[&str]) {
    for (index, state) in expected.iter().enumerate() {
        node.wait_for(&format!("/upstreams/{index}/state"), *state).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_source_fails_over_on_errors_and_on_lag_and_comes_back() {
    let home = Home::new();
    let [first, second] = [MockNode::start(9, Some(0)).await, MockNode::start(9, Some(0)).await];
    let node = follow(&home, &[&first, &second], "");
    node.wait_for("/head/number", 9).await;
    states(&node, &["active", "standby"]).await;
    assert_eq!(second.count("eth_getBlockReceipts"), 0);

    refuse_all(&first);
    second.script().grow(0, 10, 12);
    assert_eq!(node.wait_for("/head/number", 12).await["source"]["state"], "running");
    states(&node, &["down", "active"]).await;
    assert_eq!(node.get("/readyz").await.status(), 200);

    first.script().grow(0, 10, 12);
    first.script().fault = None;
    states(&node, &["active", "standby"]).await;
    second.script().grow(0, 13, 15);
    states(&node, &["lagging", "active"]).await;
    let status = node.wait_for("/head/number", 15).await;
    // It brought six blocks. One that is in flight when the upstream changes may be asked for again.
    let calls = status["upstreams"][1]["calls"]["eth_getBlockReceipts"].as_u64().unwrap();
    assert!((6..12).contains(&calls), "{status}");
    let labels = format!(r#"chain="default",upstream="2",url="{}""#, second.url);
    assert_eq!(
        node.metric(&format!(r#"upstream_calls_total{{{labels},method="eth_getBlockReceipts"}}"#))
            .await,
        calls
    );
    assert_eq!(node.metric(&format!("upstream_active{{{labels}}}")).await, 1);
    assert_has(home.run("status"), &[&format!("upstream   {}, lagging", first.url)]);
}

/// Waits until a node has been asked this many more times.
async fn polls(mock: &MockNode, more: usize) {
    let start = mock.count("eth_getBlockByNumber");
    eventually(async || {
        (mock.count("eth_getBlockByNumber") > start + more).then_some(()).ok_or(String::new())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_that_is_behind_or_on_another_chain_undoes_and_finalizes_nothing() {
    let home = Home::new();
    let honest = MockNode::start(20, Some(10)).await;
    let behind = MockNode::start(15, Some(10)).await;
    let hasty = MockNode::start(20, Some(20)).await;
    let foreign = MockNode::start(50, Some(50)).await;
    foreign.script().chain_id = 8;
    let node = follow(&home, &[&hasty, &honest, &behind, &foreign], "--chain-id 7");
    node.wait_for("/head/number", 20).await;
    states(&node, &["active", "standby", "lagging", "down"]).await;
    let status = node.wait_for("/finalized/number", 10).await;
    assert_has(status["upstreams"][3]["error"].as_str().unwrap(), &["chain id 8, and not on 7"]);

    // A deep fork from one upstream, which alone would stop the source.
    hasty.script().grow(1, 5, 30);
    honest.script().grow(0, 21, 22);
    node.wait_for("/head/hash", honest.head()).await;
    refuse_all(&hasty);
    refuse_all(&honest);
    node.wait_for("/upstreams/2/state", "suspended").await;
    // At this rate, that is longer than a rollback takes to be believed.
    polls(&behind, 200).await;
    let status = node.wait_for("/head/number", 22).await;
    assert_eq!([&status["reorgs"], &status["finalized"]["number"]], [0, 10]);
}

#[tokio::test(flavor = "multi_thread")]
async fn upstreams_on_two_chains_are_refused_by_an_empty_store() {
    let home = Home::new();
    let [first, second] = [MockNode::start(3, Some(3)).await, MockNode::start(3, Some(3)).await];
    second.script().chain_id = 8;
    let parts = [&first.url, "chain id 7", &second.url, "chain id 8", "--chain-id"];
    assert_has(home.fail(&format!("backfill {} {}", first.url, second.url)), &parts);
    assert_has(follow(&home, &[&first, &second], "").failure().await, &parts);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backfill_is_spread_over_the_upstreams_that_work_however_they_are_named() {
    let [first, second] =
        [MockNode::start(400, Some(400)).await, MockNode::start(400, Some(400)).await];
    let pruned = MockNode::start(400, Some(400)).await;
    pruned.script().blocks.drain(..300);
    let dead = format!("http://{}", free_address());
    let urls = [&dead, &pruned.url, &first.url, &second.url].map(String::as_str);
    for way in 0..3 {
        let home = Home::new();
        home.write("blocklog.toml", format!("rpc = {urls:?}"));
        let mut command = home.command("backfill");
        match way {
            0 => command.args(urls),
            1 => command.args(["--config", "blocklog.toml"]),
            _ => command.env("BLOCKLOG_RPC", urls.join(", ")),
        };
        [&first, &second].iter().for_each(|mock| mock.script().calls.clear());
        let report = crate::harness::succeed(&mut command);
        assert_has(report, &["Stored 401 blocks", &format!("Calls to {}: ", second.url)]);
        let shares = [&first, &second].map(|mock| mock.count("eth_getBlockReceipts"));
        assert!(
            shares.iter().all(|share| *share > 0) && shares[0] + shares[1] <= 401,
            "{shares:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_are_used_up_to_the_size_that_the_node_takes() {
    for (batch_limit, most_requests) in [(usize::MAX, 1000), (5, 1600), (0, 2100)] {
        let home = Home::new();
        let mock = MockNode::start(999, Some(999)).await;
        mock.script().batch_limit = batch_limit;
        assert_has(home.run(&format!("backfill {}", mock.url)), &["Stored 1000 blocks"]);
        assert_eq!(mock.count("eth_getBlockReceipts"), 1000);
        assert!(mock.script().requests < most_requests, "{} requests", mock.script().requests);
    }
}

/// Refuses the calls beyond a rate, in words that say nothing of one.
fn limit(mock: &MockNode, per_second: usize) {
    let started = Instant::now();
    let mut seconds = Vec::new();
    mock.fail(move |_, _| {
        let now = started.elapsed().as_secs();
        seconds.retain(|second| *second == now);
        seconds.push(now);
        (seconds.len() > per_second).then(|| Reply::Error(-31999, "E_BUSY, come again".to_owned()))
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_in_any_words_is_found_and_a_cap_keeps_below_it() {
    for cap in ["", "--rpc-max-rate 127.0.0.1=25"] {
        let home = Home::new();
        let mock = MockNode::start(60, Some(0)).await;
        mock.script().batch_limit = usize::MAX;
        limit(&mock, 40);
        let node = home.serve(&format!("--rpc {} --no-views {cap}", mock.url));
        let upstream = node.wait_for("/head/number", 60).await["upstreams"][0].take();
        match cap {
            // A machine that only just passes the limit gets too few refusals to tell it by.
            "" => assert!(
                upstream["rate_limit"].is_number() || upstream["failed_calls"].as_u64() < Some(30),
                "{upstream}"
            ),
            _ => assert_eq!(upstream["rate_limit"], 25.0),
        }
        assert!(upstream["failed_calls"].as_u64() < Some(200), "{upstream}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_finalized_tag_is_not_taken_for_a_chain_without_finality() {
    let refuse = |mock: &MockNode, message: &'static str, mut times: u32| {
        mock.fail(move |_, tag| {
            let left = times.checked_sub(1).filter(|_| tag == "finalized")?;
            times = left;
            Some(Reply::Error(-32007, message.to_owned()))
        });
    };
    let mock = MockNode::start(9, Some(5)).await;
    for message in ["15/second request limit reached", "E_BUSY"] {
        let home = Home::new();
        refuse(&mock, message, 4);
        home.run(&format!("backfill {}", mock.url));
        assert_eq!(home.status()["finalized"]["number"], 5);

        let home = Home::new();
        refuse(&mock, message, 4);
        assert_eq!(
            follow(&home, &[&mock], "").wait_for("/head/number", 9).await["first"]["number"],
            5
        );
    }
    let home = Home::new();
    refuse(&mock, "invalid block tag", u32::MAX);
    assert_has(home.run(&format!("backfill {}", mock.url)), &["holds 0..9"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_header_goes_only_to_its_own_host_and_stays_out_of_sight() {
    let home = Home::new();
    let [first, second] = [MockNode::start(3, Some(3)).await, MockNode::start(3, Some(3)).await];
    let mut command = home.command(&format!("serve --rpc {} --rpc {}", first.url, second.url));
    let own =
        format!("{}=Authorization: Bearer OWN-SECRET", second.url.trim_start_matches("http://"));
    command.args(["--rpc-header", "X-Team: SHARED-SECRET", "--rpc-header", &own]);
    second
        .fail(|_, _| Some(Reply::Error(-32000, "OWN-SECRET and SHARED-SECRET expired".to_owned())));
    let node = Node::start(&mut command);
    node.wait_for("/head/number", 3).await;
    let status = node.wait_for("/upstreams/1/state", "down").await.to_string();
    assert_has(&status, &["… and … expired"]);
    assert!(!(status + &node.log()).contains("SECRET"));
    let sent = |mock: &MockNode, name: &str| {
        mock.script().headers.get(name).map(|it| it.to_str().unwrap().to_owned())
    };
    assert_eq!(
        [sent(&first, "x-team"), sent(&first, "authorization")],
        [Some("SHARED-SECRET".to_owned()), None]
    );
    assert_eq!(sent(&second, "authorization").unwrap(), "Bearer OWN-SECRET");
}

/// Takes blocks out of a chain, and links the next block to the one before them.
fn skip(mock: &MockNode, numbers: &[u64]) {
    let mut script = mock.script();
    script
        .blocks
        .retain(|(block, _)| numbers.iter().all(|number| block["number"] != quantity(*number)));
    for index in 1..script.blocks.len() {
        script.blocks[index].0["parentHash"] = script.blocks[index - 1].0["hash"].clone();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn numbers_with_no_block_are_skipped_only_if_the_next_block_shows_it() {
    let home = Home::new();
    let mock = MockNode::start(12, Some(10)).await;
    skip(&mock, &[3, 4, 7, 8]);
    assert_has(
        home.run(&format!("backfill --range 3..7 {}", mock.url)),
        &["Stored 2 blocks", "holds 5..6"],
    );
    assert_has(home.run(&format!("backfill --range 0..4 {}", mock.url)), &["holds 0..6."]);
    let node = follow(&home, &[&mock], "");
    assert_eq!(node.wait_for("/head/number", 12).await["holes"], json!([]));

    // A reorg across a skipped number, and then a block that the node only lacks.
    mock.script().blocks.truncate(7);
    let branch = [13, 14, 15, 16].map(|number| crate::harness::rpc::block(number, [1, 1]));
    mock.script().blocks.extend(branch[..2].iter().cloned());
    skip(&mock, &[]);
    node.wait_for("/head/hash", mock.head()).await;
    mock.fail(|_, tag| (*tag == quantity(15)).then_some(Reply::Result(Value::Null)));
    mock.script().blocks.extend(branch[2..].iter().cloned());
    let status = node.wait_for("/source/state", "restarting").await;
    assert_has(status["source"]["error"].as_str().unwrap(), &["does not have block 15"]);
    assert_eq!(status["head"]["number"], 14);
}
