//! Routes for operators: `/status`, `/healthz`, `/readyz` and `/metrics`.

mod metrics;
mod status;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header::CACHE_CONTROL},
    response::IntoResponse,
    routing::get,
};

pub use self::status::{ChainStatus, Status};
use super::{ApiError, Context};
use crate::ingest::SourceState;

const NO_STORE: [(axum::http::HeaderName, &str); 1] = [(CACHE_CONTROL, "no-store")];

pub fn router() -> Router<Arc<Context>> {
    Router::new()
        .route("/status", get(status))
        .route("/healthz", get(async || (NO_STORE, "ok\n")))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics::scrape))
}

async fn status(State(context): State<Arc<Context>>) -> impl IntoResponse {
    (NO_STORE, Json(Status::of(&context.store, &context.chains, |chain| context.source(chain))))
}

/// Ready means that what the node serves is keeping up with what it is sent.
async fn ready(State(context): State<Arc<Context>>) -> Result<impl IntoResponse, ApiError> {
    let mut faults: Vec<String> = context.store.failure().iter().map(|e| e.to_string()).collect();
    if context.draining.is_cancelled() {
        faults.push("the node is stopping".to_owned());
    }
    for chain in context.chains.all() {
        let fault = match context.source(chain).get() {
            (SourceState::Failed | SourceState::Restarting, error) => error,
            (SourceState::Running, _) => chain.state().describe_gap(),
            (SourceState::None | SourceState::Ended, _) => None,
        };
        faults.extend(fault.map(|fault| format!("chain {}: {fault}", chain.name())));
    }
    if faults.is_empty() {
        return Ok((NO_STORE, "ready\n"));
    }
    Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "NOT_READY", faults.join("; ")))
}
