//! The frontends. Each turns a request into a position, pulls from a reader and encodes. None
//! keeps state of its own, and none imports another.

pub mod auth;
pub mod chain;
mod connection;
mod connection_limiter;
mod console;
mod context;
pub mod control;
pub mod dna;
pub mod durable;
mod error;
pub mod firehose;
mod grpc;
mod grpc_port;
mod listen;
pub mod ops;
mod origins;
mod query;
mod send_budget;
mod socket;
mod tls;

use std::sync::Arc;

use axum::{
    Router,
    http::{Request, StatusCode},
    middleware::from_fn,
};
use futures_util::FutureExt;
use hyper::{
    body::Incoming,
    service::{Service, service_fn},
};
use hyper_util::service::TowerToHyperService;

pub use self::{
    context::{Context, Options, Parts},
    grpc_port::service as grpc_service,
    listen::serve,
    origins::AllowedOrigin,
    tls::Tls,
};
use self::{error::ApiError, listen::Handler};

/// Everything that the HTTP port serves.
pub fn http_service(context: Arc<Context>) -> impl Handler {
    // The router adds `Allow` itself.
    let wrong_method = async || {
        let message = "this route does not take that method";
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", message)
    };
    let chain_api = chain::router().merge(auth::router()).method_not_allowed_fallback(wrong_method);
    let router = Router::new()
        .merge(ops::router())
        .merge(console::router())
        .method_not_allowed_fallback(wrong_method)
        .merge(chain_api.layer(from_fn(chain::for_browsers)))
        .fallback(async || ApiError::not_found("there is no such route. Start at /status"))
        .with_state(context.clone());
    let router = TowerToHyperService::new(router);
    service_fn(move |request: Request<Incoming>| {
        match request.uri().path().starts_with(durable::ROOT) {
            true => durable::handle(context.clone(), request).map(Ok).left_future(),
            false => router.call(request).right_future(),
        }
    })
}
