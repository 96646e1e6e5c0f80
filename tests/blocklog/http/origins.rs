//! Which web pages may read.

use super::error;
use crate::harness::{Home, Node, assert_has, fire};

const READS: [&str; 2] =
    ["/v1/stream/chains/default/accepted/headers", "/chain/v1/default/blocks/recent"];

fn serve(home: &Home, flags: &str) -> Node {
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=5, 0));
    home.run("backfill in");
    home.serve(flags)
}

async fn get(node: &Node, path: &str, origin: &str) -> reqwest::Response {
    let request = node.http.get(format!("{}{path}", node.url)).header("origin", origin);
    request.header("host", "node.example:4437").send().await.unwrap()
}

#[tokio::test]
async fn any_origin_may_read_by_default() {
    let home = Home::new();
    let node = serve(&home, "--allow-host node.example");
    for path in READS {
        let response = get(&node, path, "https://other.example").await;
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["access-control-allow-origin"], "*");
    }
}

#[tokio::test]
async fn reading_can_be_restricted_to_listed_origins() {
    let home = Home::new();
    let flags = "--allow-host node.example --allow-read-origin https://reader.example \
                 --allow-origin https://writer.example";
    let node = serve(&home, flags);
    let allowed = [
        "https://reader.example",
        "https://writer.example",
        "http://localhost:5173",
        "http://node.example:4437",
    ];
    for path in READS {
        for origin in allowed {
            let response = get(&node, path, origin).await;
            assert_eq!(response.status(), 200);
            assert_eq!(response.headers()["access-control-allow-origin"], origin);
            assert!(response.headers().get_all("vary").iter().any(|value| value == "origin"));
        }
        // A cache must not be able to hand this answer to a page.
        let response = node.get(path).await;
        assert_eq!(response.status(), 200);
        assert!(!response.headers().contains_key("access-control-allow-origin"));
        assert_eq!(response.headers()["cross-origin-resource-policy"], "same-origin");
    }
    for path in READS.into_iter().chain(["/status", "/chain/v1/stream", "/chain/v1/stream/sse"]) {
        for origin in ["https://other.example", "http://node.example:81", "null"] {
            assert_has(error(get(&node, path, origin).await, 403).await, &["--allow-read-origin"]);
        }
    }
}

#[test]
fn all_origins_cannot_write_while_only_some_may_read() {
    let error = Home::new().fail("serve --allow-read-origin https://a.example --allow-origin *");
    assert_has(error, &["--allow-origin *", "--allow-read-origin"]);
}
