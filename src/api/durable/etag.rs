//! Entity tags, and the requests that depend on them.
//!
//! A tag is `"identity:start:end"`, followed by `:u` or `:c` at the tail of an open or a closed stream,
//! and by the content encoding if there is one.

use std::ops::Range;

use axum::http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{IF_MATCH, IF_NONE_MATCH},
};

use super::headers;
use crate::{
    store::kv::StreamId,
    streams::{Expected, Offset, Precondition},
};

/// Builds a read's tag. It covers the up-to-date and closed flags too, or a 304 could hide that a stream
/// has grown or closed.
pub fn of_read(
    identity: u64,
    range: Range<Offset>,
    up_to_date: bool,
    closed: bool,
    encoding: Option<&str>,
) -> HeaderValue {
    let state = match (up_to_date, closed) {
        (_, true) => ":c",
        (true, _) => ":u",
        _ => "",
    };
    let (colon, encoding) = encoding.map_or(("", ""), |name| (":", name));
    let Range { start, end } = range;
    headers::value(&format!("\"{identity:x}:{start}:{end}{state}{colon}{encoding}\""))
}

/// Builds the tag of an application stream as it is now, which is that of a read at its tail.
pub fn of_tail(stream: StreamId, tail: Offset, closed: bool) -> HeaderValue {
    of_read(stream.0, tail..tail, true, closed, None)
}

/// Returns the tags that a header lists. Proxies weaken tags, so a weak one counts as its strong form.
fn listed(request: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lists = request.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(|tag| tag.trim().trim_start_matches("W/"))
}

/// Returns whether `If-None-Match` names this tag.
pub fn is_current(request: &HeaderMap, tag: &HeaderValue) -> bool {
    listed(request, IF_NONE_MATCH).any(|other| other == "*" || other == tag)
}

/// Reads `If-Match`. It takes the tag of any answer that reached the tail, or the tail's offset. Anything
/// else matches nothing.
pub fn precondition(request: &HeaderMap) -> Precondition {
    let expected = || listed(request, IF_MATCH).filter_map(expected).collect();
    Precondition(request.contains_key(IF_MATCH).then(expected))
}

fn expected(tag: &str) -> Option<Expected> {
    match Vec::from_iter(tag.trim_matches('"').split(':'))[..] {
        ["*"] => Some(Expected::default()),
        [offset] => Some(Expected { tail: Some(offset.parse().ok()?), ..Expected::default() }),
        [stream, _, end, state @ ("u" | "c"), ..] => Some(Expected {
            stream: Some(StreamId(u64::from_str_radix(stream, 16).ok()?)),
            tail: Some(end.parse().ok()?),
            closed: Some(state == "c"),
        }),
        _ => None,
    }
}
