//! Keys that are limited to prefixes, chains and operations, and the URLs that they sign.

use reqwest::{Method, RequestBuilder, Response};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    access::{NODE_ROUTES, chain_routes, grpc_status, rpcs},
    error,
};
use crate::{
    harness::{Home, Node, assert_has, fire},
    views::socket::Socket,
};

const METHODS: [Method; 5] = [Method::GET, Method::HEAD, Method::PUT, Method::POST, Method::DELETE];
/// Streams that exist, and lie just outside `t/a/`.
const OTHERS: [&str; 5] = ["t/a", "t/a-b", "t/ab/s", "t/b/s", "wakes"];
const SECRET: &str = "not for the tenant";

struct Site {
    home: Home,
    node: Node,
    admin: String,
}

impl Site {
    async fn start() -> Self {
        let home = Home::new();
        home.write("in", fire::INIT.to_owned() + &fire::main(1..=5, 0));
        home.run("backfill --final in");
        home.run("backfill --final --chain hidden --chain-id 77 in");
        let admin = home.run("key create --scope write").trim().to_owned();
        let node = home.serve("--auth --rate-anonymous 0 --rate-read-key 0 --rate-user 0");
        let site = Self { home, node, admin };
        for (path, text) in OTHERS.map(|it| (it, SECRET)).into_iter().chain([("t/a/s", "own")]) {
            let request = site.stream(Method::PUT, path, &site.admin).body(text);
            assert_eq!(status(request).await, 201);
        }
        site
    }

    fn key(&self, flags: &str) -> String {
        self.home.run(&format!("key create {flags}")).trim().to_owned()
    }

    fn request(&self, method: Method, path: &str, key: &str) -> RequestBuilder {
        let request = self.node.http.request(method, format!("{}{path}", self.node.url));
        request.bearer_auth(key).header("content-type", "text/plain")
    }

    fn stream(&self, method: Method, path: &str, key: &str) -> RequestBuilder {
        self.request(method, &format!("/v1/stream/{path}"), key)
    }

    fn control(&self, method: Method, path: &str, key: &str, body: Value) -> RequestBuilder {
        self.stream(method, &format!("__ds/{path}"), key).body(body.to_string())
    }

    async fn sign(&self, key: &str, wish: Value) -> Response {
        self.control(Method::POST, "signed-urls", key, wish).send().await.unwrap()
    }

    async fn signed_url(&self, key: &str, wish: Value) -> String {
        let answer: Value =
            self.sign(key, wish).await.error_for_status().unwrap().json().await.unwrap();
        answer["url"].as_str().unwrap().to_owned()
    }

    /// Sends a target as it is, since a URL library would tidy it.
    async fn raw(&self, method: &Method, target: &str, key: &str) -> String {
        let mut socket = tokio::net::TcpStream::connect(self.node.address()).await.unwrap();
        let head = format!(
            "{method} {target} HTTP/1.0\r\nx-api-key: {key}\r\ncontent-type: text/plain\r\n"
        );
        socket.write_all(format!("{head}content-length: 1\r\n\r\nx").as_bytes()).await.unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).await.unwrap();
        answer
    }

    /// Tries every route, and every way to write a path, on what lies outside `t/a/`.
    async fn walk_outside(&self, key: &str) {
        let mut routes =
            [chain_routes("default"), chain_routes("77"), chain_routes("none")].concat();
        routes.retain(|path| !path.ends_with(".json") && !path.starts_with("/chain/v1/stream"));
        routes.extend(NODE_ROUTES.map(String::from));
        routes.extend(
            ["*", "chain.*.blocks", "chain.77.blocks"]
                .map(|it| format!("/chain/v1/stream/sse?topics={it}")),
        );
        for path in routes {
            let response = self.request(Method::GET, &path, key).send().await.unwrap();
            assert!([401, 403].contains(&response.status().as_u16()), "{path}: {response:?}");
            assert!(!response.text().await.unwrap().contains("hidden"), "{path}");
        }
        for path in ["/rpc", "/rpc/default", "/rpc/77"] {
            let call =
                self.request(Method::POST, path, key).body(r#"{"id": 1, "method": "eth_chainId"}"#);
            assert!([401, 403].contains(&status(call).await), "{path}");
        }
        match Socket::try_connect(&self.node, &format!("?token={key}")).await {
            Err(status) => assert_eq!(status, 401),
            Ok(mut socket) => {
                for topic in ["*", "chain.77.blocks"] {
                    socket.send(json!({"action": "subscribe", "topics": [topic]})).await;
                    assert_eq!(socket.next().await["error"]["code"], "FORBIDDEN", "{topic}");
                }
            }
        }
        for path in rpcs().iter().filter(|path| !path.contains("reflection")) {
            assert!(
                ["7", "16"].contains(&&*grpc_status(&self.node, path, Some(key)).await),
                "{path}"
            );
        }

        let tricks = [
            "t/a/../b/s",
            "t/a/%2e%2e/b/s",
            "t/a%2F..%2Fb/s",
            "t/a/s/../../b/s",
            "t/a//../b/s",
            "/t/b/s",
            "t/a/",
            "t%2Fb%2Fs",
            "T/A/s",
            "t/a%00/s",
            "t/a\\..\\b/s",
            "t/b/s?t/a/s",
            "t/b/s;/t/a/s",
            "t/b/missing",
            "%63hains/hidden/finalized/headers",
            "%5F_ds/subscriptions/admins",
        ];
        for (root, method) in
            ["stream", "streams"].into_iter().flat_map(|it| METHODS.map(|m| (it, m)))
        {
            for path in OTHERS.iter().chain(&tricks) {
                let answer = self.raw(&method, &format!("/v1/{root}/{path}"), key).await;
                assert!(
                    ["400", "401", "403", "405"].contains(&&answer[9..12]),
                    "{method} {path}: {answer}"
                );
            }
        }
        for source in OTHERS.iter().chain(&tricks[..6]) {
            let fork = self.stream(Method::PUT, "t/a/s", key);
            let status =
                status(fork.header("stream-forked-from", format!("/v1/streams/{source}"))).await;
            assert!([400, 403].contains(&status), "{source}: {status}");
        }
        for path in OTHERS {
            let read = self.stream(Method::GET, path, &self.admin).send().await.unwrap();
            assert_eq!(read.text().await.unwrap(), SECRET);
        }
    }

    async fn subscribe(&self, id: &str, key: &str, more: Value) -> u16 {
        let mut config =
            json!({"type": "pull-wake", "pattern": "t/a/**", "wake_stream": "t/a/wakes"});
        config.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        status(self.control(Method::PUT, &format!("subscriptions/{id}"), key, config)).await
    }
}

async fn status(request: RequestBuilder) -> u16 {
    request.send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_prefix_key_and_a_signed_url_reach_nothing_outside_them() {
    let site = Site::start().await;
    assert_eq!(site.subscribe("admins", &site.admin, json!({})).await, 201);
    let key = site.key("--scope write --allow-prefix t/a/");
    site.walk_outside(&key).await;
    assert_eq!(status(site.stream(Method::POST, "t/a/s", &key).body("!")).await, 204);
    let fork =
        site.stream(Method::PUT, "t/a/fork", &key).header("stream-forked-from", "/v1/stream/t/a/s");
    assert_eq!(status(fork).await, 201);

    // Its key reaches everything, so only the URL's own limits are at work.
    let operations = ["read", "append", "create", "delete"];
    let url =
        site.signed_url(&site.admin, json!({"path": "t/a/s", "operations": operations})).await;
    assert_eq!(site.node.http.get(&url).send().await.unwrap().text().await.unwrap(), "own!");
    let token = url.split_once("?token=").unwrap().1;
    site.walk_outside(token).await;
    for path in [
        "/v1/stream/t/a/fork",
        "/v1/stream/t/a/s/x",
        "/streams",
        "/status",
        "/chain/v1/stream/sse",
        "/rpc",
    ] {
        let status = site.node.get(&format!("{path}?token={token}")).await.status();
        assert!(status == 401 || status == 403, "{path}: {status}");
    }
    assert_eq!(site.subscribe("new", token, json!({})).await, 401);
    assert_eq!(site.sign(token, json!({"path": "t/a/s"})).await.status(), 401);
    assert_eq!(site.node.get(&format!("/v1/stream/t/a/s?token={key}")).await.status(), 401);
    for other in [token.replace("signed_", ""), token.replace(".ey", ".fy")] {
        assert_eq!(status(site.stream(Method::GET, "t/a/s", &other)).await, 401);
    }
}

#[tokio::test]
async fn a_prefix_keys_subscriptions_and_listings_stay_within_it_across_a_restart() {
    let mut site = Site::start().await;
    let [key, other] =
        ["t/a/", "t/b,t/a-b"].map(|it| site.key(&format!("--scope write --allow-prefix {it}")));
    for pattern in ["**", "t/**", "t/*/s", "t/ab/*", "*/a/s"] {
        assert_eq!(
            site.subscribe("own", &key, json!({"pattern": pattern})).await,
            403,
            "{pattern}"
        );
    }
    assert_eq!(site.subscribe("own", &key, json!({"streams": ["t/b/s"]})).await, 403);
    assert_eq!(site.subscribe("own", &key, json!({"wake_stream": "wakes"})).await, 403);
    assert_eq!(site.subscribe("own", &key, json!({})).await, 201);
    assert_eq!(site.subscribe("admins", &site.admin, json!({})).await, 201);
    site.node.terminate().await;
    site.node = site.home.serve("--auth");

    let body = json!({"streams": ["t/b/s"], "worker": "w"});
    assert_eq!(
        status(site.control(Method::POST, "subscriptions/own/streams", &key, body.clone())).await,
        403
    );
    for (id, key) in [("own", &other), ("admins", &key)] {
        assert_eq!(site.subscribe(id, key, json!({})).await, 403);
        for (method, action) in [
            (Method::GET, ""),
            (Method::DELETE, ""),
            (Method::POST, "/claim"),
            (Method::POST, "/streams"),
            (Method::DELETE, "/streams/t/a/s"),
        ] {
            let request =
                site.control(method, &format!("subscriptions/{id}{action}"), key, body.clone());
            assert_eq!(status(request).await, 403, "{id}{action}");
        }
    }
    // The pattern also matches `t/a` itself, which the prefix does not cover.
    let shown = site.stream(Method::GET, "__ds/subscriptions/own", &key).send().await.unwrap();
    let links = shown.json::<Value>().await.unwrap()["streams"].take();
    assert_eq!(Vec::from_iter(links.as_array().unwrap().iter().map(|it| &it["path"])), ["t/a/s"]);

    let list = async |key: &str, prefix: &str| {
        let (mut paths, mut after) = (Vec::new(), String::new());
        loop {
            let route = format!("/streams?limit=1&prefix={prefix}&after={after}");
            let page: Value =
                site.request(Method::GET, &route, key).send().await.unwrap().json().await.unwrap();
            let Some(next) = page["next"].as_str() else { return paths.join(" ") };
            assert_eq!(page["streams"][0]["path"], next);
            after = next.to_owned();
            paths.push(after.clone());
        }
    };
    assert_eq!(list(&site.admin, "t/a").await, "t/a t/a-b t/a/s t/ab/s");
    assert_eq!(
        [list(&key, "").await, list(&key, "t/a").await, list(&key, "t/b").await],
        ["t/a/s", "t/a/s", ""]
    );
    assert_eq!(list(&other, "t").await, "t/a-b t/b/s");
}

#[tokio::test]
async fn a_key_does_only_its_operations_and_signs_only_those() {
    let site = Site::start().await;
    let needed = ["read", "read", "create", "append", "delete"];
    for allowed in ["read", "create", "append", "delete"] {
        let key = site.key(&format!("--allow-operation {allowed}"));
        for (method, needed) in METHODS.into_iter().zip(needed) {
            let status = status(site.stream(method, "t/a/s", &key).body("x")).await;
            assert_eq!(status == 403, needed != allowed, "{allowed} {needed}: {status}");
            let signed = site.sign(&key, json!({"path": "t/a/s", "operations": [needed]})).await;
            assert_eq!(signed.status() == 403, needed != allowed);
        }
        for path in ["/status", "/streams", "/v1/stream/chains/default/accepted/headers"] {
            assert_eq!(
                status(site.request(Method::GET, path, &key)).await == 200,
                allowed == "read"
            );
        }
    }
    let url = site.signed_url(&site.admin, json!({"path": "t/b/s"})).await;
    assert_eq!(status(site.node.http.delete(url)).await, 403);
    assert_eq!(
        site.sign(&site.key(""), json!({"path": "a", "operations": ["append"]})).await.status(),
        403
    );
    for wish in [
        json!({"path": "a", "operations": []}),
        json!({"path": "a", "ttl_seconds": 86_401}),
        json!({"path": "a/../b"}),
    ] {
        error(site.sign(&site.admin, wish).await, 400).await;
    }
    assert_has(
        site.home.fail("key create --scope read --allow-operation append"),
        &["--scope read"],
    );
}

#[tokio::test]
async fn a_chain_key_reads_its_chain_on_every_frontend_and_nothing_else() {
    let site = Site::start().await;
    let key = site.key("--allow-chain hidden");
    for (chain, is_refused) in [("hidden", false), ("77", false), ("default", true)] {
        for path in chain_routes(chain).iter().filter(|path| path.contains(&format!("/{chain}/"))) {
            assert_eq!(
                status(site.request(Method::GET, path, &key)).await == 403,
                is_refused,
                "{path}"
            );
        }
        let call = site.request(Method::POST, &format!("/rpc/{chain}"), &key);
        assert_eq!(status(call).await == 403, is_refused);
        let signed =
            site.sign(&key, json!({"path": format!("chains/{chain}/finalized/headers")})).await;
        assert_eq!(signed.status() == 403, is_refused);
    }
    for path in rpcs() {
        assert!(
            !["7", "16"].contains(&&*grpc_status(&site.node, &path, Some(&key)).await),
            "{path}"
        );
    }
    for path in ["/streams", "/status", "/v1/stream/t/a/s"] {
        assert_eq!(status(site.request(Method::GET, path, &key)).await, 403);
    }
    let url = site.signed_url(&key, json!({"path": "chains/hidden/finalized/headers"})).await;
    assert_eq!(status(site.node.http.get(&url)).await, 200);
    assert_eq!(status(site.node.http.get(url.replace("/headers", "/blocks"))).await, 403);
}

#[tokio::test]
async fn a_wildcard_topic_brings_a_chain_key_the_events_of_its_own_chain() {
    let home = Home::new();
    home.write(
        "c.toml",
        "[[chains]]\nname = 'own'\ndemo = true\n[[chains]]\nname = 'other'\ndemo = true",
    );
    let key = home.run("key create --allow-chain own");
    let node = home.serve("--auth --config c.toml");
    let mut response =
        node.get(&format!("/chain/v1/stream/sse?topics=*&token={}", key.trim())).await;
    let mut text = String::new();
    while text.matches("event: BlockIngested").count() < 4 {
        text += &String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap());
    }
    assert!(text.contains(r#""own""#) && !text.contains(r#""other""#), "{text}");
}

#[tokio::test]
async fn what_is_open_ends_when_its_key_or_its_url_expires_or_is_revoked() {
    let site = Site::start().await;
    let revoked = site.key("");
    let wish = |seconds: u64| json!({"path": "t/a/s", "ttl_seconds": seconds});
    let follow = async |url: String| {
        let response =
            site.node.http.get(format!("{url}&offset=-1&live=sse")).send().await.unwrap();
        (url, response.error_for_status().unwrap())
    };
    let expiring = site.key("--expires-in 12s");
    let open = [
        (follow(site.signed_url(&expiring, wish(3600)).await).await, "expired"),
        (follow(site.signed_url(&site.admin, wish(12)).await).await, "expired"),
        (follow(site.signed_url(&revoked, wish(3600)).await).await, "revoked"),
    ];
    site.home.run(&format!("key revoke {revoked}"));
    for ((url, response), cause) in open {
        // The response would last a minute by itself, and would have had at least three heartbeats.
        assert!(response.text().await.unwrap().lines().filter(|line| *line == ":").count() < 3);
        assert_has(error(site.node.http.get(url).send().await.unwrap(), 401).await, &[cause]);
    }
    let read = async || site.stream(Method::GET, "t/a/s", &expiring).send().await.unwrap();
    assert_has(error(read().await, 401).await, &["expired"]);
    assert_has(site.home.run("key list"), &["expired 20"]);
}

#[tokio::test]
async fn a_write_that_is_stored_as_its_key_ends_is_acknowledged() {
    let site = Site::start().await;
    let key = site.key("--scope write");
    let mut socket = tokio::net::TcpStream::connect(site.node.address()).await.unwrap();
    let head = format!(
        "POST /v1/stream/t/a/s HTTP/1.1\r\nx-api-key: {key}\r\ncontent-type: text/plain\r\n"
    );
    socket
        .write_all(format!("{head}expect: 100-continue\r\ncontent-length: 1\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let mut status = [0; 25];
    socket.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 100 Continue\r\n\r\n");
    site.home.run(&format!("key revoke {key}"));
    socket.write_all(b"!").await.unwrap();
    socket.read_exact(&mut status).await.unwrap();
    assert!(status.starts_with(b"HTTP/1.1 204"));
}

#[tokio::test]
async fn signing_more_urls_does_not_raise_a_keys_rate_without_end() {
    let mut site = Site::start().await;
    site.node.terminate().await;
    site.node = site.home.serve("--auth --rate-read-key 1");
    let mut passed = 0;
    for seconds in 600..800 {
        let url =
            site.signed_url(&site.admin, json!({"path": "t/a/s", "ttl_seconds": seconds})).await;
        passed += u32::from(status(site.node.http.get(url)).await == 200);
    }
    assert!((100..200).contains(&passed), "{passed}");
}
