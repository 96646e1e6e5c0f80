//! Durable Streams, under `/v1/stream/`: application streams, chains as read-only streams, and
//! subscriptions.
//!
//! Appends are the node's hottest path, so these routes are matched by hand, ahead of the router.

mod access;
mod chain_streams;
mod errors;
mod etag;
mod feed;
mod headers;
mod origin;
mod path;
mod read;
mod signed_urls;
mod state;
mod subscriptions;
mod write;

use std::sync::Arc;

use axum::{
    http::{Method, Request, request::Parts},
    response::{IntoResponse, Response},
};
use hyper::body::Incoming;

pub use self::{
    access::access,
    feed::HeaderStep,
    headers::{CLOSED, CURSOR, NEXT_OFFSET, TTL, UP_TO_DATE},
    path::{ROOT, encode as encode_path, split_root},
    state::{Durable, Options},
};
use self::{feed::StreamFeed, path::decode};
use super::{ApiError, auth::Principal, linger::linger};
use crate::{store::kv::Operation, streams::StreamPath};

/// Answers a request whose path [`split_root`] accepts.
pub async fn handle(durable: Arc<Durable>, request: Request<Incoming>) -> Response {
    let (request, mut body) = request.into_parts();
    let mut response = route(&durable, &request, &mut body).await.unwrap_or_else(|error| {
        linger(body);
        error.into_response()
    });
    origin::protect(&request, response.headers_mut());
    origin::allow_credentials(&request, &durable.options, response.headers_mut());
    response
}

async fn route(
    durable: &Arc<Durable>,
    request: &Parts,
    body: &mut Incoming,
) -> Result<Response, ApiError> {
    let path = decode(split_root(request.uri.path()).unwrap_or_default().1)?;
    let (first, rest) = path.split_once('/').unwrap_or((&path, ""));
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    if request.method == Method::OPTIONS {
        return Ok(origin::preflight(request, &durable.options));
    }
    let principal = request.extensions.get::<Principal>();
    if let Some(principal) = principal {
        Box::pin(durable.context.access.wait_for_turn(principal)).await?;
        principal.permissions.check_signed_path(&path)?;
    }
    // The futures of all but appends are boxed, so that an append does not carry their weight.
    match first {
        StreamPath::CHAINS if is_read => {
            return Box::pin(chain_streams::read_chain(durable, request, rest)).await;
        }
        StreamPath::CHAINS => {
            return Err(ApiError::method_not_allowed("GET, HEAD", "chains are read-only streams"));
        }
        StreamPath::CONTROL if rest == signed_urls::ROUTE => {
            return Box::pin(signed_urls::create(durable, request, body)).await;
        }
        _ if durable.options.is_replica => return Err(on_replica(is_read)),
        StreamPath::CONTROL => {
            return Box::pin(subscriptions::route(durable, request, rest, body)).await;
        }
        _ if is_read => {}
        _ => {
            origin::check_may_write(request, &durable.options)?;
            durable.context.store.check_replicator()?;
        }
    }

    let path = durable.parse_path(&path)?;
    let operation = match request.method {
        Method::POST => Operation::Append,
        Method::PUT => Operation::Create,
        Method::DELETE => Operation::Delete,
        _ => Operation::Read,
    };
    if let Some(principal) = principal {
        principal.permissions.check_stream(operation, path.as_str())?;
    }
    match request.method {
        Method::POST => write::append(durable, request, &path, body).await,
        Method::PUT => Box::pin(write::create(durable, request, &path, body)).await,
        Method::DELETE => Box::pin(write::delete(durable, request, &path)).await,
        Method::HEAD => Box::pin(write::describe(durable, request, &path)).await,
        Method::GET => {
            let read = async {
                let reader = durable.streams.reader(&path).await?;
                etag::precondition(&request.headers).check(Some(reader.head()))?;
                read::respond(durable, request, StreamFeed(reader)).await
            };
            Box::pin(read).await
        }
        _ => Err(ApiError::method_not_allowed(
            "GET, HEAD, PUT, POST, DELETE",
            "streams do not take that method",
        )),
    }
}

/// Refuses a request for an application stream. Producers take a 403 or a 409 to be about their
/// epoch or sequence, so neither is used.
fn on_replica(is_read: bool) -> ApiError {
    const CAUSE: &str = "this node is a read replica, which serves chains alone. Application streams \
                         live on the primary";
    if is_read {
        ApiError::not_found(CAUSE)
    } else {
        ApiError::method_not_allowed("GET, HEAD", CAUSE)
    }
}
