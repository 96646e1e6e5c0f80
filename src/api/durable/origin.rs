//! Protects streams from web pages. Only loopback and configured origins may write, and stored
//! content never runs as a page on this origin. Access control decides which origins may read.

use axum::{
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts},
    response::Response,
};

use super::{path::split_root, state::Options};
use crate::{
    api::{
        AllowedOrigin, ApiError, cors,
        origins::{RESOURCE_POLICY, is_allowed},
    },
    streams::StreamPath,
    text::excerpt,
};

const ALLOWED_HEADERS: &str = "authorization, content-type, if-none-match, *";

/// Refuses a write from a page whose origin is not allowed. A page can send a plain POST without a
/// preflight, so the request itself is checked. Only browsers send `Origin`, and they always send
/// it with a write.
pub fn check_may_write(request: &Parts, options: &Options) -> Result<(), ApiError> {
    match request.headers.get(header::ORIGIN) {
        Some(origin) if !is_allowed(origin.as_bytes(), &options.allowed_origins) => {
            let origin = excerpt(origin);
            let message = format!("pages from {origin} may only read streams. See --allow-origin");
            Err(ApiError::new(StatusCode::FORBIDDEN, "ORIGIN_FORBIDDEN", message))
        }
        _ => Ok(()),
    }
}

pub fn preflight(request: &Parts, options: &Options) -> Response {
    let methods = match check_may_write(request, options) {
        Ok(()) => "GET, HEAD, PUT, POST, DELETE",
        Err(_) => "GET, HEAD",
    };
    let mut response = cors::preflight(Some(methods), ALLOWED_HEADERS);
    response.headers_mut().insert(header::VARY, HeaderValue::from_static("origin"));
    response
}

/// Adds the security and CORS headers that every response needs, errors included.
pub fn protect(request: &Parts, headers: &mut HeaderMap) {
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    headers.insert(RESOURCE_POLICY, const { HeaderValue::from_static("cross-origin") });
    // A read gets these even without `Origin`, since a cache may hand it to a browser later.
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    if is_read || request.headers.contains_key(header::ORIGIN) {
        cors::allow_any_origin(headers);
        let policy = const { HeaderValue::from_static("sandbox; default-src 'none'") };
        headers.insert(header::CONTENT_SECURITY_POLICY, policy);
    }
}

/// Lets the origins that `--allow-origin` names send credentials to an application stream, such as the
/// cookie of a proxy in front of the node. Chain streams are left alone, because many CDNs ignore `Vary`.
pub fn allow_credentials(request: &Parts, options: &Options, headers: &mut HeaderMap) {
    let origins = &options.allowed_origins;
    let is_chain = |(_, path): (_, &str)| path.split('/').next() == Some(StreamPath::CHAINS);
    if origins.iter().all(AllowedOrigin::is_any)
        || split_root(request.uri.path()).is_some_and(is_chain)
    {
        return;
    }
    if request.method != Method::OPTIONS {
        headers.append(header::VARY, const { HeaderValue::from_static("origin") });
    }
    cors::allow_credentials(origins, &request.headers, headers);
}
