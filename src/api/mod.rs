//! The frontends. Each turns a request into a position, pulls from a reader and encodes. None
//! keeps state of its own, and none imports another.

mod chain;
mod context;
pub mod control;
mod dna;
pub mod durable;
mod error;
mod firehose;
mod grpc;
mod listen;
pub mod ops;
mod socket;

use std::sync::Arc;

use axum::{Router, http::Request};
use futures_util::FutureExt;
use hyper::{
    body::Incoming,
    service::{Service, service_fn},
};
use hyper_util::service::TowerToHyperService;

pub use self::{
    context::{Context, Options},
    grpc::service as grpc_service,
    listen::serve,
};
use self::{error::ApiError, listen::Handler};

/// Everything that the HTTP port serves.
pub fn http_service(context: Arc<Context>) -> impl Handler {
    let router = Router::new()
        .merge(ops::router())
        .merge(chain::router())
        .fallback(async || ApiError::not_found("there is no such route. Start at /status"))
        .method_not_allowed_fallback(async || {
            ApiError::method_not_allowed("GET, HEAD", "this route does not take that method")
        })
        .with_state(context.clone());
    let router = TowerToHyperService::new(router);
    service_fn(move |request: Request<Incoming>| {
        match request.uri().path().starts_with(durable::ROOT) {
            true => durable::handle(context.clone(), request).map(Ok).left_future(),
            false => router.call(request).right_future(),
        }
    })
}
