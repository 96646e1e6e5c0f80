//! Browsers. Any origin may read, only loopback and configured origins may write, and stored
//! content never runs as a page on this origin.

use std::str::FromStr;

use axum::{
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use url::{Host, Url};

use super::Options;
use crate::{api::ApiError, text::excerpt};

const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");
const ALLOWED_HEADERS: &str = "authorization, content-type, if-none-match, *";

/// An origin in the form that browsers send, or `*` for all.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AllowedOrigin(String);

impl FromStr for AllowedOrigin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match Url::parse(text) {
            Ok(url) if url.origin().is_tuple() && url.path() == "/" => {
                Ok(Self(url.origin().ascii_serialization()))
            }
            _ if text == "*" => Ok(Self(text.to_owned())),
            _ => Err("expected an origin such as https://app.example, or *"),
        }
    }
}

fn may_write(origin: &[u8], allowed: &[AllowedOrigin]) -> bool {
    let url = str::from_utf8(origin).ok().and_then(|origin| Url::parse(origin).ok());
    let is_loopback = match url.as_ref().and_then(Url::host) {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    is_loopback || allowed.iter().any(|allowed| allowed.0 == "*" || allowed.0.as_bytes() == origin)
}

/// A page can send a plain POST without a preflight, so the request itself is checked. Only
/// browsers send `Origin`, and they always send it with a write.
pub fn check_may_write(request: &Parts, options: &Options) -> Result<(), ApiError> {
    match request.headers.get(header::ORIGIN) {
        Some(origin) if !may_write(origin.as_bytes(), &options.allowed_origins) => {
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
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, methods),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED_HEADERS),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
        (header::VARY, "origin"),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}

/// Adds what every response needs, errors included.
pub fn protect(request: &Parts, headers: &mut HeaderMap) {
    const ANY: HeaderValue = HeaderValue::from_static("*");
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    headers.insert(RESOURCE_POLICY, const { HeaderValue::from_static("cross-origin") });
    // A read gets these even without `Origin`, since a cache may hand it to a browser later.
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    if is_read || request.headers.contains_key(header::ORIGIN) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, ANY);
        let policy = const { HeaderValue::from_static("sandbox; default-src 'none'") };
        headers.insert(header::CONTENT_SECURITY_POLICY, policy);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_listed_origins_may_write() {
        let allowed = ["HTTPS://App.Example:443/".parse().unwrap()];
        for origin in
            ["http://localhost:5173", "http://127.0.0.1", "http://[::1]:80", "https://app.example"]
        {
            assert!(may_write(origin.as_bytes(), &allowed), "{origin}");
        }
        for origin in [
            "null",
            "",
            "http://app.example",
            "http://localhost.example",
            "http://127.0.0.1.example",
        ] {
            assert!(!may_write(origin.as_bytes(), &allowed), "{origin}");
            assert!(may_write(origin.as_bytes(), &["*".parse().unwrap()]));
        }
        assert!(
            ["app.example", "https://app.example/page"]
                .iter()
                .all(|t| t.parse::<AllowedOrigin>().is_err())
        );
    }
}
