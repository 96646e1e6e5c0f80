use tonic::Code;

use super::{Client, after, cursor, node_with};
use crate::harness::{Home, assert_has, fire};

#[tokio::test]
async fn a_client_on_an_orphan_is_sent_back_to_the_fork_even_after_a_crash() {
    let home = Home::new();
    let mut node = node_with(&home, "", 150, 0).await;
    node.feed(fire::fork('x', 3..=151, 'm', 0) + &fire::fork('x', 152..=152, 'x', 152));
    node.wait_for("/finalized/number", 152).await;
    node.kill();

    let node = home.serve("");
    let messages = Client::request(&node, after(150, "m150")).await.take(2).await;
    assert_eq!(messages[0], "invalidate 2:m2");
    assert_has(&messages[1], &["finalized 2:m2..22:x22 [x3 x4 "]);
}

#[tokio::test]
async fn a_cursor_without_a_hash_goes_by_height() {
    let home = Home::new();
    let node = node_with(&home, "", 3, 0).await;
    for key in [&[][..], &[0; 32]] {
        assert_eq!(
            Client::request(&node, after(2, key)).await.take(1).await,
            ["accepted 2:m2..3:m3 [m3]"]
        );
    }
    for key in ["", "m0"] {
        assert_eq!(
            Client::request(&node, after(0, key)).await.take(1).await,
            ["accepted 0:m0..1:m1 [m1]"]
        );
    }
}

#[tokio::test]
async fn a_cursor_that_cannot_be_served_is_an_error_that_says_why() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(10..=12, 0));
    node.wait_for("/head/number", 12).await;
    for (request, cause) in [
        (after(11, "other"), "the canonical hash is m11"),
        (after(13, ""), "above the head (block 12)"),
        (after(u64::MAX, "x"), "above the head"),
        (after(4, ""), "blocks 5..9 are not stored"),
    ] {
        let error = Client::request(&node, request).await.message().await.unwrap_err();
        assert_eq!(error.code(), Code::InvalidArgument);
        assert_has(error.message(), &[cause]);
    }
}

#[tokio::test]
async fn hex_hashes_travel_as_bytes() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(
        fire::INIT.to_owned()
            + &fire::line(1, "0x1ab", "0x0", 0, "")
            + &fire::line(2, "0xff00", "0x1ab", 0, ""),
    );
    node.wait_for("/head/number", 2).await;
    let data = Client::request(&node, after(1, [0x01, 0xab])).await.data().await;
    assert_eq!((data.cursor, data.end_cursor), (cursor(1, [0x01, 0xab]), cursor(2, [0xff, 0])));
    assert_eq!(data.data, [""]);
}
