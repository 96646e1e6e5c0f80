//! The terms in which a frontend states what its routes require, and the default for the rest.

use axum::http::Method;

use crate::store::kv::Scope;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PortKind {
    Http,
    Grpc,
}

/// What a request must bring to reach its route, on a node that runs with `--auth`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Requirement {
    /// The request needs no credential and is not rate limited. Its route must reveal nothing that
    /// is stored, or check a token of its own before it reads the body.
    Nothing,
    /// The request needs no credential, but counts towards its sender's rate limit.
    RateLimitOnly,
    /// The sender must have at least this scope, and the request counts towards its rate limit.
    Scope(Scope),
}

/// Which of a client's allowances a request counts towards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Meter {
    Requests,
    /// An indexer makes a call or two for each block, so JSON-RPC has far higher limits.
    JsonRpc,
    /// This counts the requests with all the URLs that one key has signed.
    SignedUrls,
}

/// How access to one route is decided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Access {
    pub requirement: Requirement,
    /// Whether the credential may also come as `?token=`. Browsers cannot add headers to an
    /// `EventSource` or a `WebSocket`, but proxies log queries, so few routes allow it.
    pub takes_query_token: bool,
    /// Whether the credential may be the token of a signed URL, which also comes as `?token=`.
    pub takes_signed_url: bool,
    /// Whether an API key may also be the last segment of the path.
    pub takes_path_key: bool,
    pub meter: Meter,
    /// Whether the route checks the sender's `Permissions` itself. Any other refuses a key that may not read
    /// everything, so a new route shows such a key nothing.
    pub checks_permissions: bool,
    /// Whether the route makes a writer that is over its rate wait, by calling `wait_for_turn`.
    pub slows_writers: bool,
}

impl Access {
    pub const OPEN: Self = Self::new(Requirement::Nothing);
    pub const READ: Self = Self::new(Requirement::Scope(Scope::Read));
    pub const WRITE: Self = Self::new(Requirement::Scope(Scope::Write));

    pub const fn new(requirement: Requirement) -> Self {
        Self {
            requirement,
            takes_query_token: false,
            takes_signed_url: false,
            takes_path_key: false,
            meter: Meter::Requests,
            checks_permissions: false,
            slows_writers: false,
        }
    }

    pub const fn checking_permissions(self) -> Self {
        Self { checks_permissions: true, ..self }
    }

    /// Returns the default for HTTP routes: GET and HEAD need read scope, and the rest write scope.
    pub fn by_method(method: &Method) -> Self {
        if matches!(*method, Method::GET | Method::HEAD) { Self::READ } else { Self::WRITE }
    }

    /// Makes GET and HEAD open, and leaves other methods to the default.
    pub fn open_to_read(method: &Method) -> Option<Self> {
        matches!(*method, Method::GET | Method::HEAD).then_some(Self::OPEN)
    }
}

/// Says what a frontend requires of a request with this method and undecoded path. It returns `None`
/// for a path that is not the frontend's own, or for which the default will do.
pub type AccessRule = fn(&Method, &str) -> Option<Access>;

/// The access rules of all the frontends on one port.
#[derive(Debug, Clone, Copy)]
pub struct AccessPolicy {
    pub port: PortKind,
    pub rules: &'static [AccessRule],
}

impl AccessPolicy {
    /// Applies the first rule that knows the request, or else the port's default.
    pub fn access(&self, method: &Method, path: &str) -> Access {
        let stated = self.rules.iter().find_map(|rule| rule(method, path));
        match self.port {
            // Every gRPC call is a POST, so its method says nothing.
            PortKind::Grpc => stated.unwrap_or(Access::READ),
            PortKind::Http => {
                let mut access = stated.unwrap_or_else(|| Access::by_method(method));
                // A browser never sends a credential with a CORS preflight.
                if method == Method::OPTIONS {
                    access.requirement = Requirement::Nothing;
                }
                access
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn posts_are_reads(_: &Method, path: &str) -> Option<Access> {
        (path == "/rpc").then_some(Access::READ)
    }

    #[test]
    fn a_frontend_may_call_its_posts_reads_and_other_routes_need_a_credential() {
        let policy = AccessPolicy { port: PortKind::Http, rules: &[posts_are_reads] };
        assert_eq!(policy.access(&Method::POST, "/rpc"), Access::READ);
        assert_eq!(policy.access(&Method::OPTIONS, "/rpc"), Access::OPEN);
        assert_eq!(policy.access(&Method::POST, "/new"), Access::WRITE);
        assert_eq!(policy.access(&Method::GET, "/new"), Access::READ);

        let policy = AccessPolicy { port: PortKind::Grpc, rules: &[] };
        assert_eq!(policy.access(&Method::POST, "/new"), Access::READ);
        assert_eq!(policy.access(&Method::OPTIONS, "/new"), Access::READ);
    }
}
