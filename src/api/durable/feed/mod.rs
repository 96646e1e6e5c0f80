//! Everything that can be read as a Durable Stream: application streams, and each chain's streams.
//! Every read mode works over any [`Feed`].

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
    /// At most this many bytes before the tail.
    LastBytes(u64),
}

/// The current end of a feed, and whether the feed is closed to more data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Tail {
    pub offset: Offset,
    pub closed: bool,
}

/// The data that one read returns, and the offset that follows it.
pub struct Page {
    pub body: Vec<u8>,
    pub next: Offset,
    /// Whether a read from the same offset will always give this same page, so that it can be
    /// cached whatever the tail is. A page that reaches the tail is not settled.
    pub settled: bool,
}

/// Tells feeds apart in caches and ETags.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum FeedId {
    /// One incarnation of an application stream.
    Stream(u64),
    /// One of a chain's streams. The fields are the id of the chain's journal, a number that says
    /// which stream it is, the digest of its filter, and where the stream starts. The start is
    /// included because backfill and retention move it.
    Chain(u64, u8, Option<u128>, u64),
}

/// One reader's handle on a stream.
pub trait Feed: Send + Sync + 'static {
    /// A reader counts as live if it is at most this far from the tail, in units of `progress`.
    const NEAR: u64;

    fn id(&self) -> FeedId;

    fn content_type(&self) -> ContentType<'_>;

    /// Maps an offset to a number that rises along the stream, to measure how far behind a reader
    /// is.
    fn progress(offset: Offset) -> u64;

    /// Refreshes the stream's state and returns its tail. The other methods use the state that this
    /// last found.
    fn tail(&mut self) -> Result<Tail, ApiError>;

    /// Waits until `tail` may find something new.
    fn changed(&mut self) -> impl Future<Output = ()> + Send;

    /// Checks a requested start, and resolves it to an offset.
    fn locate(&self, start: Start) -> impl Future<Output = Result<Offset, ApiError>> + Send;

    /// Returns the pool for a load from this offset. That is `usual`, unless the load may need the
    /// archive.
    fn read_pool(&self, _start: Offset, usual: ReadPool) -> ReadPool {
        usual
    }

    /// Reads one page from an offset that has been located and is before the tail.
    fn load(
        &self,
        start: Offset,
        read_pool: ReadPool,
    ) -> impl Future<Output = Result<Page, ApiError>> + Send;

    /// Returns the offset that follows a page whose last bytes are not sent yet. Only application
    /// streams hold plain text, which can end within a character.
    fn hold_back(&self, next: Offset, _bytes: usize) -> Offset {
        next
    }

    /// Fails if the tail will never move on, because the blocks that follow it are missing.
    fn check_tail(&self) -> Result<(), ApiError> {
        Ok(())
    }

    /// Returns the most seconds for which a cache may keep the data, if the stream is going to
    /// expire.
    fn lifetime(&self, _now: u64) -> Option<u64> {
        None
    }
}

/// Fails if the blocks just above `last` are missing and no source is going to bring them.
fn check_beyond(chain: &Chain, last: Option<&BlockRef>) -> Result<(), ApiError> {
    let missing = last.and_then(|last| chain.missing_from(&chain.state().meta, last.number + 1));
    missing.map_or(Ok(()), |missing| Err(gone(chain.state().missing(missing).to_string())))
}

fn bad_offset(cause: impl Into<String>) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "INVALID_OFFSET", cause)
}

fn no_last_bytes() -> ApiError {
    ApiError::bad_request("last_bytes works only on application streams. Use from_block")
}

fn gone(cause: impl Into<String>) -> ApiError {
    ApiError::new(StatusCode::GONE, "OFFSET_GONE", cause)
}
