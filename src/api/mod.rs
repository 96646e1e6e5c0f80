//! The frontends. Each turns a request into a position, pulls from a reader and encodes. None
//! keeps state of its own, and none imports another.

mod chain;
mod context;
mod dna;
pub mod durable;
mod error;
mod grpc;
mod listen;
pub mod ops;

use std::sync::Arc;

use axum::{Router, http::StatusCode};

use self::error::ApiError;
pub use self::{
    context::{Context, Options},
    grpc::router as grpc_router,
    listen::serve,
};

pub fn http_router(context: Arc<Context>) -> Router {
    Router::new()
        .merge(ops::router())
        .merge(chain::router())
        .merge(durable::router())
        .fallback(async || ApiError::not_found("there is no such route. Start at /status"))
        .method_not_allowed_fallback(async || {
            let status = StatusCode::METHOD_NOT_ALLOWED;
            ApiError::new(status, "METHOD_NOT_ALLOWED", "this route does not take that method")
        })
        .with_state(context)
}
