//! What can be read as a Durable Stream. Every read mode works over any [`Feed`].

mod chunking;
mod finalized;
mod journal;
mod records;
mod step;
mod stream;

use axum::http::StatusCode;

pub use self::{
    finalized::{Content, FinalizedFeed},
    journal::JournalFeed,
    step::HeaderStep,
    stream::StreamFeed,
};
use crate::{
    api::ApiError,
    block::BlockRef,
    chain::Chain,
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
