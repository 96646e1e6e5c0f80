//! Accepts connections and speaks HTTP/1.1 and HTTP/2 on them, for the HTTP and gRPC ports alike.

use std::{
    convert::Infallible,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{
    http::{
        HeaderValue, Request, StatusCode,
        header::{CONNECTION, RETRY_AFTER},
    },
    response::Response,
};
use futures_util::{
    FutureExt, TryFutureExt,
    future::{self, BoxFuture},
};

use hyper::{
    body::Incoming,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    time::{sleep, timeout},
};
use tokio_util::task::TaskTracker;

use super::{
    ApiError, Context,
    auth::{AccessPolicy, PortKind, refusal},
    connection::{Connection, MAX_STREAMS, StreamExecutor},
    context::GaugeGuard,
    linger::linger,
    send_budget::ClientBudget,
    socket::Socket,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an HTTP/1.1 client may take over a request's headers, or idle between requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);

/// How long a client beyond the connection limit has to send a request and read its refusal.
const REFUSAL_TIME: Duration = Duration::from_secs(1);
const CLOSE: HeaderValue = HeaderValue::from_static("close");
/// The listener pauses this long after `accept` fails, so that it does not spin while there are no
/// file descriptors left.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

struct Client {
    address: IpAddr,
    /// This is false for a client beyond the connection limit, which only gets a refusal.
    is_served: bool,
    client_budget: ClientBudget,
    has_requested: AtomicBool,
}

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
    policy: AccessPolicy,
    handler: impl Handler,
    context: Arc<Context>,
) {
    let connections = TaskTracker::new();
    while let Some(accepted) = context.draining.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((socket, peer)) => {
                let permit =
                    context.draining.run_until_cancelled(context.connection_limiter.take()).await;
                let Some(permit) = permit else { break };
                let client = Arc::new(Client {
                    address: peer.ip(),
                    is_served: permit.is_served,
                    client_budget: context.send_budget.client_budget(),
                    has_requested: AtomicBool::new(false),
                });
                let socket = Socket::new(socket, permit, context.options.client_timeout);
                let handler =
                    with_access_control(handler.clone(), policy, client.clone(), context.clone());
                connections.spawn(start_connection(socket, handler, client, context.clone()));
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

fn with_access_control(
    handler: impl Handler,
    policy: AccessPolicy,
    client: Arc<Client>,
    context: Arc<Context>,
) -> impl Handler {
    let port = policy.port;
    service_fn(move |mut request: Request<Incoming>| {
        client.has_requested.store(true, Ordering::Relaxed);
        // A node at its connection limit must not look dead, and its operator needs to see why it
        // refuses clients.
        let is_served =
            client.is_served || ["/healthz", "/metrics"].contains(&request.uri().path());
        let admission = is_served.then_some(()).ok_or_else(at_capacity);
        match admission.and_then(|()| context.access.admit(policy, client.address, &mut request)) {
            Ok(admission) => {
                if port == PortKind::Grpc {
                    request.extensions_mut().insert(client.client_budget.clone());
                }
                let client = client.clone();
                let finish = move |response| {
                    let mut response = admission.finish(port, response);
                    if !client.is_served {
                        response.headers_mut().insert(CONNECTION, CLOSE);
                    }
                    response.map(|body| client.client_budget.count(body))
                };
                handler.call(request).map_ok(finish).left_future()
            }
            Err(error) => {
                let mut response = refusal(port, error);
                let origins = &context.access.write_origins;
                super::cors::allow_credentials(origins, request.headers(), response.headers_mut());
                linger(request.into_body());
                future::ok(response).right_future()
            }
        }
    })
}

fn at_capacity() -> ApiError {
    let message = "the node holds as many connections as it can. Try again";
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "BUSY", message)
        .header(RETRY_AFTER, HeaderValue::from(1))
        .header(CONNECTION, CLOSE)
}

async fn start_connection(
    socket: Socket,
    handler: impl Handler,
    client: Arc<Client>,
    context: Arc<Context>,
) {
    let _gauge_guard = GaugeGuard::new(&context.connections);
    // hyper's own timer starts only once it knows the protocol, and HTTP/2 has none.
    let timed_out = async {
        sleep(if client.is_served { header_timeout(&context) } else { REFUSAL_TIME }).await;
        if client.is_served && client.has_requested.load(Ordering::Relaxed) {
            future::pending().await
        }
    };
    let connection = client.client_budget.connection();
    // Each future is boxed, so that a connection pays only for the size of the one that it uses.
    let served: BoxFuture<()> = match &context.options.tls {
        None => Box::pin(serve_connection(socket, handler, connection.clone(), &context)),
        Some(tls) => Box::pin(async {
            let handshake = context.draining.run_until_cancelled(tls.0.accept(socket));
            if let Ok(Some(Ok(stream))) = timeout(HANDSHAKE_TIMEOUT, handshake).await {
                serve_connection(stream, handler, connection.clone(), &context).await;
            }
        }),
    };
    tokio::select! {
        biased;
        () = served => {}
        () = connection.closed.cancelled() => {}
        () = timed_out => {}
    }
}

fn header_timeout(context: &Context) -> Duration {
    HEADER_TIMEOUT.min(context.options.client_timeout)
}

pub(super) async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    handler: impl Handler,
    connection: Arc<Connection>,
    context: &Context,
) {
    let mut builder = Builder::new(StreamExecutor(connection));
    builder.http1().timer(TokioTimer::new()).header_read_timeout(header_timeout(context));
    builder.http2().timer(TokioTimer::new()).max_concurrent_streams(MAX_STREAMS);

    let connection = builder.serve_connection_with_upgrades(TokioIo::new(stream), handler);
    let mut connection = std::pin::pin!(connection);
    // Every poll locks the token, so each connection takes a child token of its own.
    if context.draining.child_token().run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        // A client that goes away is no fault of ours.
        let _ = connection.await;
    }
}
