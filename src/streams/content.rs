//! Content types, and how a request's body becomes fragments that are ready to be stored.

use bytes::Bytes;

use super::{Streams, json, json::InvalidJson};
use crate::store::{
    StoreError, blocking,
    kv::{Fragment, MAX_FRAGMENT},
};

/// A body up to this size is prepared on the async thread, and a larger one on a blocking thread.
const INLINE_BYTES: usize = 64 << 10;

/// A content type as it was written. Parameters and letter case do not count in comparisons.
#[derive(Debug, Clone, Copy)]
pub struct ContentType<'a>(pub &'a str);

impl ContentType<'_> {
    pub const DEFAULT: &'static str = "application/octet-stream";
    pub const JSON: &'static str = "application/json";

    fn essence(&self) -> &str {
        self.0[..self.0.bytes().position(|byte| byte == b';').unwrap_or(self.0.len())].trim_ascii()
    }

    pub fn is_well_formed(&self) -> bool {
        let is_token = |part: &str| {
            !part.is_empty()
                && part.bytes().all(|b| b.is_ascii_alphanumeric() || b"!#$&^_.+-".contains(&b))
        };
        self.essence().split_once('/').is_some_and(|(kind, name)| is_token(kind) && is_token(name))
    }

    pub fn matches(&self, other: &str) -> bool {
        self.0 == other || self.essence().eq_ignore_ascii_case(ContentType(other).essence())
    }

    pub fn is_json(&self) -> bool {
        self.matches(Self::JSON)
    }

    pub fn is_text(&self) -> bool {
        self.is_json() || self.0.get(..5).is_some_and(|kind| kind.eq_ignore_ascii_case("text/"))
    }
}

/// The encoded fragments of one append. There are none for an empty body or an empty JSON array.
pub(super) type Fragments = Vec<Bytes>;

impl Streams {
    /// Splits a body into encoded fragments. Invalid JSON is returned as the inner error, because
    /// the caller may have another refusal to report first.
    pub(super) async fn prepare(
        &self,
        body: Bytes,
        is_json: bool,
    ) -> Result<Result<Fragments, InvalidJson>, StoreError> {
        let time = self.clock.now();
        let depth = self.options.max_json_depth;
        let is_small = body.len() <= INLINE_BYTES;
        let prepare = move || match is_json && !body.is_empty() {
            true => json::flatten(&body, depth).map(|messages| split(&messages, time)),
            false => Ok(split(&body, time)),
        };
        if is_small { Ok(prepare()) } else { blocking(move || Ok(prepare())).await }
    }
}

fn split(bytes: &[u8], time: u64) -> Fragments {
    let count = bytes.len().div_ceil(MAX_FRAGMENT);
    let encode = |(index, fragment)| Fragment::encode(time, index + 1 == count, fragment);
    bytes.chunks(MAX_FRAGMENT).enumerate().map(encode).collect()
}

/// Returns how many of a stream's bytes the fragments hold.
pub(super) fn size_of(fragments: &Fragments) -> u64 {
    fragments.iter().map(Fragment::len_of).sum()
}
