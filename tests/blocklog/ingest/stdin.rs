use std::io::Write;

use serde_json::json;

use crate::{
    dna::Client,
    harness::{Home, assert_has, fire},
};

#[tokio::test]
async fn the_node_goes_on_serving_when_its_input_ends() {
    let home = Home::new();
    let mut node = home.serve("--stdin --chain-id 5");
    node.feed(format!("a log line\n{}FIRE SIGNAL x\n{}", fire::INIT, fire::main(10..=14, 12)));
    node.close_input();

    let chain = node.wait_for("/source/state", "ended").await;
    assert_eq!(chain["name"], "default");
    assert_eq!(chain["chain_id"], 5);
    assert_eq!(chain["payload_type"], "test.Block");
    assert_eq!(chain["first"], json!({"number": 10, "hash": "m10"}));
    assert_eq!(chain["finalized"], json!({"number": 12, "hash": "m12"}));
    assert_eq!(chain["head"], json!({"number": 14, "hash": "m14"}));
    assert_eq!(chain["holes"], json!([]));
    assert_eq!(
        (&chain["source"]["error"], &chain["source"]["skipped_lines"]),
        (&json!(null), &json!(2))
    );
    assert_eq!(node.get("/readyz").await.status(), 200);
}

#[tokio::test]
async fn a_bad_line_stops_the_source_and_what_came_before_is_served() {
    let cut = fire::main(3..=3, 0).trim_end().to_owned();
    for (bad, cause) in [
        ("FIRE BLOCK 3 m3 2 m2 0 0 !!!!\n".to_owned() + &fire::main(3..=4, 0), "base64"),
        ("FIRE INIT 2.3 geth 1.0\n".to_owned(), "\"2.3\""),
        ("FIRE INIT 3.0 other.Block\n".to_owned(), "the chain holds test.Block"),
        (fire::line(2, "m2", "x1", 0, ""), "came again with parent 1 (x1)"),
        (cut, "cut off"),
    ] {
        let home = Home::new();
        let mut node = home.serve("--stdin");
        node.feed(format!("{}{}{bad}", fire::INIT, fire::main(1..=2, 0)));
        node.close_input();

        let error = node.failure().await;
        assert_has(&error, &["line 4: ", cause]);
        assert_has(node.log(), &[&error]);
        assert_eq!(home.status()["head"]["hash"], "m2");
        assert_eq!(
            Client::follow(&node).await.take(2).await,
            ["accepted ..1:m1 [m1]", "accepted 1:m1..2:m2 [m2]"]
        );

        let ready = node.get("/readyz").await;
        assert_eq!(ready.status(), 503);
        assert_has(ready.text().await.unwrap(), &["line 4: "]);
        assert_eq!(node.get("/healthz").await.status(), 200);
    }
}

#[tokio::test]
async fn a_reorg_below_finality_stops_the_source_and_changes_nothing() {
    let home = Home::new();
    let mut node = home.serve("--stdin --finality-depth 2");
    node.feed(format!("{}{}", fire::INIT, fire::main(1..=6, 0)));
    node.wait_for("/head/hash", "m6").await;
    let journal = node.json("/v1/stream/chains/default/accepted/headers").await;

    node.feed(fire::fork('x', 4..=8, 'm', 0));
    assert_has(node.failure().await, &["line 11: ", "below finality", "7 (x7)", "4 (m4)"]);
    assert_eq!(node.json("/v1/stream/chains/default/accepted/headers").await, journal);
    node.kill();
    let chain = home.status();
    assert_eq!((&chain["head"]["hash"], &chain["finalized"]["hash"]), (&json!("m6"), &json!("m4")));
}

#[tokio::test]
async fn blocks_beyond_a_gap_are_reported_and_join_once_it_is_filled() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(format!("{}{}{}", fire::INIT, fire::main(1..=2, 0), fire::main(6..=7, 0)));
    let chain = node.wait_for("/waiting_blocks", 2).await;
    assert_eq!((&chain["holes"], &chain["head"]["number"]), (&json!([[3, 5]]), &json!(2)));
    assert_has(chain["gap"].as_str().unwrap(), &["block 6 needs parent m5", "--range 3..5"]);
    assert_eq!(node.get("/readyz").await.status(), 503);

    node.feed(fire::main(3..=5, 0));
    let chain = node.wait_for("/head/number", 7).await;
    assert_eq!((&chain["holes"], &chain["gap"]), (&json!([]), &json!(null)));
    assert_has(node.log(), &["line 4: block 6 needs parent m5"]);
}

#[tokio::test]
async fn an_endless_line_is_refused_and_its_writer_is_let_go() {
    let home = Home::new();
    let mut node = home.serve("--stdin --max-line-bytes 1MiB");
    node.feed(format!("{}{}FIRE BLOCK 2 m2 1 m1 0 0 ", fire::INIT, fire::main(1..=1, 0)));
    let mut stdin = node.child.stdin.take().unwrap();
    let written = (0..1024).take_while(|_| stdin.write_all(&[b'A'; 64 << 10]).is_ok()).count();
    assert!(written < 64, "the node took {written} writes of 64 KiB");
    assert_has(node.failure().await, &["line 3: ", "1048576 bytes", "--max-line-bytes"]);
    assert_eq!(home.status()["head"]["hash"], "m1");
}

#[tokio::test]
async fn the_meaning_of_partial_idx_is_remembered_across_a_restart() {
    let home = Home::new();
    let block = |number| fire::with_index(0, &fire::main(number..=number, 0));
    let mut node = home.serve("--stdin");
    node.feed(format!("FIRE INIT 3.1 test.Block\n{}{}", block(1), block(2)));
    assert_eq!(node.wait_for("/head/number", 2).await["partials"], "flash");
    node.kill();

    // Were it undecided again, this block would be held back until the next.
    let mut node = home.serve("--stdin");
    node.feed(format!("FIRE INIT 3.1 test.Block\n{}", block(3)));
    node.wait_for("/head/number", 3).await;
}
