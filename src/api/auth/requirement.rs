//! What each request needs.

use axum::http::Method;
use percent_encoding::percent_decode_str;

use crate::{
    api::{console, durable},
    store::kv::Scope,
    streams::StreamPath,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PortKind {
    Http,
    Grpc,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Requirement {
    /// It tells nothing of what is stored, or brings a token that its route checks before it reads
    /// the body. The gate does not count it towards a rate limit.
    Nothing,
    SignIn,
    Scope(Scope),
}

impl Requirement {
    pub fn of(port: PortKind, method: &Method, path: &str) -> Self {
        if port == PortKind::Grpc {
            let is_health = path.starts_with("/grpc.health.v1.Health/");
            return if is_health { Self::Nothing } else { Self::Scope(Scope::Read) };
        }
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        // As the frontend reads it, or an escape could pass a control route off as a stream.
        let stream = path
            .strip_prefix(durable::ROOT)
            .map(|rest| percent_decode_str(rest).decode_utf8_lossy());
        let parts: Vec<_> = stream.iter().flat_map(|path| path.split('/')).collect();
        match parts[..] {
            _ if method == Method::OPTIONS => Self::Nothing,
            [StreamPath::CONTROL, "jwks.json"] if is_read => Self::Nothing,
            [StreamPath::CONTROL, "subscriptions", _, "callback" | "ack" | "release"]
                if method == Method::POST =>
            {
                Self::Nothing
            }
            // Even reading a subscription shows its webhook's URL, which may hold a secret.
            [StreamPath::CONTROL, ..] => Self::Scope(Scope::Write),
            _ if super::sign_in::ROUTES.contains(&path) => Self::SignIn,
            _ if !is_read => Self::Scope(Scope::Write),
            _ if matches!(path, "/healthz" | "/readyz") || console::serves(path) => Self::Nothing,
            _ => Self::Scope(Scope::Read),
        }
    }
}

pub fn takes_token_in_query(path: &str) -> bool {
    matches!(path, "/chain/v1/stream" | "/chain/v1/stream/sse")
}
