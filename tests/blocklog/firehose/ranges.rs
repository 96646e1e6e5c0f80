//! Which blocks a stream must send, and which ranges it must refuse.

use tonic::Code;

use super::{logs_of, node_with, range, seal, steps};
use crate::{
    filters::{
        client::{firehose, firehose_all, next},
        lines,
    },
    harness::{
        Home, Node, assert_has,
        evm::{self, firehose::Request},
        fire,
    },
};

async fn refusal(node: &Node, request: Request) -> String {
    let error = firehose_all(node, request).await.unwrap_err();
    assert_eq!(error.code(), Code::InvalidArgument);
    error.message().to_owned()
}

#[tokio::test]
async fn a_filtered_stream_sends_its_first_block_and_those_around_a_cursor() {
    let home = Home::new();
    let forked = lines(1..=3, [0, 0], 0) + &lines(4..=6, [1, 0], 2) + &lines(4..=45, [0, 0], 0);
    let node = node_with(&home, evm::INIT, &(forked + &lines(46..=46, [0, 0], 44)), "");
    let id = |branch, number| format!("{number}:{}", const_hex::encode(evm::hash(branch, number)));
    let after = |text: String| Request { cursor: seal(&text), ..range(0, 23) };
    for (request, expected) in [
        (range(3, 23), "+3 +10 +20 +23"),
        (range(0, 13), "+1 +10 +13"),
        // Blocks 41 to 44 are final, and in a segment with no index yet.
        (range(41, 46), "+41 +45 +46"),
        (Request { final_blocks_only: true, ..range(33, 44) }, "!33 !40 !44"),
        (after(format!("c1:17:{0}:{0}", id(0, 12))), "+13 +20 +23"),
        (after(format!("c1:1:{}:{}", id(1, 6), id(0, 2))), "-6 -5 -4 +4 +6 +7 +10 +20 +23"),
    ] {
        let responses = firehose_all(&node, Request { transforms: logs_of(1), ..request }).await;
        assert_eq!(steps(&responses.unwrap()), expected);
    }
}

#[tokio::test]
async fn a_filtered_stream_sends_live_blocks_that_are_final_at_once() {
    let home = Home::new();
    let mut node = node_with(&home, evm::INIT, &lines(1..=17, [0, 0], 17), "");
    for final_blocks_only in [false, true] {
        let request = Request { transforms: logs_of(9), final_blocks_only, ..range(1, 0) };
        let mut stream = firehose(&node, request).await.unwrap();
        let head = if final_blocks_only { 19 } else { 17 };
        node.feed(lines(head + 1..=head + 2, [0, 0], 99));
        for expected in [1, head, head + 1, head + 2] {
            assert_eq!(next(&mut stream).await.unwrap().unwrap().metadata.unwrap().num, expected);
        }
    }
}

#[tokio::test]
async fn a_range_that_starts_below_the_stored_blocks_is_refused_by_name() {
    let home = Home::new();
    let node = node_with(&home, fire::INIT, &fire::main(30..=40, 0), "");
    assert_has(refusal(&node, range(5, 9)).await, &["range 5..9", "blocks 5..29 are not stored"]);
    assert_has(refusal(&node, range(0, 9)).await, &["range 0..9", "blocks 0..29 are not stored"]);
    assert_has(refusal(&node, range(29, 31)).await, &["range 29..31", "29..29 are not stored"]);
    for start in [0, 30, -15, -500] {
        assert_eq!(steps(&firehose_all(&node, range(start, 31)).await.unwrap()), "+30 +31");
    }

    // Nothing is missing below a genesis block, but a range must still have a block in it.
    let other = Home::new();
    let node = node_with(&other, fire::INIT, "FIRE BLOCK 30 g 0  0 0 \n", "");
    assert_has(refusal(&node, range(5, 9)).await, &["range 5..9", "first block is 30"]);
    assert_eq!(steps(&firehose_all(&node, range(5, 30)).await.unwrap()), "+30");
}

#[tokio::test]
async fn a_stream_that_waits_on_an_empty_chain_fails_if_the_chain_begins_above_its_start() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    let mut stream = firehose(&node, range(5, 40)).await.unwrap();
    node.feed(fire::INIT.to_owned() + &fire::main(30..=40, 0));
    assert_has(next(&mut stream).await.unwrap_err().message(), &["blocks 5..29 are not stored"]);
}

#[tokio::test]
async fn a_range_that_retention_has_cut_is_refused_but_a_new_follower_takes_what_is_left() {
    let home = Home::new();
    let empty = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=40, 0));
    home.run("backfill --final in");
    home.run("compact --keep-blocks 10");
    let node = home.serve("");
    assert_has(refusal(&node, range(5, 35)).await, &["range 5..35", "5..30 are not stored"]);
    assert_has(refusal(&node, range(0, 35)).await, &["range 0..35", "0..30 are not stored"]);
    assert_eq!(steps(&firehose_all(&node, range(-20, 32)).await.unwrap()), "+31 +32");

    let url = format!("http://{}", node.grpc[0]);
    assert_has(empty.fail(&format!("backfill --range 5..35 {url}")), &["not have blocks 5..30"]);
    assert_has(empty.fail(&format!("backfill --range ..9 {url}")), &["first block (31)"]);
    assert_has(empty.run(&format!("backfill --data-dir copy {url}")), &["holds 31..40."]);
    let early = empty.serve(&format!("--data-dir early --firehose {url} --from-block 5"));
    let chain = early.wait_for("/source/state", "restarting").await;
    assert_has(chain["source"]["error"].as_str().unwrap(), &["5..30. Raise --from-block to 31"]);
    empty.write("in", fire::INIT.to_owned() + &fire::main(1..=30, 0));
    empty.run("backfill --data-dir level in");
    empty.serve(&format!("--data-dir level --firehose {url}")).wait_for("/head/number", 40).await;
    let chain = empty.serve(&format!("--firehose {url}")).wait_for("/head/number", 40).await;
    assert_eq!(chain["first"]["number"], 31);
}
