//! The console at `/`: a few static files in the binary, which use the same routes as any client.

use axum::{
    Router,
    http::{
        Method,
        header::{
            CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY,
            X_CONTENT_TYPE_OPTIONS,
        },
    },
    routing::get,
};

use super::auth::Access;

/// This policy forbids content from other hosts, inline scripts and styles, and turning text into
/// markup.
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'";

struct File {
    path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

macro_rules! files {
    ($($name:literal: $kind:literal),* $(,)?) => {
        &[
            File { path: "/", content_type: "text/html; charset=utf-8", text: include_str!("assets/index.html") },
            $(File {
                path: concat!("/console/", $name),
                content_type: concat!($kind, "; charset=utf-8"),
                text: include_str!(concat!("assets/", $name)),
            }),*
        ]
    };
}

const FILES: &[File] = files! {
    "icon.svg": "image/svg+xml",
    "style.css": "text/css",
    "api.js": "text/javascript",
    "chain.js": "text/javascript",
    "chart.js": "text/javascript",
    "connect.js": "text/javascript",
    "dom.js": "text/javascript",
    "format.js": "text/javascript",
    "main.js": "text/javascript",
    "proofs.js": "text/javascript",
    "protocols.js": "text/javascript",
    "streams.js": "text/javascript",
    "triage.js": "text/javascript",
    "vitals.js": "text/javascript",
};

/// The files hold no data, and the page must load before its user can enter a key.
pub fn access(method: &Method, path: &str) -> Option<Access> {
    Access::open_to_read(method).filter(|_| FILES.iter().any(|file| file.path == path))
}

pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, &File { path, content_type, text }| {
        let headers = [
            (CONTENT_TYPE, content_type),
            (CACHE_CONTROL, "no-cache"),
            (CONTENT_SECURITY_POLICY, POLICY),
            (REFERRER_POLICY, "no-referrer"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        router.route(path, get(async move || (headers, text)))
    })
}
