//! Reads request bodies within a limit for each, and a budget of memory for all.

use std::{future::poll_fn, pin::Pin, sync::Arc, task::Poll, time::Duration};

use axum::http::{HeaderValue, StatusCode, header::RETRY_AFTER};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use serde::de::DeserializeOwned;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::ApiError;

/// A body up to this size costs less than its connection does, and is not counted.
const FREE_BYTES: usize = 16 << 10;
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Reads a whole body, and returns it with its share of the memory budget. That share is taken only
/// as bytes really arrive.
pub async fn read(
    budget: &Arc<Semaphore>,
    body: &mut Incoming,
    limit: usize,
) -> Result<(Bytes, Option<OwnedSemaphorePermit>), ApiError> {
    let mut first = Bytes::new();
    let mut joined = Vec::new();
    let mut length = 0;
    let mut memory: Option<OwnedSemaphorePermit> = None;
    loop {
        if (length as u64).saturating_add(body.size_hint().lower()) > limit as u64 {
            let message = format!("the body is larger than the limit of {limit} bytes");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "BODY_TOO_LARGE", message));
        }
        let Some(data) = next(body).await? else { break };
        length += data.len();
        let unpaid =
            length.saturating_sub(FREE_BYTES + memory.as_ref().map_or(0, |m| m.num_permits()));
        if unpaid > 0 {
            let more = budget.clone().try_acquire_many_owned(unpaid as u32).map_err(|_| busy())?;
            match &mut memory {
                Some(memory) => memory.merge(more),
                None => memory = Some(more),
            }
        }
        // Most bodies come in one buffer, which needs no copy.
        if length == data.len() {
            first = data;
        } else {
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&data);
        }
    }
    Ok((if joined.is_empty() { first } else { joined.into() }, memory))
}

pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, ApiError> {
    serde_json::from_slice(body)
        .map_err(|error| ApiError::bad_request(format!("the body is not valid: {error}")))
}

async fn next(body: &mut Incoming) -> Result<Option<Bytes>, ApiError> {
    if body.is_end_stream() {
        return Ok(None);
    }
    let frame = match poll_twice(body).await {
        Poll::Ready(frame) => frame,
        Poll::Pending => timeout(STALL_TIMEOUT, body.frame()).await.map_err(|_| {
            let message = format!("no more of the body came for {STALL_TIMEOUT:?}");
            ApiError::new(StatusCode::REQUEST_TIMEOUT, "BODY_STALLED", message)
        })?,
    };
    let broken = |error| ApiError::bad_request(format!("the body is incomplete: {error}"));
    Ok(frame.transpose().map_err(broken)?.map(|frame| frame.into_data().unwrap_or_default()))
}

/// hyper hands over a body that came with its headers only after the handler's first poll. Giving
/// it that one turn spares nearly every append a timer.
async fn poll_twice(body: &mut Incoming) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
    let mut is_first = true;
    poll_fn(|cx| match Pin::new(&mut *body).poll_frame(cx) {
        Poll::Pending if std::mem::take(&mut is_first) => {
            cx.waker().wake_by_ref();
            Poll::Pending
        }
        polled => Poll::Ready(polled),
    })
    .await
}

fn busy() -> ApiError {
    let message = "too many large bodies are being received. Try again";
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "BUSY", message)
        .header(RETRY_AFTER, HeaderValue::from(1))
}
