use serde_json::json;

use crate::{
    dna::Client,
    filters::{self, client},
    harness::{Home, assert_has, evm, fire, rpc::hex},
};

#[tokio::test]
async fn a_rewind_lets_in_the_branch_that_finality_refused() {
    let home = Home::new();
    home.write("old", evm::INIT.to_owned() + &filters::lines(1..=30, [0, 0], 28));
    home.write("new", evm::INIT.to_owned() + &filters::lines(14..=35, [1, 0], 33));
    home.run("backfill --segment-size 4 --chain-id 5 old");
    home.run("compact");
    assert_has(home.fail("backfill new"), &["reorg below finality", "blocklog rewind --to 13"]);
    let stream = format!("finalized/logs?address={}", hex(evm::address(1)));
    let stale = client::pages(&home.serve(""), &stream, "-1").await.pop().unwrap().next;

    assert_has(home.fail("rewind --to 31"), &["within 1..30"]);
    assert_has(
        home.run("rewind --to 13"),
        &["Blocks 14..28 were final", "chains/default/finalized/*", "chains/5/finalized/*"],
    );
    let chain = home.status();
    assert_eq!([&chain["head"]["number"], &chain["finalized"]["number"]], [13, 13]);
    assert_eq!(chain["sealed"], json!([4, 11]));
    home.run("backfill new");
    assert_has(home.run("verify"), &["35 blocks checked"]);

    let node = home.serve("");
    let hashes =
        client::logs(&node, &stream).await.into_iter().map(|mut log| log["blockHash"].take());
    assert!(hashes.eq([(0, 10), (1, 20), (1, 30)].map(|(branch, n)| hex(evm::hash(branch, n)))));
    let response = node.get(&format!("/v1/stream/chains/default/{stream}&offset={stale}")).await;
    assert_eq!(response.status(), 400);
}

#[tokio::test]
async fn a_cursor_on_a_rewound_block_is_sent_back() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=9, 0));
    home.run("backfill --final in");
    home.run("rewind --to 4");
    let node = home.serve("");
    let mut client = Client::request(&node, crate::dna::after(8, "m8")).await;
    assert_eq!(client.take(1).await, ["invalidate 4:m4"]);
}
