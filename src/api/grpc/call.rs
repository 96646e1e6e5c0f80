//! Builds the response of a streaming call, with its heartbeats and its final status.
//!
//! The generated services must return a stream of typed messages, which tonic would copy. So they
//! return an empty one, and [`attach`] replaces it with the messages that were framed here.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use prost::Message;
use tonic::{Request, Response, Status};

use super::{
    frames::{Encoding, Frames, Outgoing},
    pump::Runs,
};
use crate::api::{Context, context::GaugeGuard, send_budget::ClientBudget};

/// The empty stream that a streaming method returns to satisfy its generated trait.
pub type Placeholder<M> = stream::Empty<Result<M, Status>>;

/// The real body of a response, which travels in its extensions until [`attach`] puts it in place.
#[derive(Clone)]
struct Attached {
    body: Arc<Mutex<Body>>,
    encoding: Encoding,
}

/// Returns the budget that counts this response's unsent memory. Call it from the task that got the
/// request.
pub fn client_budget<T>(context: &Context, request: &Request<T>) -> ClientBudget {
    context.send_budget.for_response(request.extensions())
}

/// Frames one small message as a run of its own.
pub fn run_of(message: &impl Message) -> Result<Vec<Bytes>, Status> {
    let mut frames = Frames::default();
    frames.push(Outgoing::of(message), Encoding::Identity)?;
    Ok(frames.finish())
}

/// Adds a heartbeat wherever the runs are silent for this long.
pub fn with_heartbeats(runs: Runs, silence: Duration, heartbeat: &impl Message) -> Runs {
    let next = move |(mut runs, heartbeat): (Runs, Result<Vec<Bytes>, Status>)| async move {
        let next = tokio::time::timeout(silence, runs.next()).await;
        Some((next.unwrap_or_else(|_| Some(heartbeat.clone()))?, (runs, heartbeat)))
    };
    stream::unfold((runs, run_of(heartbeat)), next).boxed()
}

/// Makes a response of the runs. The call is counted in `gauge` while it lasts, and fails when the
/// node stops.
pub fn respond<M>(
    context: &Context,
    gauge: &Gauge,
    runs: Runs,
    encoding: Encoding,
) -> Response<Placeholder<M>> {
    let call = Some((runs, context.draining.child_token(), GaugeGuard::new(gauge)));
    let frames = stream::unfold(call, |call| async move {
        let (mut runs, draining, gauge_guard) = call?;
        let status = match draining.run_until_cancelled(runs.next()).await {
            Some(Some(Ok(buffers))) => {
                let frames: Vec<_> = buffers.into_iter().map(Frame::data).collect();
                return Some((frames, Some((runs, draining, gauge_guard))));
            }
            Some(Some(Err(status))) => status,
            Some(None) => Status::ok(""),
            None => Status::unavailable("the node is stopping. Resume from your last cursor"),
        };
        let mut trailers = HeaderMap::new();
        // Only a status's own metadata can be invalid, and ours have none.
        let _ = status.add_header(&mut trailers);
        Some((vec![Frame::trailers(trailers)], None))
    });
    let body = Body::new(StreamBody::new(frames.flat_map(stream::iter).map(Ok::<_, Infallible>)));
    let mut response = Response::new(stream::empty());
    response.extensions_mut().insert(Attached { body: Arc::new(Mutex::new(body)), encoding });
    response
}

/// Middleware that puts the body from [`respond`] in place of the placeholder.
pub async fn attach(mut response: axum::response::Response) -> axum::response::Response {
    if let Some(Attached { body, encoding }) = response.extensions_mut().remove() {
        *response.body_mut() = std::mem::take(&mut body.lock());
        if encoding != Encoding::Identity {
            response
                .headers_mut()
                .insert("grpc-encoding", HeaderValue::from_static(encoding.name()));
        }
    }
    response
}
