//! One JSON-RPC call, repeated through rate limits and brief outages.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use reqwest::{StatusCode, header::RETRY_AFTER};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::{sync::Semaphore, time::Instant};

use crate::{
    http_client,
    ingest::{
        Endpoint, IngestError, RemoteOptions,
        remote::{Backoff, with_causes},
    },
};

const MAX_ANSWER_BYTES: usize = 256 << 20;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);
const ATTEMPTS: u32 = 3;
/// How many attempts a rate-limited call gets. Being told to slow down is not a fault, so it gets
/// more than other failures.
const LIMITED_ATTEMPTS: u32 = 8;

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Unreachable(String),
    #[error("the rate limit is exceeded")]
    Limited,
    #[error("the answer is {0}")]
    Status(StatusCode),
    #[error("the node answers {code}: {message}")]
    Refused { code: i64, message: String },
    #[error("the answer is not understood: {0}")]
    Malformed(String),
}

impl CallError {
    /// Whether the node will never take this method.
    pub fn is_unsupported(&self) -> bool {
        const SIGNS: [&str; 5] =
            ["support", "does not exist", "not allowed", "not found", "available"];
        match self {
            Self::Refused { code, message } => {
                let message = message.to_lowercase();
                let is_said =
                    message.contains("method") && SIGNS.iter().any(|it| message.contains(it));
                *code == -32601 || is_said
            }
            Self::Status(status) => matches!(status.as_u16(), 405 | 501),
            _ => false,
        }
    }

    pub fn is_about_parameters(&self) -> bool {
        matches!(self, Self::Refused { code: -32602, .. })
    }

    /// Whether the node itself answered, so that repeating the same call now would not help.
    pub fn is_answer(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Limited => false,
            Self::Status(status) => status.is_client_error() || self.is_unsupported(),
            Self::Refused { .. } | Self::Malformed(_) => true,
        }
    }
}

#[derive(Deserialize)]
struct Answer<T> {
    result: Option<T>,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    #[serde(default)]
    code: i64,
    #[serde(default)]
    message: String,
}

pub struct Client {
    http: reqwest::Client,
    pub(super) endpoint: Endpoint,
    in_flight: Semaphore,
    /// No call is sent before this time. A rate limit holds back all calls, not only the one that
    /// met it.
    paused_until: Mutex<Instant>,
}

impl Client {
    pub fn new(endpoint: &Endpoint, options: &RemoteOptions) -> Result<Self, IngestError> {
        let http = http_client::builder(endpoint.is_tls()).timeout(options.timeout).build();
        Ok(Self {
            http: http.map_err(|error| endpoint.failure(with_causes(&error)))?,
            endpoint: endpoint.clone(),
            in_flight: Semaphore::new(options.concurrency),
            paused_until: Mutex::new(Instant::now()),
        })
    }

    /// Turns a failed call into an error that names the method and holds no key.
    pub fn failure(&self, method: &str, error: CallError) -> IngestError {
        self.endpoint.failure(format_args!("{method}: {error}"))
    }

    /// Calls a method, with retries. Returns its result, or `None` if that is `null`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<Option<T>, CallError> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let mut backoff = Backoff::default();
        loop {
            let outcome = self.send(&request).await;
            let pause = backoff.next();
            match outcome {
                Err(CallError::Limited) if backoff.failures < LIMITED_ATTEMPTS => self.pause(pause),
                Err(error) if !error.is_answer() && backoff.failures < ATTEMPTS => {
                    tokio::time::sleep(pause).await;
                }
                outcome => return outcome,
            }
        }
    }

    fn pause(&self, time: Duration) {
        let mut until = self.paused_until.lock();
        *until = (Instant::now() + time.min(MAX_RETRY_AFTER)).max(*until);
    }

    async fn send<T: DeserializeOwned>(&self, request: &Value) -> Result<Option<T>, CallError> {
        let _permit = self.in_flight.acquire().await;
        let pause = || Some(*self.paused_until.lock()).filter(|until| *until > Instant::now());
        while let Some(until) = pause() {
            tokio::time::sleep_until(until).await;
        }
        let unreachable =
            |error: reqwest::Error| CallError::Unreachable(with_causes(&error.without_url()));
        let sent = self.http.post(self.endpoint.url().clone()).json(request).send().await;
        let mut response = sent.map_err(unreachable)?;
        if http_client::is_grpc(&response) {
            return Err(CallError::Malformed(
                "it comes from a gRPC port. Follow that with --firehose".to_owned(),
            ));
        }
        let status = response.status();
        let asked = response.headers().get(RETRY_AFTER).and_then(|v| retry_after(v.to_str().ok()?));
        if status == StatusCode::TOO_MANY_REQUESTS || !status.is_success() && asked.is_some() {
            self.pause(asked.unwrap_or_default());
            return Err(CallError::Limited);
        }

        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            if body.len() + chunk.len() > MAX_ANSWER_BYTES {
                return Err(CallError::Malformed(format!("it is over {MAX_ANSWER_BYTES} bytes")));
            }
            body.extend_from_slice(&chunk);
        }
        match serde_json::from_slice::<Answer<T>>(&body) {
            Ok(Answer { error: Some(Refusal { code, message }), .. }) => {
                let is_limit = code == 429 || message.to_lowercase().contains("rate limit");
                Err(if is_limit {
                    CallError::Limited
                } else {
                    CallError::Refused { code, message }
                })
            }
            _ if !status.is_success() => Err(CallError::Status(status)),
            Ok(answer) => Ok(answer.result),
            Err(_) if !body.trim_ascii_start().starts_with(b"{") => Err(CallError::Malformed(
                "it is not JSON-RPC. Check the URL's port and path".to_owned(),
            )),
            Err(error) => Err(CallError::Malformed(error.to_string())),
        }
    }
}

/// Parses a `Retry-After` header, which is a number of seconds or a date.
fn retry_after(text: &str) -> Option<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_longer_retry_after_is_cut_to_the_limit() {
        let client = Client {
            http: http_client::builder(false).build().unwrap(),
            endpoint: Endpoint::parse("http://127.0.0.1:1").unwrap(),
            in_flight: Semaphore::new(1),
            paused_until: Mutex::new(Instant::now()),
        };
        client.pause(retry_after("301").unwrap());
        assert_eq!(*client.paused_until.lock() - Instant::now(), Duration::from_secs(300));
    }
}
