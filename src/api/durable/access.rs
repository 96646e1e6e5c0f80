//! What this frontend's routes require. Streams use the default, so only the control routes are here.

use axum::http::Method;
use percent_encoding::percent_decode_str;

use super::path::ROOT;
use crate::{api::auth::Access, streams::StreamPath};

/// States what the control routes under `__ds/` require.
pub fn access(method: &Method, path: &str) -> Option<Access> {
    // The path is decoded as the router decodes it, or an escape could pass a control route off as
    // a stream.
    let path = percent_decode_str(path.strip_prefix(ROOT)?).decode_utf8_lossy();
    let mut parts = path.split('/');
    if parts.next() != Some(StreamPath::CONTROL) {
        return None;
    }
    Some(match (method, &Vec::from_iter(parts)[..]) {
        (&Method::GET | &Method::HEAD, ["jwks.json"]) => Access::OPEN,
        // These routes check the token of the worker's wake themselves.
        (&Method::POST, ["subscriptions", _, "callback" | "ack" | "release"]) => Access::OPEN,
        // Even reading a subscription shows its webhook's URL, which may hold a secret.
        _ => Access::WRITE,
    })
}
