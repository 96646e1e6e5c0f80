//! What this frontend's routes require.

use axum::http::Method;
use percent_encoding::percent_decode_str;

use super::{path::split_root, signed_urls};
use crate::{api::auth::Access, streams::StreamPath};

/// States what streams and the control routes under `__ds/` require.
pub fn access(method: &Method, path: &str) -> Option<Access> {
    // The path is decoded as the router decodes it, or an escape could pass a control route off as
    // a stream.
    let path = percent_decode_str(split_root(path)?.1).decode_utf8_lossy();
    let mut parts = path.split('/');
    let first = parts.next();
    if first != Some(StreamPath::CONTROL) {
        return Some(Access {
            slows_writers: first != Some(StreamPath::CHAINS),
            takes_signed_url: true,
            ..Access::by_method(method).checking_permissions()
        });
    }
    Some(match (method, &Vec::from_iter(parts)[..]) {
        (&Method::GET | &Method::HEAD, ["jwks.json"]) => Access::OPEN,
        (_, [signed_urls::ROUTE]) => Access::READ.checking_permissions(),
        // These routes check the token of the worker's wake themselves.
        (&Method::POST, ["subscriptions", _, "callback" | "ack" | "release"]) => Access::OPEN,
        // Even reading a subscription shows its webhook's URL, which may hold a secret.
        _ => Access::WRITE.checking_permissions(),
    })
}
