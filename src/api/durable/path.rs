//! Where streams live in the URL space.

use percent_encoding::percent_decode_str;

use crate::{api::ApiError, text::excerpt};

/// The path of every request to this frontend starts with this.
pub const ROOT: &str = "/v1/stream/";

/// Decodes the percent escapes of a path.
pub fn decode(path: &str) -> Result<std::borrow::Cow<'_, str>, ApiError> {
    let decoded = percent_decode_str(path).decode_utf8();
    decoded.map_err(|_| ApiError::bad_request(format!("the path {} is not UTF-8", excerpt(path))))
}
