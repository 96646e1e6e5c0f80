//! What can be read as a Durable Stream. Every read mode works over any [`Feed`].

mod chunking;
mod finalized;
mod journal;
mod records;
mod step;
mod stream;

use std::sync::Arc;

use axum::{
    http::{StatusCode, request::Parts},
    response::Response,
};

use self::{
    finalized::{Content, FinalizedFeed},
    journal::JournalFeed,
};
pub use self::{step::HeaderStep, stream::StreamFeed};
use super::{read, state::Durable};
use crate::{
    api::{ApiError, query::check_names},
    block::BlockRef,
    chain::{
        Chain,
        kind::{RecordFilter, RecordStream},
    },
    store::ReadPool,
    streams::{ContentType, Offset},
};

/// Where a client asks to start.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Beginning,
    Offset(Offset),
    Block(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Tail {
    pub offset: Offset,
    pub closed: bool,
}

/// The data from some offset on.
pub struct Page {
    pub body: Vec<u8>,
    pub next: Offset,
    /// Whether this offset will always give just this page. One that reaches the tail will not.
    pub settled: bool,
}

/// Tells feeds apart in caches and ETags.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum FeedId {
    /// One incarnation of an application stream.
    Stream(u64),
    /// A chain, by the id of its journal, which of its streams, the digest of its filter, and where
    /// the stream starts, which backfill and retention move.
    Chain(u64, u8, Option<u128>, u64),
}

pub trait Feed: Send + Sync + 'static {
    /// A reader who has no more progress than this to make counts as live.
    const NEAR: u64;

    fn id(&self) -> FeedId;

    fn content_type(&self) -> ContentType<'_>;

    /// A number that rises along the stream.
    fn progress(offset: Offset) -> u64;

    /// Looks at the stream again. The other methods go by what this last found.
    fn tail(&mut self) -> Result<Tail, ApiError>;

    /// Waits until `tail` may find something new.
    fn changed(&mut self) -> impl Future<Output = ()> + Send;

    fn locate(&self, start: Start) -> impl Future<Output = Result<Offset, ApiError>> + Send;

    /// The read pool for loading from this offset: `usual`, unless that may need the archive.
    fn read_pool(&self, _start: Offset, usual: ReadPool) -> ReadPool {
        usual
    }

    /// Reads from a located offset that is before the tail.
    fn load(
        &self,
        start: Offset,
        read_pool: ReadPool,
    ) -> impl Future<Output = Result<Page, ApiError>> + Send;

    /// Fails if the tail will never move on, because the blocks that follow it are missing.
    fn check_tail(&self) -> Result<(), ApiError> {
        Ok(())
    }

    /// The most seconds for which a cache may keep the data, if the stream is going to expire.
    fn lifetime(&self, _now: u64) -> Option<u64> {
        None
    }
}

/// `path` is what follows `chains/`.
pub async fn read_chain(
    durable: &Arc<Durable>,
    request: &Parts,
    path: &str,
) -> Result<Response, ApiError> {
    let (name, stream) = path.split_once('/').unwrap_or((path, ""));
    let chain = durable.context.chain(name).map_err(ApiError::not_found)?;
    let text = request.uri.query().unwrap_or_default();
    let (is_finalized, content) = match stream.split_once('/') {
        Some(("accepted", content)) => (false, content),
        Some(("finalized", content)) => (true, content),
        _ => return Err(no_such_stream(&chain)),
    };
    let filter = match content {
        "headers" => None,
        "blocks" if is_finalized => None,
        name => Some(compile(&chain, name, text)?),
    };
    if filter.is_none() {
        check_names(text, &read::PARAMETERS).map_err(ApiError::bad_request)?;
    }
    if !is_finalized {
        return read::respond(durable, request, JournalFeed::new(chain, filter)).await;
    }
    let content = if content == "blocks" { Content::Blocks } else { Content::Headers };
    read::respond(durable, request, FinalizedFeed::new(chain, content, filter)).await
}

/// Compiles a URL's query into a filter for the chain's stream of records with this name.
fn compile(chain: &Chain, name: &str, query: &str) -> Result<Arc<dyn RecordFilter>, ApiError> {
    let has_name = |stream: &RecordStream| stream.name == name;
    if !chain.kinds().0.iter().filter_map(|kind| kind.record_stream()).any(|it| has_name(&it)) {
        return Err(no_such_stream(chain));
    }
    let stream = chain.filterable_kind()?.record_stream().filter(has_name);
    let stream = stream.ok_or_else(|| no_such_stream(chain))?;
    check_names(query, &[stream.parameters, &read::PARAMETERS].concat())
        .map_err(|cause| ApiError::new(StatusCode::BAD_REQUEST, "INVALID_FILTER", cause))?;
    Ok((stream.compile)(query)?.into())
}

fn no_such_stream(chain: &Chain) -> ApiError {
    let records = chain.filterable_kind().ok().and_then(|kind| kind.record_stream());
    let listed =
        |prefix| records.as_ref().map_or(String::new(), |it| format!(", {prefix}/{}", it.name));
    ApiError::not_found(format!(
        "a chain's streams are accepted/headers{}, finalized/headers{} and finalized/blocks",
        listed("accepted"),
        listed("finalized")
    ))
}

/// Fails if blocks are missing just above this one, with no source to bring them.
fn check_beyond(chain: &Chain, last: Option<&BlockRef>) -> Result<(), ApiError> {
    let missing = last.and_then(|last| chain.missing_from(&chain.state().meta, last.number + 1));
    missing.map_or(Ok(()), |missing| Err(gone(chain.state().missing(missing).to_string())))
}

fn bad_offset(cause: impl Into<String>) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "INVALID_OFFSET", cause)
}

fn gone(cause: impl Into<String>) -> ApiError {
    ApiError::new(StatusCode::GONE, "OFFSET_GONE", cause)
}
