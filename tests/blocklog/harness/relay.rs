//! A provider in front of a real node, which changes what is asked or answered.

use std::sync::Arc;

use axum::{Json, Router, http::StatusCode, response::IntoResponse};
use serde_json::Value;

/// Starts a provider, and returns its URL. `relay` gets each call, and a way to make calls to the
/// node. Batches are refused.
pub async fn start<F>(
    node: &str,
    relay: impl Fn(Value, Forward) -> F + Send + Sync + 'static,
) -> String
where
    F: Future<Output = Value> + Send,
{
    let forward = Forward { url: node.to_owned(), http: super::http_client().build().unwrap() };
    let relay = Arc::new(relay);
    let handle = move |Json(call): Json<Value>| async move {
        if call.is_array() {
            return StatusCode::BAD_REQUEST.into_response();
        }
        Json(relay(call, forward).await).into_response()
    };
    super::serve(Router::new().fallback(handle)).await
}

#[derive(Clone)]
pub struct Forward {
    url: String,
    http: reqwest::Client,
}

impl Forward {
    /// Returns the node's whole reply, or `null` once the node is gone.
    pub async fn send(&self, call: &Value) -> Value {
        let Ok(response) = self.http.post(&self.url).json(call).send().await else {
            return Value::Null;
        };
        response.json().await.unwrap_or_default()
    }
}
