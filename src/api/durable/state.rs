//! The frontend's options, and what its requests share.

use std::{sync::Arc, time::Duration};

use axum::http::{header::HOST, request::Parts, uri::Authority};

use super::{path::ROOT, read::ChunkCache};
use crate::{
    api::{AllowedOrigin, ApiError, Context},
    memory::Share,
    streams::{StreamPath, Streams, subscriptions::Subscriptions},
};

#[derive(Debug, Clone)]
pub struct Options {
    pub long_poll_timeout: Duration,
    /// How long an SSE response lasts before the client is made to reconnect.
    pub sse_lifetime: Duration,
    pub max_body_bytes: usize,
    /// Pages from these origins may write, besides those from loopback.
    pub allowed_origins: Vec<AllowedOrigin>,
    /// The node's URL as clients reach it. By default it is taken from each request's `Host`.
    pub public_url: Option<String>,
    pub scheme: &'static str,
    /// Whether the node is a read replica, which has no application streams.
    pub is_replica: bool,
}

impl Options {
    /// Returns the URL of the stream root, if that is configured.
    pub fn public_root(&self) -> Option<String> {
        self.public_url.as_deref().map(root_under)
    }
}

fn root_under(base: &str) -> String {
    format!("{base}{}", ROOT.trim_end_matches('/'))
}

/// What this frontend shares among requests.
pub struct Durable {
    pub(super) context: Arc<Context>,
    pub(super) streams: Arc<Streams>,
    pub(super) subscriptions: Arc<Subscriptions>,
    pub(super) options: Options,
    pub(super) chunks: ChunkCache,
}

impl Durable {
    pub fn new(
        context: Arc<Context>,
        streams: Arc<Streams>,
        subscriptions: Arc<Subscriptions>,
        options: Options,
    ) -> Self {
        let budget = context.store.budget();
        let chunks = ChunkCache::new(budget.bytes(Share::ChunkCache));
        Self { context, streams, subscriptions, options, chunks }
    }

    pub(super) fn parse_path(&self, path: &str) -> Result<StreamPath, ApiError> {
        Ok(StreamPath::parse(path, self.streams.options().max_path_bytes)?)
    }

    /// Returns the absolute URL of the stream root, with no slash at its end.
    pub(super) fn root_url(&self, request: &Parts) -> String {
        root_under(&self.base_url(request))
    }

    /// Returns the node's URL as this client reaches it, with no slash at its end.
    pub(super) fn base_url(&self, request: &Parts) -> String {
        if let Some(url) = &self.options.public_url {
            return url.clone();
        }
        let host =
            request.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = request.uri.authority().or(host.as_ref()).map_or("localhost", Authority::as_str);
        format!("{}://{host}", self.options.scheme)
    }
}
