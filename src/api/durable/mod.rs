//! Durable Streams, under `/v1/stream/`: application streams, chains as read-only streams, and
//! subscriptions.
//!
//! Appends are the node's hottest path, so these routes are matched by hand, ahead of the router.

mod body;
mod errors;
mod feed;
mod headers;
mod origin;
mod read;
mod subscriptions;
mod write;

use std::{sync::Arc, time::Duration};

use axum::{
    http::{Method, Request, header::HOST, request::Parts, uri::Authority},
    response::{IntoResponse, Response},
};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;

pub use self::{
    feed::HeaderStep,
    headers::{CURSOR, NEXT_OFFSET},
};
use self::{feed::StreamFeed, read::ChunkCache};
use super::{AllowedOrigin, ApiError, Context, linger::linger};
use crate::{
    memory::{MemoryBudget, Share},
    streams::{StreamPath, Streams, subscriptions::Subscriptions},
    text::excerpt,
};

pub const ROOT: &str = "/v1/stream/";

#[derive(Debug, Clone)]
pub struct Options {
    pub long_poll_timeout: Duration,
    /// How long an SSE response lasts before the client is made to reconnect.
    pub sse_lifetime: Duration,
    pub max_body_bytes: usize,
    /// Origins besides loopback whose pages may write.
    pub allowed_origins: Vec<AllowedOrigin>,
    /// The node's URL as clients reach it. By default, each request's `Host` says.
    pub public_url: Option<String>,
    pub scheme: &'static str,
    /// It has no application streams.
    pub is_replica: bool,
}

impl Options {
    /// The URL of the stream root, if that is configured.
    pub fn public_root(&self) -> Option<String> {
        self.public_url.as_deref().map(root_under)
    }
}

fn root_under(base: &str) -> String {
    format!("{base}{}", ROOT.trim_end_matches('/'))
}

/// What this frontend shares among requests.
pub struct Durable {
    streams: Arc<Streams>,
    subscriptions: Arc<Subscriptions>,
    options: Options,
    chunks: ChunkCache,
    /// Bytes of request bodies that may be in memory.
    body_memory: Arc<Semaphore>,
}

impl Durable {
    pub fn new(
        streams: Arc<Streams>,
        subscriptions: Arc<Subscriptions>,
        options: Options,
        budget: MemoryBudget,
    ) -> Self {
        let body_bytes = budget.bytes(Share::Requests).max(2 * options.max_body_bytes);
        let chunks = ChunkCache::new(budget.bytes(Share::ChunkCache));
        Self {
            streams,
            subscriptions,
            options,
            chunks,
            body_memory: Semaphore::new(body_bytes).into(),
        }
    }

    fn parse_path(&self, path: &str) -> Result<StreamPath, ApiError> {
        Ok(StreamPath::parse(path, self.streams.options().max_path_bytes)?)
    }

    /// The absolute URL of the stream root, with no slash at its end.
    fn root_url(&self, request: &Parts) -> String {
        if let Some(url) = self.options.public_root() {
            return url;
        }
        let host =
            request.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = request.uri.authority().or(host.as_ref()).map_or("localhost", Authority::as_str);
        root_under(&format!("{}://{host}", self.options.scheme))
    }
}

/// Answers a request whose path starts with [`ROOT`].
pub async fn handle(context: Arc<Context>, request: Request<Incoming>) -> Response {
    let (request, mut body) = request.into_parts();
    let mut response = route(&context, &request, &mut body).await.unwrap_or_else(|error| {
        linger(body);
        error.into_response()
    });
    origin::protect(&request, response.headers_mut());
    response
}

async fn route(
    context: &Arc<Context>,
    request: &Parts,
    body: &mut Incoming,
) -> Result<Response, ApiError> {
    let durable = &context.durable;
    let path = decode(request.uri.path().strip_prefix(ROOT).unwrap_or_default())?;
    let (first, rest) = path.split_once('/').unwrap_or((&path, ""));
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    if request.method == Method::OPTIONS {
        return Ok(origin::preflight(request, &durable.options));
    }
    // The futures of all but appends are boxed, so that an append does not carry their weight.
    match first {
        StreamPath::CHAINS if is_read => {
            return Box::pin(feed::read_chain(context, request, rest)).await;
        }
        StreamPath::CHAINS => {
            return Err(ApiError::method_not_allowed("GET, HEAD", "chains are read-only streams"));
        }
        _ if durable.options.is_replica => return Err(on_replica(is_read)),
        StreamPath::CONTROL => {
            return Box::pin(subscriptions::route(context, request, rest, body)).await;
        }
        _ if is_read => {}
        _ => origin::check_may_write(request, &durable.options)?,
    }

    let path = durable.parse_path(&path)?;
    match request.method {
        Method::POST => write::append(durable, request, &path, body).await,
        Method::PUT => Box::pin(write::create(durable, request, &path, body)).await,
        Method::DELETE => Box::pin(write::delete(durable, &path)).await,
        Method::HEAD => Box::pin(write::describe(durable, &path)).await,
        Method::GET => {
            let read = async {
                let feed = StreamFeed(durable.streams.reader(&path).await?);
                read::respond(context, request, feed).await
            };
            Box::pin(read).await
        }
        _ => Err(ApiError::method_not_allowed(
            "GET, HEAD, PUT, POST, DELETE",
            "streams do not take that method",
        )),
    }
}

/// Producers take a 403 or a 409 to be about their epoch or sequence, so neither is used.
fn on_replica(is_read: bool) -> ApiError {
    const CAUSE: &str = "this node is a read replica, which serves chains alone. Application streams \
                         live on the primary";
    if is_read {
        ApiError::not_found(CAUSE)
    } else {
        ApiError::method_not_allowed("GET, HEAD", CAUSE)
    }
}

fn decode(path: &str) -> Result<std::borrow::Cow<'_, str>, ApiError> {
    let decoded = percent_decode_str(path).decode_utf8();
    decoded.map_err(|_| ApiError::bad_request(format!("the path {} is not UTF-8", excerpt(path))))
}
