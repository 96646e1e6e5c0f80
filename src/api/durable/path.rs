//! Where streams live in the URL space.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{api::ApiError, text::excerpt};

/// The root under which streams live.
pub const ROOT: &str = "/v1/stream/";
/// The same streams are here too, because the official proxy and others look for them here.
const SECOND_ROOT: &str = "/v1/streams/";

/// Splits a URL's path into one of the roots and the rest, if it starts with either.
pub fn split_root(path: &str) -> Option<(&'static str, &str)> {
    [ROOT, SECOND_ROOT].into_iter().find_map(|root| Some((root, path.strip_prefix(root)?)))
}

/// Decodes the percent escapes of a path.
pub fn decode(path: &str) -> Result<std::borrow::Cow<'_, str>, ApiError> {
    let decoded = percent_decode_str(path).decode_utf8();
    decoded.map_err(|_| ApiError::bad_request(format!("the path {} is not UTF-8", excerpt(path))))
}

/// Escapes a stream's path for use in a URL.
pub fn encode(path: &str) -> String {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_');
    utf8_percent_encode(path, ESCAPED).to_string()
}
