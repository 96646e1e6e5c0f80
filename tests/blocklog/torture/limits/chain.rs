//! Chains that hold more of something than one answer may.

use alloy_primitives::U256;

use super::capped_with;
use crate::{
    filters::client,
    harness::{
        Home, assert_has,
        evm::{self, eth, v2},
        fire,
    },
    streams::Stream,
    views::{account, event, sync},
};

fn block_of(transactions: impl Iterator<Item = Vec<eth::Log>>) -> String {
    evm::line(&evm::block(1, [0, 0], transactions.map(evm::transaction).collect()), 1)
}

#[tokio::test]
async fn a_filter_that_marks_too_much_of_a_block_is_refused() {
    let home = Home::new();
    let node =
        capped_with(&home, "--no-views", &block_of((0..2001).map(|_| vec![evm::log(1, &[])])));
    let filter =
        evm::only_logs((0..2000).map(|id| v2::LogFilter { id, ..Default::default() }).collect());
    let mut stream = client::dna(&node, client::dna_request(&[&filter])).await.unwrap();
    assert_has(client::next(&mut stream).await.unwrap_err().message(), &["too much of block 1"]);
}

#[tokio::test]
async fn a_market_keeps_its_first_reserves() {
    const UPDATED: &str = "ReserveDataUpdated(address,uint256,uint256,uint256,uint256,uint256)";
    let home = Home::new();
    let node = capped_with(
        &home,
        "",
        &block_of((1..=129).map(|n| vec![event(9, UPDATED, &[U256::from(n)], &[1; 5])])),
    );
    node.wait_for_views(evm::hash(0, 1)).await;
    let market = node.json(&format!("/chain/v1/default/protocol/{}", account(9))).await;
    assert_eq!(market["reserves"].as_object().expect("reserves").len(), 128);
}

#[tokio::test]
async fn status_lists_only_the_lowest_gaps_among_waiting_blocks() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(
        fire::INIT.to_owned() + &(1..=34).map(|n| fire::main(3 * n..=3 * n, 0)).collect::<String>(),
    );
    let holes = node.wait_for("/waiting_blocks", 33).await["holes"].take();
    assert_eq!((holes.as_array().unwrap().len(), &holes[0]), (32, &serde_json::json!([4, 5])));
}

#[tokio::test]
#[ignore = "is slow without optimization: run tools/torture"]
async fn a_page_that_has_looked_far_enough_comes_short_and_links_to_the_next() {
    let home = Home::new();
    let pairs = block_of((0..50_001).map(|n| vec![sync(10 + n % 10_001, [1, 1])]));
    let empty = (2..=16_385).map(|n| evm::line(&evm::block(n, [0, 0], Vec::new()), n));
    let node = capped_with(
        &home,
        &format!("--watch {}", account(0)),
        &(pairs + &empty.collect::<String>()),
    );
    node.wait_for_views(evm::hash(0, 16_385)).await;
    for page in ["protocols?family=AaveV3Market", "events?min_score=1"] {
        let response = node.get(&format!("/chain/v1/default/{page}")).await;
        assert!(response.headers().contains_key("link"), "{page}");
        assert_eq!(response.text().await.unwrap(), "[]");
    }
    let logs = Stream::at(&node, "chains/default/finalized/logs", Stream::JSON);
    let response = logs.get(&format!("address={}", account(1))).await;
    assert_has(crate::streams::header(&response, "stream-next-offset"), &["16384"]);
}
