//! Opening a stream near its tail.

use super::{Stream, header};
use crate::{
    harness::{Home, assert_has},
    http::error,
};

/// The body of a read, and how many bytes it says that it left out.
async fn last(stream: &Stream, bytes: u64) -> (String, u64) {
    let response = stream.get(&format!("last_bytes={bytes}")).await.error_for_status().unwrap();
    assert!(!header(&response, "cache-control").contains("max-age"));
    let skipped = header(&response, "blocklog-skipped-bytes").parse().unwrap();
    (response.text().await.unwrap(), skipped)
}

#[tokio::test]
async fn a_read_of_the_last_bytes_starts_at_a_whole_message_or_character() {
    let home = Home::new();
    let node = home.serve("");
    // Each message is stored with one more byte.
    let json = Stream::create(&node, "json", Stream::JSON).await;
    json.append("[111,222]").await;
    let tail = json.append("333").await;
    for (bytes, body, skipped) in [
        (0, "[]", 12),
        (3, "[]", 12),
        (4, "[333]", 8),
        (7, "[333]", 8),
        (8, "[222,333]", 4),
        (99, "[111,222,333]", 0),
    ] {
        assert_eq!(last(&json, bytes).await, (body.to_owned(), skipped), "{bytes}");
    }
    // It only says where `-1` is, so it can stay in the URL as the offset moves on.
    assert_eq!(json.get(&format!("last_bytes=8&offset={tail}")).await.text().await.unwrap(), "[]");
    assert_eq!(json.events("offset=-1&last_bytes=5").await.data().await, "[333]");

    let text = Stream::create(&node, "text", Stream::TEXT).await;
    text.append("a€b").await;
    assert_eq!(last(&text, 3).await, ("b".to_owned(), 4));
    assert_eq!(last(&text, 4).await, ("€b".to_owned(), 1));
    let binary = Stream::create(&node, "binary", "application/octet-stream").await;
    binary.append("abcdef").await;
    assert_eq!(last(&binary, 2).await, ("ef".to_owned(), 4));

    let large = Stream::create(&node, "large", Stream::JSON).await;
    large.append(format!(r#"["{}",7]"#, "x".repeat(900_000))).await;
    assert_eq!(last(&large, 800_000).await, ("[7]".to_owned(), 900_003));
}

#[tokio::test]
async fn last_bytes_has_a_limit_and_is_not_for_chains() {
    let home = Home::new();
    let node = home.serve("--stdin");
    let stream = Stream::create(&node, "notes", Stream::TEXT).await;
    assert_has(error(stream.get("last_bytes=16777217").await, 400).await, &["0 to 16777216"]);
    assert_has(error(stream.get("last_bytes=1&from_block=1").await, 400).await, &["not both"]);
    for name in ["accepted", "finalized"] {
        let path = format!("/v1/stream/chains/default/{name}/headers?last_bytes=9");
        assert_has(error(node.get(&path).await, 400).await, &["last_bytes", "from_block"]);
    }
}
