//! Takes requests under `/rpc`: a POST of calls, or the upgrade to a WebSocket.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::Body,
    extract::{FromRequestParts, WebSocketUpgrade},
    http::{self, HeaderValue, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hyper::body::Incoming;

use super::{MAX_REQUEST_BYTES, ROOT, Rpc, call::Request, session::Session, websocket};
use crate::{
    api::{
        ApiError,
        auth::{self, Meter, Permissions, Principal},
        body,
        context::GaugeGuard,
        cors,
        linger::linger,
    },
    chain::Chain,
    kinds::evm,
};

/// A WebSocket's buffers are small, because most are idle.
const BUFFER_BYTES: usize = 16 << 10;
/// The most replies of a batch that are joined into one write.
const REPLIES_AT_ONCE: usize = 16;

pub async fn handle(rpc: Arc<Rpc>, request: http::Request<Incoming>) -> Response {
    let (mut parts, mut body) = request.into_parts();
    let outcome = match parts.method {
        Method::OPTIONS => Ok(cors::preflight(None, "authorization, content-type, x-api-key")),
        Method::POST => post(rpc, &parts, &mut body).await,
        _ => upgrade(rpc, &mut parts).await,
    };
    linger(body);
    let mut response = outcome.into_response();
    cors::allow_any_origin(response.headers_mut());
    response
}

/// Finds the chain that a path names. A key in the path is no part of that.
fn chain(rpc: &Rpc, path: &str, permissions: &Permissions) -> Result<Arc<Chain>, ApiError> {
    let context = &rpc.context;
    let named = auth::split_path_key(path).0.trim_start_matches(ROOT).trim_matches('/');
    if named.contains('/') {
        return Err(ApiError::not_found(
            "the route is /rpc/CHAIN, or /rpc/CHAIN/KEY with an API key",
        ));
    }
    let implied = || context.unnamed_chain(rpc.default_chain.as_ref(), permissions);
    let unnamed = || format!("name a chain, as /rpc/CHAIN: {}", context.list_chains(permissions));
    let name = Some(named).filter(|name| !name.is_empty()).or_else(implied).ok_or_else(unnamed);
    let chain = context.chain(name.map_err(ApiError::not_found)?, permissions)?;
    let refusal = || ApiError::bad_request(format!("chain {} is not an EVM chain", chain.name()));
    evm::may_be_evm(&chain).then(|| chain.clone()).ok_or_else(refusal)
}

fn session(rpc: Arc<Rpc>, parts: &Parts) -> Result<Session, ApiError> {
    let principal = parts.extensions.get::<Principal>().cloned();
    let chain = chain(&rpc, parts.uri.path(), Permissions::of(&parts.extensions))?;
    Ok(Session { chain, rpc, principal, subscriptions: None })
}

async fn post(rpc: Arc<Rpc>, parts: &Parts, body: &mut Incoming) -> Result<Response, ApiError> {
    let session = Arc::new(session(rpc, parts)?);
    let context = &session.rpc.context;
    let (text, memory) = body::read(&context.body_memory, body, MAX_REQUEST_BYTES).await?;
    let Request { mut calls, is_batch } = Request::parse(text.into());
    // Access control has counted the request as one call.
    context.access.charge_calls(session.principal.as_ref(), calls.len().saturating_sub(1))?;

    let mut status = StatusCode::OK;
    let body = if is_batch && !calls.is_empty() {
        // A batch is sent as it is answered, so only a few of its replies are in memory at once.
        let budget = context.send_budget.for_response(&parts.extensions);
        let separators = stream::iter([b'[']).chain(stream::repeat(b','));
        let replies =
            separators.zip(session.answer_all(calls, budget)).ready_chunks(REPLIES_AT_ONCE);
        let joined = replies.map(move |some| {
            let _held = &memory;
            let parts = some
                .iter()
                .flat_map(|(separator, reply)| [std::slice::from_ref(separator), &reply.text]);
            Bytes::from(Vec::from_iter(parts).concat())
        });
        Body::from_stream(
            joined.chain(stream::iter([Bytes::from_static(b"]")])).map(Ok::<_, Infallible>),
        )
    } else if let Some(call) = calls.pop() {
        let reply = session.answer(call).await;
        status = if reply.is_busy { StatusCode::TOO_MANY_REQUESTS } else { status };
        Body::from(reply.text)
    } else {
        Body::empty()
    };
    let headers = [
        (header::CONTENT_TYPE, "application/json"),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((status, headers.map(|(name, value)| (name, HeaderValue::from_static(value))), body)
        .into_response())
}

async fn upgrade(rpc: Arc<Rpc>, parts: &mut Parts) -> Result<Response, ApiError> {
    let session = Session { subscriptions: Some(Default::default()), ..session(rpc, parts)? };
    let upgrade = WebSocketUpgrade::from_request_parts(parts, &()).await.map_err(|_| {
        ApiError::method_not_allowed("POST", "this is JSON-RPC. POST a call, or open a WebSocket")
    })?;
    let context = &session.rpc.context;
    let permit =
        session.principal.as_ref().map(|it| context.access.websocket_permit(it, Meter::JsonRpc));
    let held = (permit.transpose()?, GaugeGuard::new(&context.websockets));
    // The socket outlives its HTTP connection, so it has a budget of its own.
    let budget = context.send_budget.client_budget();
    let upgrade = upgrade
        .max_message_size(MAX_REQUEST_BYTES)
        .max_frame_size(MAX_REQUEST_BYTES)
        .read_buffer_size(BUFFER_BYTES)
        .write_buffer_size(BUFFER_BYTES);
    Ok(upgrade.on_upgrade(async move |socket| {
        let _held = held;
        websocket::serve(socket, Arc::new(session), budget).await;
    }))
}
