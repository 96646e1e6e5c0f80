//! The control routes under `__ds/`: subscriptions and the webhook signing keys.

use std::collections::BTreeSet;

use axum::{
    Json,
    http::{
        Method, StatusCode,
        header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE},
        request::Parts,
    },
    response::{IntoResponse, Response},
};
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{headers::NO_STORE, origin, state::Durable};
use crate::{
    api::{
        ApiError,
        auth::Permissions,
        body::{self, parse},
    },
    clock,
    store::kv::{Operation, SubscriptionConfig, Target},
    streams::{
        Offset, StreamPath,
        subscriptions::{Ack, Description, Fence, SubscriptionError, check_pattern},
    },
    text::excerpt,
};

const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_ID_BYTES: usize = 128;
/// This limits a description, a worker's name and a webhook's URL.
const MAX_TEXT_BYTES: usize = 2048;
const DEFAULT_LEASE_MS: u64 = 30_000;
const KEYS: &str = "jwks.json";

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
enum Kind {
    Webhook { webhook: Webhook },
    PullWake { wake_stream: String },
}

#[derive(Deserialize)]
struct Webhook {
    url: String,
}

#[derive(Deserialize)]
struct CreateBody {
    #[serde(flatten)]
    kind: Kind,
    pattern: Option<String>,
    streams: Option<Vec<String>>,
    lease_ttl_ms: Option<u64>,
    description: Option<String>,
}

#[derive(Deserialize)]
struct StreamsBody {
    streams: Vec<String>,
}

#[derive(Deserialize)]
struct ClaimBody {
    worker: String,
}

#[derive(Deserialize)]
struct AckBody {
    wake_id: String,
    generation: u64,
    #[serde(default)]
    acks: Vec<AckEntry>,
    #[serde(default)]
    done: bool,
}

#[derive(Deserialize)]
struct AckEntry {
    #[serde(alias = "path")]
    stream: String,
    offset: String,
}

pub async fn route(
    durable: &Durable,
    request: &Parts,
    path: &str,
    body: &mut Incoming,
) -> Result<Response, ApiError> {
    let subscriptions = &durable.subscriptions;
    if path == KEYS && matches!(request.method, Method::GET | Method::HEAD) {
        let headers =
            [(CONTENT_TYPE, "application/jwk-set+json"), (CACHE_CONTROL, "public, max-age=300")];
        return Ok((headers, subscriptions.signer().key_set().to_string()).into_response());
    }
    // Even reading a subscription shows its webhook's URL, which may hold a secret.
    origin::check_may_write(request, &durable.options)?;
    let no_route = || ApiError::not_found("there is no such control route");
    let rest = path.strip_prefix("subscriptions/").ok_or_else(no_route)?;
    let (id, action) = rest.split_once('/').unwrap_or((rest, ""));
    let permissions = Permissions::of(&request.extensions);
    let owner =
        if request.method == Method::POST && matches!(action, "callback" | "ack" | "release") {
            check_worker(durable, request, id).await.map(|()| &[][..])?
        } else {
            permissions.prefixes(Operation::Create).and(permissions.prefixes(Operation::Read))?
        };
    check_id(id)?;
    durable.context.store.check_replicator()?;
    let (body, _memory) = body::read(&durable.context.body_memory, body, MAX_BODY_BYTES).await?;

    let answer = match (&request.method, action.split_once('/').unwrap_or((action, ""))) {
        (&Method::PUT, ("", "")) => {
            let config = config(durable, parse(&body)?)?;
            for path in
                config.pattern.as_deref().into_iter().chain(config.streams.iter().map(|it| &**it))
            {
                permissions.check_stream(Operation::Read, path)?;
            }
            if let Target::WakeStream(path) = &config.target {
                permissions.check_stream(Operation::Append, path)?;
            }
            let (found, created) =
                subscriptions.create(id, owner, config, durable.root_url(request)).await?;
            Some((
                if created { StatusCode::CREATED } else { StatusCode::OK },
                describe(durable, found),
            ))
        }
        (&Method::GET, ("", "")) => {
            Some((StatusCode::OK, describe(durable, subscriptions.describe(id, owner).await?)))
        }
        (&Method::DELETE, ("", "")) => {
            permissions.prefixes(Operation::Delete)?;
            subscriptions.delete(id, owner).await.map(|()| None)?
        }
        (&Method::POST, ("streams", "")) => {
            let paths = parse::<StreamsBody>(&body)?.streams;
            let paths = paths.iter().map(|path| member(durable, path)).collect::<Result<_, _>>()?;
            subscriptions.link(id, owner, paths).await.map(|()| None)?
        }
        (&Method::DELETE, ("streams", path)) => {
            subscriptions.unlink(id, owner, &member(durable, path)?).await.map(|()| None)?
        }
        (&Method::POST, ("claim", "")) => {
            let worker = bounded("worker", parse::<ClaimBody>(&body)?.worker)?;
            Some((StatusCode::OK, json!(subscriptions.claim(id, owner, worker).await?)))
        }
        (&Method::POST, (action @ ("callback" | "ack" | "release"), "")) => {
            let AckBody { wake_id, generation, acks, done } = parse(&body)?;
            let fence = Fence { token: bearer(request), wake_id: &wake_id, generation };
            let ack = match action {
                "release" => Ack { offsets: Vec::new(), done: true },
                _ => Ack {
                    offsets: acks
                        .iter()
                        .map(|ack| acked(durable, ack))
                        .collect::<Result<_, _>>()?,
                    done,
                },
            };
            let next_wake = subscriptions.ack(id, fence, ack).await?;
            (action != "release")
                .then(|| (StatusCode::OK, json!({"ok": true, "next_wake": next_wake})))
        }
        (_, ("", "")) => {
            return Err(ApiError::method_not_allowed(
                "GET, PUT, DELETE",
                "subscriptions do not take that method",
            ));
        }
        _ => return Err(no_route()),
    };
    Ok(match answer {
        Some((status, body)) => (status, [(CACHE_CONTROL, NO_STORE)], Json(body)).into_response(),
        None => StatusCode::NO_CONTENT.into_response(),
    })
}

/// Checks the token of a worker's wake. That is its only credential, so access control has let the
/// request through. Without a genuine token, the request counts towards its sender's rate limit
/// like any other.
async fn check_worker(durable: &Durable, request: &Parts, id: &str) -> Result<(), ApiError> {
    let checked = durable.subscriptions.check_token(id, bearer(request)).await;
    if !matches!(checked, Ok(()) | Err(SubscriptionError::Fenced)) {
        durable.context.access.charge(request.extensions.get())?;
    }
    check_id(id)?;
    Ok(checked?)
}

/// Allows only ids that need no escaping in a callback's URL.
fn check_id(id: &str) -> Result<(), ApiError> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~:@".contains(&byte);
    if (1..=MAX_ID_BYTES).contains(&id.len())
        && id.bytes().all(allowed)
        && !matches!(id, "." | "..")
    {
        return Ok(());
    }
    Err(ApiError::bad_request(format!(
        "a subscription's id is 1 to {MAX_ID_BYTES} letters, digits and - . _ ~ : @"
    )))
}

fn bounded(field: &str, text: String) -> Result<String, ApiError> {
    let refuse = || {
        ApiError::bad_request(format!("{field} is longer than the limit of {MAX_TEXT_BYTES} bytes"))
    };
    Some(text).filter(|text| text.len() <= MAX_TEXT_BYTES).ok_or_else(refuse)
}

fn member(durable: &Durable, path: &str) -> Result<StreamPath, ApiError> {
    durable.parse_path(path.trim_start_matches('/'))
}

fn acked(durable: &Durable, ack: &AckEntry) -> Result<(StreamPath, Offset), ApiError> {
    let offset = if ack.offset == "-1" { Ok(Offset::ZERO) } else { ack.offset.parse() };
    let malformed =
        |()| ApiError::bad_request(format!("the offset {} is malformed", excerpt(&ack.offset)));
    Ok((member(durable, &ack.stream)?, offset.map_err(malformed)?))
}

fn bearer(request: &Parts) -> &str {
    let value =
        request.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    value
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or("", |(_, token)| token.trim())
}

fn config(durable: &Durable, body: CreateBody) -> Result<SubscriptionConfig, ApiError> {
    let target = match body.kind {
        Kind::Webhook { webhook } => Target::Webhook(bounded("webhook.url", webhook.url)?),
        Kind::PullWake { wake_stream } => {
            Target::WakeStream(member(durable, &wake_stream)?.to_shared())
        }
    };
    let pattern =
        body.pattern.map(|pattern| member(durable, &pattern)).transpose()?.map(|p| p.to_string());
    if let Some(pattern) = &pattern {
        check_pattern(pattern)
            .map_err(|cause| ApiError::bad_request(format!("pattern: {cause}")))?;
    }
    let streams = body.streams.iter().flatten().map(|path| Ok(member(durable, path)?.to_shared()));
    let streams = streams.collect::<Result<BTreeSet<_>, ApiError>>()?;
    if pattern.is_none() && streams.is_empty() {
        return Err(ApiError::bad_request("a subscription needs a pattern or streams"));
    }
    let lease_ms = body.lease_ttl_ms.unwrap_or(DEFAULT_LEASE_MS);
    if !(1000..=600_000).contains(&lease_ms) {
        return Err(ApiError::bad_request("lease_ttl_ms must be from 1000 to 600000"));
    }
    let description = body.description.map(|text| bounded("description", text)).transpose()?;
    Ok(SubscriptionConfig { target, pattern, streams, lease_ms, description })
}

fn describe(durable: &Durable, Description { record, streams, failing }: Description) -> Value {
    let (kind, webhook, wake_stream) = match &record.config.target {
        Target::Webhook(url) => {
            let keys = format!("{}/{}/{KEYS}", record.root_url, StreamPath::CONTROL);
            let signing = json!({"alg": "ed25519", "kid": durable.subscriptions.signer().key_id(), "jwks_url": keys});
            ("webhook", json!({"url": url, "signing": signing}), None)
        }
        Target::WakeStream(path) => ("pull-wake", Value::Null, Some(path)),
    };
    json!({
        "id": record.id,
        "subscription_id": record.id,
        "type": kind,
        "pattern": record.config.pattern,
        "streams": streams,
        "webhook": webhook,
        "wake_stream": wake_stream,
        "lease_ttl_ms": record.config.lease_ms,
        "created_at": clock::format_millis(record.created_at),
        "status": if failing { "failed" } else { "active" },
        "description": record.config.description,
    })
}
