//! Access control. It decides who may do what, for both ports, before any frontend sees a request.
//!
//! It knows no route. Each frontend states what its routes require with an access rule, and a route
//! that no rule mentions requires a credential.

mod address;
mod keys;
mod limits;
mod nonces;
mod options;
mod permissions;
mod principal;
mod requirement;
mod response;
mod signed_urls;
mod tokens;
mod validity;

use std::{net::IpAddr, sync::Arc};

use axum::http::{
    HeaderValue, Request, StatusCode, Version,
    header::{AUTHORIZATION, HOST},
};

pub use self::{
    address::Hosts,
    keys::{KeyError, KeyInfo, Keys},
    limits::Rates,
    options::{AuthOptions, Options},
    permissions::Permissions,
    principal::Principal,
    requirement::{Access, AccessPolicy, Meter, PortKind, Requirement},
    response::{Admission, refusal},
    validity::Validity,
};
use self::{
    limits::{Limits, WebSocketPermit},
    nonces::Nonces,
    principal::Identity,
    tokens::Tokens,
};
use super::{AllowedOrigin, ApiError, origins::Audience};
use crate::{
    store::{Store, StoreError, kv::Scope},
    text::excerpt,
};

/// Checks the origin, the host and the credential of every request on the network ports.
pub struct AccessControl {
    pub(super) hosts: Hosts,
    read_origins: Option<Vec<AllowedOrigin>>,
    pub(super) write_origins: Vec<AllowedOrigin>,
    pub keys: Keys,
    pub(super) auth: Option<Authenticator>,
}

/// Checks and issues credentials. Only a node that runs with `--auth` has one.
pub(super) struct Authenticator {
    pub options: AuthOptions,
    pub tokens: Tokens,
    pub nonces: Nonces,
    limits: Limits,
}

impl AccessControl {
    pub fn load(store: Arc<Store>, options: Options) -> Result<Self, StoreError> {
        let auth = |options: AuthOptions| {
            let tokens = Tokens::load(&store, &options)?;
            let nonces = Nonces::new(options.challenge_lifetime)?;
            Ok::<_, StoreError>(Authenticator {
                limits: Limits::new(options.rates),
                options,
                tokens,
                nonces,
            })
        };
        let auth = options.auth.map(auth).transpose()?;
        Ok(Self {
            hosts: options.hosts,
            read_origins: options.read_origins,
            write_origins: options.write_origins,
            keys: Keys::load(store)?,
            auth,
        })
    }

    pub fn requires_auth(&self) -> bool {
        self.auth.is_some()
    }

    /// Admits or refuses a request. Its response must be passed through the returned [`Admission`].
    pub fn admit<B>(
        &self,
        policy: AccessPolicy,
        peer: IpAddr,
        request: &mut Request<B>,
    ) -> Result<Admission, ApiError> {
        let audience = Audience::of(request, self.read_origins.as_deref())?;
        let Some(auth) = &self.auth else {
            self.check_host(policy.port, request)?;
            return Ok(Admission { audience, ..Admission::default() });
        };
        let access = policy.access(request.method(), request.uri().path());
        let requirement = access.requirement;
        let client = address::client(peer, request.headers(), &auth.options.trusted_proxies);
        let scope = auth.options.anonymous_reads.then_some(Scope::Read);
        let anonymous = Principal::new(Identity::Anonymous(client), scope);
        let presented = credential(request, access).map(|text| self.identify(auth, &text, access));
        let (mut principal, fault) = match presented {
            Some(Ok(principal)) => (principal, None),
            Some(Err(fault)) => (anonymous, Some(fault)),
            None => (anonymous, None),
        };
        if let Identity::SignedUrl { key: id, scope, .. } = principal.identity {
            auth.limits.charge(Identity::Key { id, scope }, Meter::SignedUrls, 1)?;
        }
        principal.must_wait = access.slows_writers && principal.scope == Some(Scope::Write);
        if requirement != Requirement::Nothing && !principal.must_wait {
            // A request that is about to be refused must not have the generous rate of an indexer.
            let may_pass = fault.is_none() && principal.scope.is_some();
            let meter = if may_pass { access.meter } else { Meter::Requests };
            auth.limits.charge(principal.identity, meter, 1)?;
        }

        let is_known = !matches!(principal.identity, Identity::Anonymous(_));
        match (requirement, fault) {
            (Requirement::Nothing | Requirement::RateLimitOnly, _) => {}
            (Requirement::Scope(_), Some(fault)) => return Err(ApiError::unauthorized(fault)),
            (Requirement::Scope(scope), None) if principal.scope >= Some(scope) => {
                if !access.checks_permissions && !principal.may_read_all() {
                    return Err(ApiError::forbidden("this needs a key that may read everything"));
                }
            }
            (Requirement::Scope(_), None) if is_known => {
                return Err(ApiError::forbidden("this needs a key with write scope"));
            }
            (Requirement::Scope(_), None) => {
                return Err(ApiError::unauthorized(
                    "this needs an API key or a token, as Authorization: Bearer or X-API-Key",
                ));
            }
        }
        let is_private =
            is_known || !auth.options.anonymous_reads && requirement != Requirement::Nothing;
        // A write that has been stored must be answered as such, or its client would send it again.
        let validity =
            principal.validity.clone().filter(|_| requirement != Requirement::Scope(Scope::Write));
        let admission = Admission { audience, is_private, validity };
        request.extensions_mut().insert(principal);
        Ok(admission)
    }

    fn identify(
        &self,
        auth: &Authenticator,
        credential: &str,
        access: Access,
    ) -> Result<Principal, &'static str> {
        let still_valid = |principal: Principal| {
            principal.validity.as_ref().and_then(Validity::fault).map_or(Ok(principal), Err)
        };
        if credential.starts_with(keys::PREFIX) {
            let key = self.keys.find(credential).ok_or("the API key is unknown or revoked")?;
            return still_valid(key.principal());
        }
        if let Some(token) = credential.strip_prefix(signed_urls::PREFIX) {
            let token = Some(token).filter(|_| access.takes_signed_url);
            let token = token.ok_or("a signed URL works only for its own stream")?;
            return still_valid(self.identify_url(auth, token)?);
        }
        let wallet = auth.tokens.verify(credential)?;
        if !auth.options.operators.contains(&wallet) {
            return Err("the token's wallet is no longer an operator");
        }
        Ok(Principal::new(Identity::Operator(wallet), Some(Scope::Write)))
    }

    /// Refuses a host name that is not the node's. Without credentials, a page could otherwise
    /// reach the node through a name of its own that resolves here. HTTP/2 on a gRPC port is
    /// exempt, because no browser speaks it there and proxies put all sorts of names in it.
    fn check_host<B>(&self, port: PortKind, request: &Request<B>) -> Result<(), ApiError> {
        let header = || request.headers().get(HOST).map(HeaderValue::as_bytes);
        let host = request.uri().authority().map(|it| it.as_str().as_bytes()).or_else(header);
        match host.filter(|_| port == PortKind::Http || request.version() != Version::HTTP_2) {
            Some(host) if !str::from_utf8(host).is_ok_and(|host| self.hosts.allows(host)) => {
                let message = format!(
                    "the node does not answer to the host {}. See --allow-host",
                    excerpt(host)
                );
                Err(ApiError::new(StatusCode::FORBIDDEN, "HOST_FORBIDDEN", message))
            }
            _ => Ok(()),
        }
    }

    /// Counts a request towards its sender's rate limit after all. A route that checks a token of
    /// its own calls this when that token is bad.
    pub fn charge(&self, principal: Option<&Principal>) -> Result<(), ApiError> {
        let charged = self.auth.as_ref().zip(principal);
        charged.map_or(Ok(()), |(auth, principal)| {
            auth.limits.charge(principal.identity, Meter::Requests, 1)
        })
    }

    /// Counts a writer's request on a route that slows writers, and waits until its rate allows it. The
    /// official producer never sends a refused request again.
    pub async fn wait_for_turn(&self, principal: &Principal) -> Result<(), ApiError> {
        match &self.auth {
            Some(auth) if principal.must_wait => {
                auth.limits.wait_for_turn(principal.identity).await?;
                let fault = principal.validity.as_ref().and_then(Validity::fault);
                fault.map_or(Ok(()), |fault| Err(ApiError::unauthorized(fault)))
            }
            _ => Ok(()),
        }
    }

    /// Counts JSON-RPC calls that came in a batch or on a WebSocket towards their sender's rate limit.
    pub fn charge_calls(
        &self,
        principal: Option<&Principal>,
        count: usize,
    ) -> Result<(), ApiError> {
        let charged = self.auth.as_ref().zip(principal);
        charged.map_or(Ok(()), |(auth, it)| auth.limits.charge(it.identity, Meter::JsonRpc, count))
    }

    /// Takes one of the WebSockets that the principal may have open. Without `--auth` there is no
    /// limit, and so no permit.
    pub fn websocket_permit(
        &self,
        principal: &Principal,
        meter: Meter,
    ) -> Result<Option<WebSocketPermit>, ApiError> {
        self.auth
            .as_ref()
            .map(|auth| auth.limits.websocket_permit(principal.identity, meter))
            .transpose()
    }
}

/// Finds the API key or token that the request presents, if any.
fn credential<B>(request: &Request<B>, access: Access) -> Option<String> {
    let header =
        |name: &str| request.headers().get(name).map(|it| String::from_utf8_lossy(it.as_bytes()));
    let bearer = header(AUTHORIZATION.as_str()).and_then(|value| {
        let (scheme, token) = value.split_once(' ')?;
        Some(token.trim().to_owned())
            .filter(|token| scheme.eq_ignore_ascii_case("bearer") && !token.is_empty())
    });
    let in_query = || {
        let query = request.uri().query()?;
        let mut pairs = url::form_urlencoded::parse(query.as_bytes());
        let (_, token) = pairs.find(|(name, _)| name == "token")?;
        let is_signed = access.takes_signed_url && token.starts_with(signed_urls::PREFIX);
        (access.takes_query_token || is_signed).then(|| token.into_owned())
    };
    let in_path = || {
        split_path_key(request.uri().path()).1.filter(|_| access.takes_path_key).map(str::to_owned)
    };
    header("x-api-key")
        .map(|key| key.trim().to_owned())
        .or(bearer)
        .or_else(in_query)
        .or_else(in_path)
}

/// Splits off a path's last segment if that is meant as an API key. Keys are longer than any chain's
/// name.
pub fn split_path_key(path: &str) -> (&str, Option<&str>) {
    let is_key = |(_, last): &(&str, &str)| last.starts_with(keys::PREFIX) && last.len() > 64;
    let split = path.trim_end_matches('/').rsplit_once('/').filter(is_key);
    split.map_or((path, None), |(rest, key)| (rest, Some(key)))
}
