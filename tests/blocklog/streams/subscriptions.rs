//! Webhooks and pull-wake through failures and restarts.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use axum::{Router, http::HeaderMap, response::IntoResponse, routing::post};
use base64_simd::URL_SAFE_NO_PAD;
use reqwest::{Method, Response, StatusCode};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::Stream;
use crate::{
    harness::{Home, Node, PATIENCE, assert_has, eventually},
    http::error,
};

/// A webhook as it arrived. The receiver answers when the test says how.
struct Hook {
    signature: String,
    raw: String,
    body: Value,
    answer: oneshot::Sender<axum::response::Response>,
}

impl Hook {
    fn answer(self, response: impl IntoResponse) -> Value {
        self.answer.send(response.into_response()).unwrap();
        self.body
    }

    fn is_signed_by(&self, keys: &Value) -> bool {
        let field =
            |name| self.signature.split(',').find_map(|part| part.strip_prefix(name)).unwrap();
        let decode = |text: &str| URL_SAFE_NO_PAD.decode_to_vec(text).unwrap();
        let key = UnparsedPublicKey::new(&ED25519, decode(keys["keys"][0]["x"].as_str().unwrap()));
        let message = format!("{}.{}", field("t="), self.raw);
        keys["keys"][0]["kid"] == field("kid=")
            && key.verify(message.as_bytes(), &decode(field("ed25519="))).is_ok()
    }
}

struct Receiver {
    url: String,
    hooks: mpsc::UnboundedReceiver<Hook>,
}

impl Receiver {
    async fn start() -> Self {
        let (sender, hooks) = mpsc::unbounded_channel();
        let receive = async move |headers: HeaderMap, raw: String| {
            let (answer, answered) = oneshot::channel();
            let signature = headers["webhook-signature"].to_str().unwrap().to_owned();
            let _ = sender.send(Hook {
                signature,
                body: serde_json::from_str(&raw).unwrap(),
                raw,
                answer,
            });
            answered.await.unwrap_or_default()
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        tokio::spawn(
            axum::serve(listener, Router::new().route("/hook", post(receive))).into_future(),
        );
        Self { url, hooks }
    }

    async fn next(&mut self) -> Hook {
        tokio::time::timeout(PATIENCE, self.hooks.recv()).await.expect("no webhook came").unwrap()
    }
}

const DONE: &str = r#"{"done": true}"#;

async fn call(node: &Node, method: Method, action: &str, token: &Value, body: Value) -> Response {
    let request =
        Stream::at(node, &format!("__ds/subscriptions/sub{action}"), Stream::JSON).request(method);
    request
        .bearer_auth(token.as_str().unwrap_or("none"))
        .body(body.to_string())
        .send()
        .await
        .unwrap()
}

async fn subscribe(node: &Node, config: Value) -> Response {
    call(node, Method::PUT, "", &Value::Null, config).await
}

async fn wait_for(node: &Node, pointer: &str, value: impl Into<Value>) {
    let value = value.into();
    eventually(async || {
        let found = node.json("/v1/stream/__ds/subscriptions/sub").await;
        (found.pointer(pointer) == Some(&value)).then_some(()).ok_or(found.to_string())
    })
    .await;
}

fn pending(wake: &Value) -> Vec<&str> {
    let streams = wake["streams"].as_array().unwrap().iter().filter(|s| s["has_pending"] == true);
    streams.map(|stream| stream["path"].as_str().unwrap()).collect()
}

fn fence(wake: &Value, acks: Value, done: bool) -> Value {
    json!({"wake_id": wake["wake_id"], "generation": wake["generation"], "acks": acks, "done": done})
}

#[tokio::test]
async fn a_webhook_survives_a_crash_with_its_key_and_its_cursors() {
    let home = Home::new();
    let mut receiver = Receiver::start().await;
    let node = home.serve("");
    let keys = node.json("/v1/stream/__ds/jwks.json").await;
    Stream::create(&node, "e/old", Stream::TEXT).await.append("history is not replayed").await;
    subscribe(
        &node,
        json!({"type": "webhook", "pattern": "e/**", "webhook": {"url": receiver.url}}),
    )
    .await;
    let tail = Stream::create(&node, "e/a/done", Stream::TEXT).await.append("1").await;
    assert_eq!(pending(&receiver.next().await.answer(DONE)), ["e/a/done"]);
    wait_for(&node, "/streams/0/acked_offset", tail).await;

    Stream::create(&node, "e/lost", Stream::TEXT).await.append("2").await;
    let unanswered = receiver.next().await;
    node.kill();
    let _node = home.serve("");
    let again = receiver.next().await;
    assert!(again.is_signed_by(&keys));
    assert_eq!(
        (pending(&again.body), &again.body["wake_id"]),
        (vec!["e/lost"], &unanswered.body["wake_id"])
    );
}

#[tokio::test]
async fn a_redirect_is_not_followed_but_retried_as_a_failure() {
    let home = Home::new();
    let mut receiver = Receiver::start().await;
    let elsewhere = Receiver::start().await;
    let node = home.serve("");
    subscribe(
        &node,
        json!({"type": "webhook", "streams": ["s"], "webhook": {"url": receiver.url}}),
    )
    .await;
    Stream::create(&node, "s", Stream::TEXT).await.append("1").await;
    receiver
        .next()
        .await
        .answer((StatusCode::TEMPORARY_REDIRECT, [("location", elsewhere.url.clone())]));
    wait_for(&node, "/status", "failed").await;

    receiver.next().await.answer(DONE);
    wait_for(&node, "/status", "active").await;
    assert!(elsewhere.hooks.is_empty());
    assert_has(node.log(), &["307"]);
}

#[tokio::test]
async fn an_endless_answer_is_read_only_up_to_its_limit() {
    let home = Home::new();
    let mut receiver = Receiver::start().await;
    let node = home.serve("");
    let hook = json!({"type": "webhook", "streams": ["s"], "webhook": {"url": receiver.url}});
    subscribe(&node, hook).await;
    let tail = Stream::create(&node, "s", Stream::TEXT).await.append("1").await;
    let parts = std::iter::once(DONE.to_owned()).chain(std::iter::repeat(" ".repeat(4096)));
    let endless = futures_util::stream::iter(parts.map(Ok::<_, String>));
    receiver.next().await.answer(axum::body::Body::from_stream(endless));
    wait_for(&node, "/streams/0/acked_offset", tail).await;
}

#[tokio::test]
async fn what_arrives_during_a_wake_or_in_a_recreated_stream_wakes_again() {
    let home = Home::new();
    let mut receiver = Receiver::start().await;
    let node = home.serve("");
    subscribe(&node, json!({"type": "webhook", "pattern": "*", "webhook": {"url": receiver.url}}))
        .await;
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let first = stream.append("a long one").await;
    let hook = receiver.next().await;
    let second = stream.append("2").await;
    hook.answer(DONE);
    let wake = receiver.next().await.answer(DONE);
    assert_eq!(
        (&wake["generation"], &wake["streams"][0]["acked_offset"]),
        (&json!(2), &json!(first))
    );
    wait_for(&node, "/streams/0/acked_offset", second).await;

    stream.delete().await;
    let short = Stream::create(&node, "s", Stream::TEXT).await.append("3").await;
    assert_eq!(receiver.next().await.body["streams"][0]["tail_offset"], short);
}

#[tokio::test]
async fn a_lapsed_lease_is_given_to_the_next_worker_and_the_first_is_fenced() {
    let home = Home::new();
    let node = home.serve("");
    let mut wakes = Stream::create(&node, "wakes", Stream::JSON).await.events("offset=-1").await;
    subscribe(
        &node,
        json!({"type": "pull-wake", "pattern": "*", "wake_stream": "wakes", "lease_ttl_ms": 1000}),
    )
    .await;
    let claim =
        async || call(&node, Method::POST, "/claim", &Value::Null, json!({"worker": "w"})).await;
    assert_has(error(claim().await, 409).await, &["anything new"]);

    Stream::create(&node, "s", Stream::TEXT).await.append("1").await;
    assert_has(wakes.data().await, &[r#""generation":1"#, r#""stream":"s""#]);
    let slow: Value = claim().await.json().await.unwrap();
    assert_has(wakes.data().await, &[r#""generation":2"#]);
    let next: Value = claim().await.json().await.unwrap();
    assert_eq!(pending(&next), ["s"], "its own wake events are no work");
    for (token, wake, status) in
        [(&slow["token"], &slow, 409), (&slow["token"], &next, 409), (&json!("2.AAAA"), &next, 401)]
    {
        error(call(&node, Method::POST, "/ack", token, fence(wake, json!([]), true)).await, status)
            .await;
    }
}

#[tokio::test]
async fn a_claim_and_its_acknowledgements_outlive_a_crash() {
    let home = Home::new();
    let node = home.serve("");
    subscribe(&node, json!({"type": "pull-wake", "streams": ["s"], "wake_stream": "absent", "lease_ttl_ms": 600_000})).await;
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let first = stream.append("1").await;
    let second = stream.append("2").await;
    wait_for(&node, "/status", "failed").await;
    let claim: Value = call(&node, Method::POST, "/claim", &Value::Null, json!({"worker": "w"}))
        .await
        .json()
        .await
        .unwrap();
    let ack = async |node: &Node, offset: &str, done| {
        call(
            node,
            Method::POST,
            "/ack",
            &claim["token"],
            fence(&claim, json!([{"stream": "s", "offset": offset}]), done),
        )
        .await
    };
    assert_eq!(ack(&node, &first, false).await.status(), 200);
    node.kill();

    let node = home.serve("");
    wait_for(&node, "/streams/0/acked_offset", first).await;
    assert_has(
        error(ack(&node, &format!("{}9", &second[..32]), true).await, 400).await,
        &["past its end"],
    );
    assert_eq!(
        ack(&node, &second, true).await.json::<Value>().await.unwrap(),
        json!({"ok": true, "next_wake": false})
    );
    assert_eq!(call(&node, Method::DELETE, "", &Value::Null, Value::Null).await.status(), 204);
    error(ack(&node, &second, true).await, 404).await;
}

#[tokio::test]
async fn a_subscription_that_makes_no_sense_is_refused() {
    let home = Home::new();
    let node = home.serve("--public-url https://streams.example/base/");
    let pull = |more: Value| {
        let mut config = json!({"type": "pull-wake", "wake_stream": "w", "pattern": "a"});
        config.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        config
    };
    for (change, cause) in [
        (json!({"pattern": null}), "a pattern or streams"),
        (json!({"pattern": "a*"}), "stand alone"),
        (json!({"streams": ["chains/default/accepted/headers"]}), "reserved"),
        (json!({"lease_ttl_ms": 999}), "from 1000"),
        (json!({"type": "webhook"}), "missing field `webhook`"),
        (json!({"type": "webhook", "webhook": {"url": "not a URL"}}), "absolute http"),
    ] {
        assert_has(error(subscribe(&node, pull(change)).await, 400).await, &[cause]);
    }
    let receiver = Receiver::start().await;
    let created =
        subscribe(&node, pull(json!({"type": "webhook", "webhook": {"url": receiver.url}}))).await;
    assert_has(
        created.text().await.unwrap(),
        &["https://streams.example/base/v1/stream/__ds/jwks.json"],
    );
    assert_has(error(subscribe(&node, pull(json!({}))).await, 409).await, &["other settings"]);
}

#[tokio::test]
async fn callbacks_follow_the_node_when_it_moves() {
    let home = Home::new();
    let receiver = Receiver::start().await;
    let config = json!({"type": "webhook", "pattern": "*", "webhook": {"url": receiver.url}});
    subscribe(&home.serve(""), config.clone()).await;
    let keys_at = |base: &str| format!("{base}/v1/stream/__ds/jwks.json");
    let node = home.serve("--public-url https://moved.example");
    wait_for(&node, "/webhook/signing/jwks_url", keys_at("https://moved.example")).await;
    node.kill();
    let node = home.serve("");
    assert_has(subscribe(&node, config).await.text().await.unwrap(), &[&keys_at(&node.url)]);
}
