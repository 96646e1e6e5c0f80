//! Accepts connections and speaks HTTP/1.1 and HTTP/2 on them, for the HTTP and gRPC ports alike.

use std::{convert::Infallible, net::IpAddr, sync::Arc, time::Duration};

use axum::{http::Request, response::Response};
use futures_util::{
    FutureExt, TryFutureExt,
    future::{self, BoxFuture},
};
use http_body_util::BodyExt;
use hyper::{
    body::{Body, Incoming},
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Context,
    auth::{Port, refusal},
    context::Counted,
    socket::Socket,
    transit::Link,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an HTTP/1.1 client may take over a request's headers, or idle between requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
/// Closing a socket with unread data resets it, and the client would never see our refusal.
const LINGER: Duration = Duration::from_secs(5);
const MAX_STREAMS: u32 = 1024;
/// `accept` fails while there are no file descriptors left, and must not spin.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers the requests of one port.
pub trait Handler:
    Service<Request<Incoming>, Response = Response, Error = Infallible, Future: Send + 'static>
    + Clone
    + Send
    + 'static
{
}

impl<S> Handler for S where
    S: Service<Request<Incoming>, Response = Response, Error = Infallible, Future: Send + 'static>
        + Clone
        + Send
        + 'static
{
}

/// Serves until the node drains, and then until the open requests are answered.
pub async fn serve(
    listener: TcpListener,
    port: Port,
    handler: impl Handler,
    context: Arc<Context>,
) {
    let connections = TaskTracker::new();
    while let Some(accepted) = context.draining.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((socket, peer)) => {
                let link = context.transit.link();
                let closed = link.closed.clone();
                let handler = gated(handler.clone(), port, peer.ip(), link, context.clone());
                connections.spawn(greet(socket, handler, closed, context.clone()));
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

fn gated(
    handler: impl Handler,
    port: Port,
    peer: IpAddr,
    link: Link,
    context: Arc<Context>,
) -> impl Handler {
    // Shared, so that a request's copy takes no lock.
    let link = Arc::new(link);
    service_fn(move |mut request: Request<Incoming>| {
        match context.gate.admit(port, peer, &mut request) {
            Ok(admitted) => {
                let link = link.clone();
                if port == Port::Grpc {
                    request.extensions_mut().insert(Link::clone(&link));
                }
                let finish = move |response| admitted.finish(port, response).map(|b| link.count(b));
                handler.call(request).map_ok(finish).left_future()
            }
            Err(error) => {
                linger(request.into_body());
                future::ok(refusal(port, error)).right_future()
            }
        }
    })
}

/// Discards what is left of a body that was refused.
pub fn linger(mut body: Incoming) {
    if !body.is_end_stream() {
        tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
    }
}

async fn greet(
    socket: TcpStream,
    handler: impl Handler,
    closed: CancellationToken,
    context: Arc<Context>,
) {
    let _counted = Counted::new(&context.connections);
    let socket = Socket::new(socket);
    // Each is boxed, so that a connection carries the weight of only the one that it uses.
    let served: BoxFuture<()> = match &context.options.tls {
        None => Box::pin(talk(socket, handler, &context)),
        Some(tls) => Box::pin(async {
            let handshake = context.draining.run_until_cancelled(tls.0.accept(socket));
            if let Ok(Some(Ok(stream))) = timeout(HANDSHAKE_TIMEOUT, handshake).await {
                talk(stream, handler, &context).await;
            }
        }),
    };
    closed.run_until_cancelled(served).await;
}

pub(super) async fn talk(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    handler: impl Handler,
    context: &Context,
) {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    builder.http2().timer(TokioTimer::new()).max_concurrent_streams(MAX_STREAMS);

    let connection = builder.serve_connection_with_upgrades(TokioIo::new(stream), handler);
    let mut connection = std::pin::pin!(connection);
    // A token of its own, because every poll locks the token.
    if context.draining.child_token().run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        // A client that goes away is no fault of ours.
        let _ = connection.await;
    }
}
