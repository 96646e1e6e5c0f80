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
    ops,
    rpc::{self, Rpc},
    sign_in,
};

/// A frontend is listed here only if some route of its own differs from the default.
pub const POLICY: AccessPolicy = AccessPolicy {
    port: PortKind::Http,
    rules: &[
        durable::access,
        rpc::access,
        // Its routes lie among the chain API's, so it comes first.
        sign_in::access,
        chain::access,
        ops::access,
        console::access,
    ],
};

/// Builds the handler of the HTTP port.
pub fn service(context: Arc<Context>, durable: Durable, rpc: Rpc) -> impl Handler {
    // The router adds `Allow` itself.
    let wrong_method = async || {
        let message = "this route does not take that method";
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", message)
    };
    let json_apis = chain::router(context.clone())
        .merge(sign_in::router())
        .method_not_allowed_fallback(wrong_method);
    let router = Router::new()
        .merge(ops::router())
        .merge(console::router())
        .method_not_allowed_fallback(wrong_method)
        .merge(json_apis.layer(from_fn(cors::json_api)))
        .fallback(async || ApiError::not_found("there is no such route. Start at /status"))
        .with_state(context);
    let durable = Arc::new(durable);
    let rpc = Arc::new(rpc);
    let router = TowerToHyperService::new(router);
    service_fn(move |request: Request<Incoming>| {
        let path = request.uri().path();
        if durable::split_root(path).is_some() {
            durable::handle(durable.clone(), request).map(Ok).left_future()
        } else if rpc::is_own(path) {
            // It is boxed, so that every other request need not make room for it.
            rpc::handle(rpc.clone(), request).map(Ok).boxed().left_future().right_future()
        } else {
            router.call(request).right_future().right_future()
        }
    })
}
