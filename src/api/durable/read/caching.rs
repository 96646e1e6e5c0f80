//! What caches are told: how long an answer stays good, and its entity tag.

use std::ops::Range;

use axum::http::{HeaderMap, HeaderValue, header::IF_NONE_MATCH};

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
    let is_specific = matches!(start, Start::Offset(offset) if offset != Offset::ZERO);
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

/// Builds a response's ETag. It covers the up-to-date and closed flags too, or a 304 could hide
/// that a stream has grown or closed.
pub fn entity_tag(
    feed: FeedId,
    range: Range<Offset>,
    chunk: Option<&Chunk>,
    up_to_date: bool,
    closed: bool,
) -> String {
    let identity = match feed {
        FeedId::Stream(id) => id,
        FeedId::Chain(..) => chunk.map_or(0, |chunk| chunk.digest),
    };
    let state = match (up_to_date, closed) {
        (_, true) => ":c",
        (true, _) => ":u",
        _ => "",
    };
    let encoding = chunk.and_then(|chunk| chunk.form.content_encoding());
    let (colon, encoding) = encoding.map_or(("", ""), |name| (":", name));
    format!("\"{identity:x}:{}:{}{state}{colon}{encoding}\"", range.start, range.end)
}

/// Returns whether `If-None-Match` names this tag. Proxies weaken tags, so the comparison is weak.
pub fn is_current(request: &HeaderMap, tag: &str) -> bool {
    let lists = request.get_all(IF_NONE_MATCH).iter().filter_map(|value| value.to_str().ok());
    let mut tags = lists.flat_map(|list| list.split(',')).map(str::trim);
    tags.any(|other| other == "*" || other.trim_start_matches("W/") == tag)
}
