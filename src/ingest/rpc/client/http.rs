//! Carries requests over HTTP.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use reqwest::{
    StatusCode,
    header::{CONTENT_TYPE, RETRY_AFTER},
};

use super::{
    CallError,
    reply::{self, Message, Reply},
};
use crate::{
    http_client,
    ingest::{remote::with_causes, rpc::Upstream},
};

/// A longer answer is collected in pieces of this size. One buffer that kept doubling would hold
/// three times the limit before an endless answer was refused.
const PIECE_BYTES: usize = 16 << 20;

pub struct Http {
    client: reqwest::Client,
    upstream: Arc<Upstream>,
}

impl Http {
    pub fn new(upstream: Arc<Upstream>, timeout: Duration) -> reqwest::Result<Self> {
        let builder = http_client::builder(upstream.endpoint.is_tls()).timeout(timeout);
        Ok(Self { client: builder.build()?, upstream })
    }

    pub async fn exchange(&self, request: String) -> Result<Message, CallError> {
        let unreachable =
            |error: reqwest::Error| CallError::Unreachable(with_causes(&error.without_url()));
        let post = self.client.post(self.upstream.endpoint.url().clone());
        let post =
            post.header(CONTENT_TYPE, "application/json").headers(self.upstream.headers.clone());
        let mut response = post.body(request).send().await.map_err(unreachable)?;
        if http_client::is_grpc(&response) {
            return Err(CallError::NotRpc(
                "it comes from a gRPC port. Follow that with --firehose",
            ));
        }
        let status = response.status();
        let asked = response.headers().get(RETRY_AFTER).and_then(|v| retry_after(v.to_str().ok()?));
        if status == StatusCode::TOO_MANY_REQUESTS || !status.is_success() && asked.is_some() {
            self.upstream.pacer.lock().pause(asked.unwrap_or_default());
            return Err(CallError::Limited(None));
        }

        let expected = response.content_length().unwrap_or_default().min(PIECE_BYTES as u64);
        let mut body = Vec::with_capacity(expected as usize);
        let (mut earlier, mut length) = (Vec::new(), 0);
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            length += chunk.len();
            if length > reply::MAX_BYTES {
                return Err(reply::too_large());
            }
            if body.len() + chunk.len() > PIECE_BYTES {
                earlier.push(std::mem::replace(&mut body, Vec::with_capacity(PIECE_BYTES)));
            }
            body.extend_from_slice(&chunk);
        }
        if !earlier.is_empty() {
            earlier.push(body);
            body = earlier.concat();
        }
        match Message::parse(body) {
            message if status.is_success() => message,
            Ok(Message::One(Reply { outcome: Err(error), .. })) => Err(error),
            Err(limit @ CallError::Limited(_)) => Err(limit),
            _ => Err(CallError::Status(status)),
        }
    }
}

/// Parses a `Retry-After` header, which is a number of seconds or a date.
fn retry_after(text: &str) -> Option<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok())
}
