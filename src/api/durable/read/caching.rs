//! What caches are told: how long an answer stays good.

use axum::http::HeaderValue;

use super::{cache::Chunk, params::Params};
use crate::{
    api::durable::{
        feed::{Feed, FeedId, Start},
        headers::{self, NO_STORE},
    },
    streams::Offset,
};

const IMMUTABLE: HeaderValue = HeaderValue::from_static("public, max-age=31536000, immutable");
/// This is just long enough for a cache to hand one answer to everyone who was waiting for it.
const BRIEFLY: HeaderValue = HeaderValue::from_static("public, max-age=2");
const REVALIDATE: HeaderValue = HeaderValue::from_static("no-cache");
/// An application stream can be deleted, so not even its full chunks are kept for long.
const STREAM_CHUNK_SECONDS: u64 = 60;
/// A live answer's URL has a cursor, and nobody asks for it again once they have moved on.
const LIVE_SECONDS: u64 = 20;

pub fn control(feed: &impl Feed, params: &Params, chunk: Option<&Chunk>, now: u64) -> HeaderValue {
    let (Some(start), Some(chunk)) = (params.start, chunk) else { return NO_STORE };
    // Unlike the start, an offset that was issued names the very stream or chain that issued it.
    let is_specific = match (start, feed.id()) {
        (Start::Offset(offset), FeedId::Stream(_)) => offset.position() > 0,
        (Start::Offset(offset), FeedId::Chain(..)) => offset != Offset::ZERO,
        _ => false,
    };
    let seconds = match (feed.id(), is_specific) {
        (FeedId::Chain(..), true) if chunk.settled => return IMMUTABLE,
        (FeedId::Stream(_), true) if chunk.settled => STREAM_CHUNK_SECONDS,
        (_, true) if params.live.is_some() => LIVE_SECONDS,
        (FeedId::Chain(..), _) => return BRIEFLY,
        // A writer must read its own writes, even through its browser's cache.
        (FeedId::Stream(_), _) => return REVALIDATE,
    };
    headers::value(&format!(
        "public, max-age={}",
        seconds.min(feed.lifetime(now).unwrap_or(seconds))
    ))
}
