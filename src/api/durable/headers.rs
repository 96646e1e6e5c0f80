//! The protocol's headers, and strict ways to read them.

use axum::http::{HeaderMap, HeaderName, HeaderValue};

use crate::{api::ApiError, block::MAX_NUMBER, streams::Offset, text::excerpt};

pub const NEXT_OFFSET: HeaderName = HeaderName::from_static("stream-next-offset");
pub const UP_TO_DATE: HeaderName = HeaderName::from_static("stream-up-to-date");
pub const CURSOR: HeaderName = HeaderName::from_static("stream-cursor");
pub const CLOSED: HeaderName = HeaderName::from_static("stream-closed");
pub const SEQ: HeaderName = HeaderName::from_static("stream-seq");
pub const TTL: HeaderName = HeaderName::from_static("stream-ttl");
pub const EXPIRES_AT: HeaderName = HeaderName::from_static("stream-expires-at");
pub const FORKED_FROM: HeaderName = HeaderName::from_static("stream-forked-from");
pub const FORK_OFFSET: HeaderName = HeaderName::from_static("stream-fork-offset");
pub const FORK_SUB_OFFSET: HeaderName = HeaderName::from_static("stream-fork-sub-offset");
pub const SSE_ENCODING: HeaderName = HeaderName::from_static("stream-sse-data-encoding");
pub const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
pub const PRODUCER_ID: HeaderName = HeaderName::from_static("producer-id");
pub const PRODUCER_EPOCH: HeaderName = HeaderName::from_static("producer-epoch");
pub const PRODUCER_SEQ: HeaderName = HeaderName::from_static("producer-seq");
pub const EXPECTED_SEQ: HeaderName = HeaderName::from_static("producer-expected-seq");
pub const RECEIVED_SEQ: HeaderName = HeaderName::from_static("producer-received-seq");
/// This one is not the protocol's. It says how many bytes a read with `last_bytes` has left out.
pub const SKIPPED_BYTES: HeaderName = HeaderName::from_static("blocklog-skipped-bytes");

pub const TRUE: HeaderValue = HeaderValue::from_static("true");
pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// The longest value of a header that is stored with a stream.
pub const MAX_VALUE_BYTES: usize = 256;

pub fn offset(offset: Offset) -> HeaderValue {
    HeaderValue::from_bytes(&offset.to_ascii()).expect("digits are a valid header value")
}

/// Makes a header value of text that is known to be valid, because it was built here or once came
/// in as a header value.
pub fn value(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).expect("the text is a valid header value")
}

pub fn is_true(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.get(name).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"true"))
}

/// Returns a header's bytes. It refuses one that is repeated or longer than `limit`.
pub fn bytes<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
    limit: usize,
) -> Result<Option<&'a [u8]>, ApiError> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (Some(_), Some(_)) => Err(ApiError::bad_request(format!("{name} is given twice"))),
        (Some(value), _) if value.len() > limit => {
            Err(ApiError::bad_request(format!("{name} is longer than the limit of {limit} bytes")))
        }
        (value, _) => Ok(value.map(HeaderValue::as_bytes)),
    }
}

pub fn text<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
    limit: usize,
) -> Result<Option<&'a str>, ApiError> {
    let text = bytes(headers, name, limit)?.map(str::from_utf8).transpose();
    text.map_err(|_| ApiError::bad_request(format!("{name} is not UTF-8")))
}

/// Reads a header with `parse`. If that fails, `expected` completes the message "it must be …".
pub fn parsed<T>(
    headers: &HeaderMap,
    name: &HeaderName,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<Option<T>, ApiError> {
    let refuse = |text| {
        ApiError::bad_request(format!("{name} must be {expected}, but is {}", excerpt(text)))
    };
    text(headers, name, MAX_VALUE_BYTES)?
        .map(|text| parse(text).ok_or_else(|| refuse(text)))
        .transpose()
}

pub fn integer(headers: &HeaderMap, name: &HeaderName) -> Result<Option<u64>, ApiError> {
    parsed(headers, name, "a whole number below 2^53, with no sign or leading zero", |text| {
        let is_plain = text == "0" || text.starts_with(|c| matches!(c, '1'..='9'));
        text.parse().ok().filter(|number| is_plain && *number <= MAX_NUMBER)
    })
}
