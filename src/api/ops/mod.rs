//! Routes for operators: `/status`, `/streams`, `/chains`, `/healthz`, `/readyz` and `/metrics`.

mod chains;
mod metrics;
mod status;
mod streams;
mod upstream_metrics;

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::State,
    http::{Method, StatusCode, header::CACHE_CONTROL},
    response::IntoResponse,
    routing::get,
};

use self::status::NodeStatus;
pub use self::status::{ChainStatus, Status};
use super::{
    ApiError, Context,
    auth::{Access, Principal},
};
use crate::ingest::SourceState;

const NO_STORE: [(axum::http::HeaderName, &str); 1] = [(CACHE_CONTROL, "no-store")];

pub fn router() -> Router<Arc<Context>> {
    Router::new()
        .route("/status", get(status))
        .route("/streams", get(streams::list))
        .route("/chains/{chain}/headers", get(chains::headers))
        .route("/chains/{chain}/unproven", get(chains::unproven))
        .route("/healthz", get(async || (NO_STORE, "ok\n")))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics::scrape))
}

/// The probes of load balancers and orchestrators bring no credential.
pub fn access(method: &Method, path: &str) -> Option<Access> {
    match path {
        "/healthz" | "/readyz" => Access::open_to_read(method),
        "/streams" => Some(Access::by_method(method).checking_permissions()),
        _ if path.starts_with("/chains/") => Some(Access::by_method(method).checking_permissions()),
        _ => None,
    }
}

async fn status(State(context): State<Arc<Context>>) -> impl IntoResponse {
    let mut status = Status::of(&context.store, &context.chains, |chain| context.source(chain));
    for (shown, chain) in status.chains.iter_mut().zip(context.chains.all()) {
        shown.views = context.views.of(chain).map(|views| views.report(chain));
    }
    status.stream_archive = context.stream_archive.as_ref().map(|archive| archive.report());
    status.jobs = context.jobs.reports();
    let tls = context.options.tls.is_some();
    let auth = context.access.requires_auth();
    status.node = Some(NodeStatus { grpc_port: context.grpc_port, tls, auth });
    (NO_STORE, Json(status))
}

/// Ready means that what the node serves is keeping up with what it is sent, and that none of
/// it is known to be lost from the archive.
async fn ready(
    State(context): State<Arc<Context>>,
    principal: Option<Extension<Principal>>,
) -> Result<impl IntoResponse, ApiError> {
    let mut faults: Vec<String> = context.store.refusal().iter().map(|e| e.to_string()).collect();
    faults.extend(context.store.check_replicator().err().map(|error| error.to_string()));
    if context.draining.is_cancelled() {
        faults.push("the node is stopping".to_owned());
    }
    for chain in context.chains.all() {
        let source = context.source(chain);
        let silence = source.silence();
        let limit = context.options.source_timeout;
        let silent = (!limit.is_zero() && silence > limit)
            .then(|| format!("the source has brought no new block for {} s", silence.as_secs()));
        let fault = match source.get() {
            (SourceState::Failed | SourceState::Restarting, error) => error,
            (SourceState::Running, _) => chain.state().describe_gap().or(silent),
            (SourceState::None | SourceState::Ended, _) => None,
        };
        // An archive that is only out of reach is no reason to turn away readers of the head.
        let failure = chain.archive.as_ref().and_then(|archive| archive.failure());
        let permanent = failure.filter(|failure| failure.is_permanent).map(|failure| failure.cause);
        faults.extend(
            fault
                .into_iter()
                .chain(permanent)
                .map(|fault| format!("chain {}: {fault}", chain.name())),
        );
    }
    if faults.is_empty() {
        return Ok((NO_STORE, "ready\n"));
    }
    // A probe brings no credential, and is told no more than it needs.
    if principal.is_some_and(|principal| !principal.may_read_all()) {
        faults = vec!["the node is not ready. /status says why".to_owned()];
    }
    Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "NOT_READY", faults.join("; ")))
}
