//! Decides which web pages may use the node, by their origin.
//!
//! By default a page of any origin may read. Frontends answer on that assumption, and access
//! control narrows their answers when the reading origins are restricted.

use std::str::FromStr;

use axum::http::{
    HeaderMap, HeaderName, HeaderValue, Request, StatusCode,
    header::{ACCESS_CONTROL_ALLOW_ORIGIN, HOST, ORIGIN, VARY},
};
use url::{Host, Url};

use super::ApiError;
use crate::text::excerpt;

pub const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

/// An origin in the form that browsers send, or `*` for all.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AllowedOrigin(String);

impl AllowedOrigin {
    pub fn is_any(&self) -> bool {
        self.0 == "*"
    }

    /// Returns whether this names the origin in an `Origin` header. `*` names none.
    pub fn names(&self, origin: &[u8]) -> bool {
        !self.is_any() && self.0.as_bytes() == origin
    }

    /// Returns the origin of a URL that may have a path.
    pub fn of(url: &Url) -> Self {
        Self(url.origin().ascii_serialization())
    }
}

impl FromStr for AllowedOrigin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match Url::parse(text) {
            Ok(url) if url.origin().is_tuple() && url.path() == "/" => Ok(Self::of(&url)),
            _ if text.trim() == "*" => Ok(Self("*".to_owned())),
            _ => Err("expected an origin such as https://app.example, or *"),
        }
    }
}

/// Returns whether an `Origin` header names a loopback origin or a listed one.
pub fn is_allowed(origin: &[u8], allowed: &[AllowedOrigin]) -> bool {
    let url = str::from_utf8(origin).ok().and_then(|origin| Url::parse(origin).ok());
    let is_loopback = match url.as_ref().and_then(Url::host) {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    is_loopback || allowed.iter().any(|allowed| allowed.is_any() || allowed.names(origin))
}

/// Which pages a response may be shown to.
#[derive(Debug, Default)]
pub enum Audience {
    #[default]
    AnyOrigin,
    /// Only the origin that asked may see it. No page may if the request did not come from one.
    Only(Option<HeaderValue>),
}

impl Audience {
    /// Refuses a request from a page that may not read. `allowed` is `None` if all may.
    ///
    /// CORS alone would not do, because browsers do not apply it to WebSockets.
    pub fn of<B>(
        request: &Request<B>,
        allowed: Option<&[AllowedOrigin]>,
    ) -> Result<Self, ApiError> {
        let Some(allowed) = allowed else { return Ok(Self::AnyOrigin) };
        match request.headers().get(ORIGIN) {
            Some(origin) if !is_allowed(origin.as_bytes(), allowed) && !is_own(origin, request) => {
                let message = format!(
                    "pages from {} may not use this node. See --allow-read-origin",
                    excerpt(origin)
                );
                Err(ApiError::new(StatusCode::FORBIDDEN, "ORIGIN_FORBIDDEN", message))
            }
            origin => Ok(Self::Only(origin.cloned())),
        }
    }

    /// Narrows the headers of a response that was made for any origin.
    pub fn apply(self, headers: &mut HeaderMap) {
        let Self::Only(origin) = self else { return };
        if headers.remove(ACCESS_CONTROL_ALLOW_ORIGIN).is_some() {
            headers.extend(origin.map(|origin| (ACCESS_CONTROL_ALLOW_ORIGIN, origin)));
        }
        // A script or an image is requested with no `Origin`, and must not load on another site.
        headers.insert(RESOURCE_POLICY, HeaderValue::from_static("same-origin"));
        headers.append(VARY, HeaderValue::from_static("origin"));
    }
}

/// Returns whether the page was served by this node, as the console is.
fn is_own<B>(origin: &HeaderValue, request: &Request<B>) -> bool {
    let header = || request.headers().get(HOST)?.to_str().ok();
    let host = request.uri().authority().map(|authority| authority.as_str()).or_else(header);
    let page = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
    page.zip(host).is_some_and(|((_, page), host)| page.eq_ignore_ascii_case(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_listed_origins_are_allowed() {
        let allowed = ["HTTPS://App.Example:443/".parse().unwrap()];
        for origin in
            ["http://localhost:5173", "http://127.0.0.1", "http://[::1]:80", "https://app.example"]
        {
            assert!(is_allowed(origin.as_bytes(), &allowed), "{origin}");
        }
        for origin in [
            "null",
            "",
            "http://app.example",
            "http://localhost.example",
            "http://127.0.0.1.example",
        ] {
            assert!(!is_allowed(origin.as_bytes(), &allowed), "{origin}");
            assert!(is_allowed(origin.as_bytes(), &["*".parse().unwrap()]));
        }
        assert!(
            ["app.example", "https://app.example/page"]
                .iter()
                .all(|t| t.parse::<AllowedOrigin>().is_err())
        );
    }
}
