//! Who may do what, on both ports.

use prost::Message;
use reqwest::{Method, StatusCode};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::{
    Code,
    transport::{Certificate, Channel, ClientTlsConfig},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use super::error;
use crate::{
    harness::{
        Home, Node, assert_has,
        evm::firehose::{Request, stream_client::StreamClient},
        fire, http_client, schema,
    },
    streams::{Stream, header},
    views::socket::Socket,
};

/// A node with a few blocks, and a read key and a write key.
fn guarded(home: &Home, flags: &str) -> (Node, [String; 2]) {
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=5, 0));
    home.run("backfill --final in");
    let read = home.run("key create reader");
    let node = home.serve(&format!("--auth {flags}"));
    (node, [read, home.run("key create writer --scope write")].map(|key| key.trim().to_owned()))
}

async fn send(node: &Node, method: &Method, path: &str, key: Option<&str>) -> reqwest::Response {
    let request = node.http.request(method.clone(), format!("{}{path}", node.url));
    key.into_iter()
        .fold(request, |request, key| request.header("x-api-key", key))
        .send()
        .await
        .unwrap()
}

/// Every RPC in the descriptors that the node was built from, and reflection's.
pub(super) fn rpcs() -> Vec<String> {
    let descriptors = &include_bytes!(concat!(env!("OUT_DIR"), "/services.bin"))[..];
    let mut paths = ["v1", "v1alpha"]
        .map(|v| format!("/grpc.reflection.{v}.ServerReflection/ServerReflectionInfo"))
        .to_vec();
    for file in prost_types::FileDescriptorSet::decode(descriptors).unwrap().file {
        for service in &file.service {
            let path = |it: &prost_types::MethodDescriptorProto| {
                format!("/{}.{}/{}", file.package(), service.name(), it.name())
            };
            paths.extend(service.method.iter().map(path));
        }
    }
    paths
}

pub(super) async fn grpc_status(node: &Node, path: &str, key: Option<&str>) -> String {
    let http = http_client().http2_prior_knowledge().build().unwrap();
    let request = http
        .post(format!("http://{}{path}", node.grpc[0]))
        .header("content-type", "application/grpc");
    let request = key.into_iter().fold(request, |request, key| request.bearer_auth(key));
    header(&request.body(vec![0; 5]).send().await.unwrap(), "grpc-status").to_owned()
}

/// These are about the whole node, or about nothing.
pub(super) const NODE_ROUTES: [&str; 4] = ["/status", "/metrics", "/unknown", "/control/keys"];

/// Every route of the chain API but signing in, and the chain's streams.
pub(super) fn chain_routes(chain: &str) -> Vec<String> {
    let document = schema::openapi();
    let documented =
        document["paths"].as_object().unwrap().keys().filter(|path| !path.contains("/auth/"));
    let streams = [
        "accepted/headers",
        "accepted/logs",
        "finalized/headers",
        "finalized/logs",
        "finalized/blocks",
    ];
    documented
        .map(|it| it.replace("{chain}", chain).replace("{address}", &"11".repeat(20)))
        .chain(streams.map(|stream| format!("/v1/stream/chains/{chain}/{stream}")))
        .collect()
}

#[tokio::test]
async fn every_route_and_rpc_is_guarded() {
    let home = Home::new();
    let (node, [read, write]) = guarded(&home, "--rate-anonymous 0 --log-level debug");
    let mut reads = chain_routes("default");
    reads.extend(
        NODE_ROUTES.iter().chain(&["/streams", "/v1/stream/notes"]).map(|it| it.to_string()),
    );
    let mut writes = [Method::PUT, Method::POST, Method::DELETE].map(|it| (it, "notes")).to_vec();
    writes
        .extend([Method::PUT, Method::GET, Method::DELETE].map(|it| (it, "__ds/subscriptions/s")));
    writes.extend([
        (Method::GET, "%5F_ds/subscriptions/s"),
        (Method::POST, "__ds/subscriptions/s/claim"),
        (Method::POST, "__ds/subscriptions/s/streams"),
        (Method::DELETE, "__ds/subscriptions/s/streams/ack"),
    ]);
    let writes = writes.into_iter().flat_map(|(method, path)| {
        ["stream", "streams"].map(|root| (method.clone(), format!("/v1/{root}/{path}"), true))
    });
    let reads = reads
        .iter()
        .flat_map(|path| [Method::GET, Method::HEAD].map(|it| (it, path.clone(), false)));

    let is_refused = |status| [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN].contains(&status);
    for (method, path, is_write) in reads.chain(writes) {
        for key in [None, Some("blocklog_read_wrong"), Some("")] {
            assert_eq!(send(&node, &method, &path, key).await.status(), 401, "{method} {path}");
        }
        let status = send(&node, &method, &path, Some(&read)).await.status();
        assert_eq!(is_refused(status), is_write, "{method} {path}");
        let response = send(&node, &method, &path, Some(&write)).await;
        let control = header(&response, "cache-control");
        assert!(!is_refused(response.status()), "{method} {path}");
        assert!(
            !control.contains("public")
                && (control.contains("private") || control.contains("no-store")),
            "{path}"
        );
    }
    assert_eq!(send(&node, &Method::POST, "/control/keys", Some(&write)).await.status(), 404);
    for path in ["/", "/console/main.js", "/healthz", "/readyz", "/v1/stream/__ds/jwks.json"] {
        assert_eq!(node.get(path).await.status(), 200);
    }

    for path in ["/chain/v1/default/scope", "/chain/v1/auth/siwe", "/v1/stream/notes"] {
        let preflight = send(&node, &Method::OPTIONS, path, None).await;
        assert_eq!(preflight.status(), 204);
        assert_has(header(&preflight, "access-control-allow-headers"), &["authorization"]);
    }

    assert_eq!(rpcs().len(), 10);
    for path in rpcs() {
        assert_eq!(grpc_status(&node, &path, None).await, "16", "{path}");
        assert!(
            !["16", "12"].contains(&grpc_status(&node, &path, Some(&read)).await.as_str()),
            "{path}"
        );
    }
    assert_eq!(grpc_status(&node, "/grpc.health.v1.Health/Check", None).await, "");
    assert!(!node.log().contains(&read) && !node.log().contains(&write));
    assert_has(home.run("status"), &["m5"]);
    assert_has(home.fail(&format!("status --url {}", node.url)), &["needs an API key"]);
    home.run(&format!("status --url {} --token {read}", node.url));
}

#[tokio::test]
async fn a_workers_own_token_acknowledges_and_nothing_else_does() {
    let home = Home::new();
    let (node, [_, write]) = guarded(&home, "");
    let call = async |method, path: &str, token: &str, body: serde_json::Value| {
        let request = node.http.request(method, format!("{}/v1/stream/{path}", node.url));
        request.bearer_auth(token).json(&body).send().await.unwrap()
    };
    let config =
        serde_json::json!({"type": "pull-wake", "pattern": "jobs", "wake_stream": "wakes"});
    call(Method::PUT, "wakes", &write, serde_json::json!([])).await;
    call(Method::PUT, "__ds/subscriptions/s", &write, config).await;
    call(Method::PUT, "jobs", &write, serde_json::json!([1])).await;
    let claim = crate::harness::eventually(async || {
        let response = call(
            Method::POST,
            "__ds/subscriptions/s/claim",
            &write,
            serde_json::json!({"worker": "w"}),
        )
        .await;
        let claim: serde_json::Value = response.json().await.unwrap();
        if claim["token"].is_string() { Ok(claim) } else { Err(claim.to_string()) }
    })
    .await;
    let token = claim["token"].as_str().unwrap();
    for action in ["callback", "ack", "release"] {
        let path = format!("__ds/subscriptions/s/{action}");
        assert_eq!(call(Method::POST, &path, "1.wrong", claim.clone()).await.status(), 401);
    }
    assert_eq!(call(Method::POST, "jobs", token, serde_json::json!(2)).await.status(), 401);
    assert_eq!(
        call(Method::POST, "__ds/subscriptions/s/ack", token, claim.clone()).await.status(),
        200
    );
}

#[tokio::test]
async fn a_revoked_key_stops_working_at_once_and_for_good() {
    let home = Home::new();
    let (node, [read, write]) = guarded(&home, "");
    let mut request = tonic::Request::new(Request { start_block_num: 6, ..Default::default() });
    request.metadata_mut().insert("x-api-key", read.parse().unwrap());
    let mut client = StreamClient::new(crate::dna::channel(&node.grpc[0]).await);
    let mut blocks = client.blocks(request).await.unwrap().into_inner();
    let mut socket = Socket::try_connect(&node, &format!("?token={read}")).await.unwrap();
    let events =
        node.get(&format!("/chain/v1/stream/sse?topics=chain.*.blocks&token={read}")).await;
    assert_eq!(events.status(), 200);

    let listed = home.run("key list");
    assert_has(&listed, &["read ", "reader", "write", "writer"]);
    assert_has(home.fail("key revoke 123"), &["no key with the id"]);
    home.run(&format!("key revoke {}", &listed[..8]));
    assert_eq!(blocks.message().await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(socket.closed().await, "the key was revoked");
    events.text().await.unwrap();
    assert_has(
        error(send(&node, &Method::GET, "/status", Some(&read)).await, 401).await,
        &["revoked"],
    );

    node.kill();
    let secret = write.rsplit('_').next().unwrap().as_bytes();
    for file in std::fs::read_dir(home.path("blocklog-data/db")).unwrap() {
        assert!(
            memchr::memmem::find(&std::fs::read(file.unwrap().path()).unwrap(), secret).is_none()
        );
    }
    let node = home.serve("--auth");
    for (key, status) in [(&read, 401), (&write, 200)] {
        assert_eq!(send(&node, &Method::GET, "/status", Some(key)).await.status(), status);
    }
}

#[tokio::test]
async fn each_tier_has_its_own_allowance_and_a_user_five_websockets() {
    let home = Home::new();
    let (node, [read, write]) =
        guarded(&home, "--anonymous-reads --rate-anonymous 2 --rate-read-key 3 --rate-user 4");
    let path = "/v1/stream/chains/default/finalized/headers";
    for (key, allowed) in [(None, 2), (Some(&read[..]), 3), (Some(&write[..]), 4)] {
        for _ in 0..allowed {
            let response = send(&node, &Method::GET, path, key).await;
            assert_eq!(header(&response, "cache-control").contains("public"), key.is_none());
        }
        let response = send(&node, &Method::GET, path, key).await;
        assert!((1..=31).contains(&header(&response, "retry-after").parse().unwrap()));
        assert_has(error(response, 429).await, &[&format!("{allowed} requests a minute")]);
        assert_eq!(grpc_status(&node, &rpcs()[2], key).await, "8");
    }
    node.kill();

    let node = home.serve("--auth --anonymous-reads");
    assert_eq!(send(&node, &Method::PUT, "/v1/stream/notes", None).await.status(), 401);
    let connect = async |key: &str| Socket::try_connect(&node, &format!("?token={key}")).await;
    let mut sockets =
        futures_util::future::try_join_all([&read; 5].map(|key| connect(key))).await.unwrap();
    assert_eq!(connect(&read).await.err(), Some(429));
    assert!(connect(&write).await.is_ok());
    sockets.pop();
    crate::harness::eventually(async || connect(&read).await.map_err(|status| status.to_string()))
        .await;
}

#[tokio::test]
async fn a_writer_over_its_rate_is_slowed_and_is_refused_only_if_it_would_wait_too_long() {
    let home = Home::new();
    let (node, [_, key]) = guarded(&home, "--rate-user 600");
    let stream = Stream::at(&node, "s", Stream::TEXT);
    stream.request(Method::PUT).bearer_auth(&key).send().await.unwrap();
    while send(&node, &Method::GET, "/streams", Some(&key)).await.status() != 429 {}
    for seq in 0..10 {
        let request = stream.produce("p", 0, seq, "x").bearer_auth(&key);
        assert_eq!(request.send().await.unwrap().status(), 200);
    }
    node.kill();

    let node = home.serve("--auth --rate-user 1");
    let append = || Stream::at(&node, "s", Stream::TEXT).request(Method::POST).bearer_auth(&key);
    assert_eq!(append().body("y").send().await.unwrap().status(), 204);
    assert_has(error(append().body("z").send().await.unwrap(), 429).await, &["1 requests"]);
}

#[tokio::test]
async fn a_forwarded_address_counts_only_behind_a_trusted_proxy() {
    for (flag, expected) in [("", [200, 429, 429]), ("--trusted-proxy 127.0.0.1", [200, 200, 429])]
    {
        let home = Home::new();
        let node = home.serve(&format!("--auth --anonymous-reads --rate-anonymous 1 {flag}"));
        for (claimed, status) in
            ["192.0.2.1", "192.0.2.2", "192.0.2.9, 192.0.2.1"].into_iter().zip(expected)
        {
            let request =
                node.http.get(format!("{}/status", node.url)).header("x-forwarded-for", claimed);
            assert_eq!(request.send().await.unwrap().status(), status);
        }
    }
}

#[tokio::test]
async fn without_auth_there_is_no_rate_limit_and_a_foreign_host_is_refused() {
    let home = Home::new();
    let node = home.serve("--allow-host node.example --public-url https://streams.example");
    for (host, status) in
        [("other.example", 403), ("node.example:80", 200), ("streams.example", 200)]
    {
        for path in ["/status", "/v1/stream/__ds/jwks.json"].repeat(10) {
            let request = node.http.get(format!("{}{path}", node.url)).header("host", host);
            assert_eq!(request.send().await.unwrap().status(), status);
        }
    }
    assert_has(error(node.get("/chain/v1/auth/challenge").await, 404).await, &["without --auth"]);
    assert_has(home.fail(&format!("serve --operator {}", "11".repeat(20))), &["without --auth"]);
}

#[tokio::test]
async fn both_ports_speak_tls() {
    let home = Home::new();
    home.certify();
    assert_has(home.fail("serve --tls-cert key.pem --tls-key key.pem"), &["key.pem"]);
    let (node, [read, write]) = guarded(&home, "--tls-cert cert.pem --tls-key key.pem");
    let pem = home.read("cert.pem");
    let trusted = [reqwest::Certificate::from_pem(pem.as_bytes()).unwrap()];
    let https = reqwest::Client::builder().no_proxy().tls_certs_only(trusted).build().unwrap();
    let created =
        https.put(format!("{}/v1/stream/notes", node.url)).bearer_auth(write).send().await.unwrap();
    assert_eq!((created.status().as_u16(), created.version()), (201, reqwest::Version::HTTP_2));
    assert!(header(&created, "location").starts_with("https://"));
    assert!(node.http.get(node.url.replace("https", "http")).send().await.is_err());

    let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem));
    let channel =
        Channel::from_shared(format!("https://{}", node.grpc[0])).unwrap().tls_config(tls).unwrap();
    let mut request = tonic::Request::new(Request::default());
    request.metadata_mut().insert("x-api-key", read.parse().unwrap());
    let mut blocks =
        StreamClient::new(channel.connect().await.unwrap()).blocks(request).await.unwrap();
    assert_eq!(blocks.get_mut().message().await.unwrap().unwrap().metadata.unwrap().num, 1);
    assert_has(home.run("status"), &["m5"]);
}

#[tokio::test]
async fn a_worker_without_a_genuine_token_is_refused_before_its_body_and_is_rate_limited() {
    let home = Home::new();
    let (node, [_, write]) = guarded(&home, "--rate-anonymous 3");
    let path = "/v1/stream/__ds/subscriptions/sub";
    let config = serde_json::json!({"type": "pull-wake", "pattern": "s", "wake_stream": "wakes"});
    let create = node.http.put(format!("{}{path}", node.url)).bearer_auth(write).json(&config);
    assert_eq!(create.send().await.unwrap().status(), 201);

    let mut statuses = Vec::new();
    for action in ["ack", "callback", "release", "ack"] {
        // The body never comes.
        let head =
            format!("POST {path}/{action} HTTP/1.1\r\nhost: x\r\ncontent-length: 999999\r\n\r\n");
        let mut socket = TcpStream::connect(node.address()).await.unwrap();
        socket.write_all(head.as_bytes()).await.unwrap();
        let mut start = [0; 12];
        socket.read_exact(&mut start).await.unwrap();
        statuses.push(String::from_utf8_lossy(&start[9..]).into_owned());
    }
    assert_eq!(statuses, ["401", "401", "401", "429"]);
}

#[tokio::test]
async fn a_health_check_cannot_be_large() {
    let home = Home::new();
    let (node, _) = guarded(&home, "");
    let mut health = HealthClient::new(crate::dna::channel(&node.grpc[0]).await);
    let refusal = health.check(HealthCheckRequest { service: "x".repeat(5000) }).await.unwrap_err();
    assert_eq!(refusal.code(), Code::OutOfRange);
}
