//! Lists the frontends of the HTTP port. A new HTTP frontend is registered here.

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

use super::{
    ApiError, Context,
    auth::{AccessPolicy, PortKind},
    chain, console, cors,
    durable::{self, Durable},
    listen::Handler,
    ops, sign_in,
};

/// A frontend is listed here only if some route of its own differs from the default.
pub const POLICY: AccessPolicy = AccessPolicy {
    port: PortKind::Http,
    rules: &[durable::access, chain::access, sign_in::access, ops::access, console::access],
};

/// Builds the handler of the HTTP port.
pub fn service(context: Arc<Context>, durable: Durable) -> impl Handler {
    // The router adds `Allow` itself.
    let wrong_method = async || {
        let message = "this route does not take that method";
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", message)
    };
    let json_apis =
        chain::router().merge(sign_in::router()).method_not_allowed_fallback(wrong_method);
    let router = Router::new()
        .merge(ops::router())
        .merge(console::router())
        .method_not_allowed_fallback(wrong_method)
        .merge(json_apis.layer(from_fn(cors::json_api)))
        .fallback(async || ApiError::not_found("there is no such route. Start at /status"))
        .with_state(context);
    let durable = Arc::new(durable);
    let router = TowerToHyperService::new(router);
    service_fn(move |request: Request<Incoming>| {
        match request.uri().path().starts_with(durable::ROOT) {
            true => durable::handle(durable.clone(), request).map(Ok).left_future(),
            false => router.call(request).right_future(),
        }
    })
}
