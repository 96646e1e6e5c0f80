//! The HTTP routes.

mod access;
mod chain_api;
mod chains;
mod limited_keys;
mod ops;
mod origins;

use serde_json::Value;

/// Checks that a response is an error in the usual shape, and returns its message.
pub async fn error(response: reqwest::Response, status: u16) -> String {
    assert_eq!(response.status(), status);
    assert_eq!(response.headers()["cache-control"], "no-store");
    let body: Value = response.json().await.unwrap();
    assert!(body["error"]["code"].is_string(), "{body}");
    body["error"]["message"].as_str().unwrap().to_owned()
}
