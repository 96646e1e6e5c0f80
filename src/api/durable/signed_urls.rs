//! `__ds/signed-urls`: gives a key's holder a URL with which a browser can use one stream.

use std::time::Duration;

use axum::{
    Json,
    http::{Method, header::CACHE_CONTROL, request::Parts},
    response::{IntoResponse, Response},
};
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::json;

use super::{headers::NO_STORE, path::encode, state::Durable};
use crate::{
    api::{ApiError, auth::Permissions, body},
    clock,
    store::kv::Operation,
    streams::StreamPath,
};

pub const ROUTE: &str = "signed-urls";
const MAX_BODY_BYTES: usize = 32 << 10;
const DEFAULT_SECONDS: u64 = 900;
const MAX_SECONDS: u64 = 24 * 3600;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wish {
    path: String,
    operations: Option<Vec<Operation>>,
    ttl_seconds: Option<u64>,
}

pub async fn create(
    durable: &Durable,
    request: &Parts,
    body: &mut Incoming,
) -> Result<Response, ApiError> {
    if request.method != Method::POST {
        return Err(ApiError::method_not_allowed("POST", "a signed URL is asked for with POST"));
    }
    let (body, _memory) = body::read(&durable.context.body_memory, body, MAX_BODY_BYTES).await?;
    let Wish { path, operations, ttl_seconds } = body::parse(&body)?;
    let operations = operations.unwrap_or(vec![Operation::Read]);
    if !(1..=4).contains(&operations.len()) {
        return Err(ApiError::bad_request(
            "operations lists some of read, append, create and delete",
        ));
    }
    let seconds = ttl_seconds.unwrap_or(DEFAULT_SECONDS);
    if !(1..=MAX_SECONDS).contains(&seconds) {
        return Err(ApiError::bad_request(format!("ttl_seconds must be from 1 to {MAX_SECONDS}")));
    }

    let permissions = Permissions::of(&request.extensions);
    let path = path.trim_start_matches('/');
    match Vec::from_iter(path.splitn(3, '/'))[..] {
        [StreamPath::CHAINS, chain, rest] if operations == [Operation::Read] => {
            durable.parse_path(rest)?;
            durable.context.chain(chain, permissions)?;
        }
        _ => {
            durable.parse_path(path)?;
            operations.iter().try_for_each(|it| permissions.check_stream(*it, path))?;
        }
    }
    let (access, sender) = (&durable.context.access, request.extensions.get());
    let (token, expires_at) =
        access.sign(sender, path.to_owned(), operations, Duration::from_secs(seconds))?;
    let url = format!("{}/{}?token={token}", durable.root_url(request), encode(path));
    let answer = json!({"url": url, "expires_at": clock::format_millis(expires_at)});
    Ok(([(CACHE_CONTROL, NO_STORE)], Json(answer)).into_response())
}
