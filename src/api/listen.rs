//! Accepts connections and speaks HTTP/1.1 and HTTP/2 on them, for the HTTP and gRPC ports alike.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{http::Request, response::Response};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::TaskTracker;

use super::{Context, context::Counted, socket::Socket};

/// How long an HTTP/1.1 client may take over a request's headers, or idle between requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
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
pub async fn serve(listener: TcpListener, handler: impl Handler, context: Arc<Context>) {
    let connections = TaskTracker::new();
    while let Some(accepted) = context.draining.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((socket, _)) => {
                drop(connections.spawn(talk(socket, handler.clone(), context.clone())))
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

async fn talk(socket: TcpStream, handler: impl Handler, context: Arc<Context>) {
    let _counted = Counted::new(&context.connections);
    // Live data goes out in small writes, which Nagle's algorithm would hold back.
    let _ = socket.set_nodelay(true);
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    builder.http2().timer(TokioTimer::new()).max_concurrent_streams(MAX_STREAMS);

    let connection = builder.serve_connection(TokioIo::new(Socket(socket)), handler);
    let mut connection = std::pin::pin!(connection);
    // A token of its own, because every poll locks the token.
    if context.draining.child_token().run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        // A client that goes away is no fault of ours.
        let _ = connection.await;
    }
}
