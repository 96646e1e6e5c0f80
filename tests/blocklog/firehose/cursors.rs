//! Cursors that move between firehose-core and blocklog.

use base64_simd::URL_SAFE_NO_PAD;
use tonic::Code;

use super::{node_with, range, seal, steps, unseal};
use crate::{
    dna::channel,
    filters::client::firehose_all,
    harness::{
        Home, Node, assert_has,
        evm::firehose::{
            Request, Response, SingleBlockRequest,
            fetch_client::FetchClient,
            single_block_request::{Cursor, Reference},
        },
        fire,
    },
};

/// `m1` to `m7`, final up to 5, where `x4` and `x5` lost.
fn forked(home: &Home) -> Node {
    let lines = fire::main(1..=3, 0) + &fire::fork('x', 4..=5, 'm', 2) + &fire::main(4..=6, 2);
    node_with(home, fire::INIT, &(lines + &fire::main(7..=7, 5)), "")
}

fn from(cursor: String) -> Request {
    Request { cursor, ..range(0, 7) }
}

fn texts(responses: &[Response]) -> Vec<String> {
    responses.iter().map(|response| unseal(&response.cursor).unwrap_or_default()).collect()
}

#[tokio::test]
async fn a_client_comes_here_with_any_cursor_of_firehose_core() {
    let home = Home::new();
    let node = forked(&home);
    for (text, expected) in [
        ("c1:17:5:m5:5:m5", "+6 +7"),
        ("c2:16:5:m5:90:m90", "+6 +7"),
        ("c1:1:6:m6:2:m2", "+7"),
        ("c3:1:6:m6:9:elsewhere:2:m2", "+7"),
        ("c1:1:5:x5:2:m2", "-5 -4 +4 +5 +6 +7"),
        ("c3:2:5:x5:6:m6:2:m2", "-4 +4 +5 +6 +7"),
        // The block that was undone has won after all.
        ("c3:2:6:m6:7:y7:2:m2", "+6 +7"),
        // The undone block is unknown here, but the cursor's final block must be its parent.
        ("c3:2:6:y6:7:m7:5:m5", "+6 +7"),
    ] {
        let responses = firehose_all(&node, from(seal(text))).await.unwrap();
        assert_eq!(steps(&responses), expected, "{text}");
    }

    let reference = Some(Reference::Cursor(Cursor { cursor: seal("c3:2:5:x5:6:m6:2:m2") }));
    let mut fetch = FetchClient::new(channel(&node.grpc[0]).await);
    let found = fetch.block(SingleBlockRequest { reference, transforms: Vec::new() }).await;
    assert_eq!(found.unwrap().into_inner().block.unwrap().value, b"x5");

    for (text, cause) in [
        ("c1:1:6:y6:2:m2", "final block, 2 with hash m2, and start from block 3"),
        ("c1:64:6:m6:2:m2", "its step is 64"),
        ("c1:1:6:m6", "not a Firehose cursor"),
    ] {
        let error = firehose_all(&node, from(seal(text))).await.unwrap_err();
        assert_eq!(error.code(), Code::InvalidArgument);
        assert_has(error.message(), &[cause]);
    }
}

#[tokio::test]
async fn each_cursor_given_out_is_one_that_firehose_core_resumes_from() {
    let home = Home::new();
    let node = forked(&home);
    let responses = firehose_all(&node, range(5, 7)).await.unwrap();
    assert_eq!(texts(&responses), ["c1:17:5:m5:5:m5", "c1:1:6:m6:5:m5", "c1:1:7:m7:5:m5"]);
    let finals = firehose_all(&node, Request { final_blocks_only: true, ..range(4, 4) }).await;
    assert_eq!(texts(&finals.unwrap()), ["c1:17:4:m4:4:m4"]);

    // Finality has passed the fork, and an undo must still name an ancestor of its own block.
    let responses = firehose_all(&node, from(seal("c1:1:5:x5:2:m2"))).await.unwrap();
    assert_eq!(texts(&responses[..2]), ["c3:2:5:x5:7:m7:3:m3", "c3:2:4:x4:7:m7:3:m3"]);

    // With no finality, no reorg can go below the first block's parent.
    let other = Home::new();
    let node = node_with(&other, fire::INIT, &fire::main(3..=4, 0), "");
    for (start, expected) in [(3, "c1:1:3:m3:2:m2"), (4, "c1:1:4:m4:2:m2")] {
        assert_eq!(texts(&firehose_all(&node, range(start, 4)).await.unwrap())[0], expected);
    }
}

#[tokio::test]
async fn plain_cursors_stay_valid_and_carry_a_hash_with_a_colon() {
    let home = Home::new();
    let mut node = forked(&home);
    for (text, expected) in [("1 6 m6", "+7"), ("1 5 x5 4 x4", "-4 +4 +5 +6 +7")] {
        let responses = firehose_all(&node, from(URL_SAFE_NO_PAD.encode_to_string(text))).await;
        assert_eq!(steps(&responses.unwrap()), expected);
    }
    node.feed(fire::line(8, "a:8", "m7", 5, "") + &fire::line(9, "a:9", "a:8", 5, ""));
    let cursor = firehose_all(&node, range(8, 8)).await.unwrap().remove(0).cursor;
    assert_eq!(steps(&firehose_all(&node, Request { cursor, ..range(0, 9) }).await.unwrap()), "+9");
}
