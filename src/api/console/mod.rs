//! The console at `/`: static files in the binary, which use the same routes as any client.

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
    ($($kind:literal: [$($name:literal),* $(,)?]),* $(,)?) => {
        &[
            File { path: "/", content_type: "text/html; charset=utf-8", text: include_str!("assets/index.html") },
            $($(File {
                path: concat!("/console/", $name),
                content_type: concat!($kind, "; charset=utf-8"),
                text: include_str!(concat!("assets/", $name)),
            },)*)*
        ]
    };
}

const FILES: &[File] = files! {
    "image/svg+xml": ["icon.svg"],
    "text/css": [
        "styles/charts.css", "styles/forms.css", "styles/layout.css", "styles/parts.css",
        "styles/tables.css", "styles/theme.css",
    ],
    "text/javascript": [
        "main.js",
        "client/directory.js", "client/events.js", "client/http.js", "client/rpc.js",
        "client/status.js", "client/streams.js",
        "evm/abi.js", "evm/filter.js", "evm/keccak.js", "evm/scan.js", "evm/signatures.js",
        "pages/address.js", "pages/block.js", "pages/blocks.js", "pages/connect.js",
        "pages/coverage.js", "pages/overview.js", "pages/playground.js", "pages/protocol.js",
        "pages/protocols.js", "pages/search.js", "pages/stream.js", "pages/streams.js",
        "pages/transaction.js", "pages/triage.js",
        "shell/header.js", "shell/router.js", "shell/routes.js", "shell/sign-in.js",
        "snippets/filter.js", "snippets/node.js",
        "ui/calls.js", "ui/chart.js", "ui/code.js", "ui/coverage.js", "ui/dom.js",
        "ui/filter-form.js", "ui/forks.js", "ui/format.js", "ui/health.js", "ui/json.js",
        "ui/links.js", "ui/logs.js", "ui/matches.js", "ui/messages.js", "ui/parts.js",
        "ui/protocols.js", "ui/state.js", "ui/transactions.js", "ui/triage.js", "ui/vitals.js",
    ],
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
