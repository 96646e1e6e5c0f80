//! Answers reads of any feed. Catch-up and long-poll reads are here, and SSE is in `sse`.

mod cache;
mod caching;
mod cursor;
mod encoding;
mod params;
mod sse;

use std::sync::Arc;

use axum::{
    body::Body,
    http::{
        HeaderMap, HeaderValue, Method, StatusCode,
        header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG, VARY},
        request::Parts,
    },
    response::{IntoResponse, Response},
};
use tokio::time::{Instant, sleep_until};

use self::{
    cache::Chunk,
    encoding::Form,
    params::{Live, Params},
};
pub use self::{cache::ChunkCache, params::NAMES as PARAMETERS};
use super::{
    etag,
    feed::{Feed, FeedId, Start, Tail},
    headers::{self, CLOSED, CURSOR, NEXT_OFFSET, NO_STORE, SKIPPED_BYTES, TRUE, UP_TO_DATE},
    state::Durable,
};
use crate::{
    api::{ApiError, context::GaugeGuard},
    streams::Offset,
};

/// Answers a GET or HEAD of a feed, in the read mode that the query asks for.
pub async fn respond<F: Feed>(
    durable: &Arc<Durable>,
    request: &Parts,
    mut feed: F,
) -> Result<Response, ApiError> {
    let mut tail = feed.tail()?;
    if request.method == Method::HEAD {
        let content_type = headers::value(feed.content_type().0);
        let headers = [(CONTENT_TYPE, content_type), (NEXT_OFFSET, headers::offset(tail.offset))];
        return Ok((headers, [(CACHE_CONTROL, NO_STORE)]).into_response());
    }
    let params = Params::parse(request.uri.query().unwrap_or_default())?;
    if params.live == Some(Live::Sse) {
        return sse::respond(durable, &request.headers, &params, feed).await;
    }
    let start = match params.start {
        Some(start) => feed.locate(start).await?,
        None => tail.offset,
    };
    if params.live == Some(Live::LongPoll) {
        tail = wait(durable, &mut feed, start).await?;
    }

    let form = Form::accepted(&request.headers);
    let chunk = durable.chunks.get(&durable.context.send_budget, &feed, start, tail, form).await?;
    let next = chunk.as_ref().map_or(start, |chunk| chunk.next);
    let up_to_date = F::progress(next) >= F::progress(tail.offset);
    let closed = up_to_date && tail.closed;
    let now = durable.streams.clock().now();

    let mut headers = HeaderMap::with_capacity(16);
    headers.insert(NEXT_OFFSET, headers::offset(next));
    headers.extend(up_to_date.then_some((UP_TO_DATE, TRUE)));
    headers.extend(closed.then_some((CLOSED, TRUE)));
    headers.insert(CACHE_CONTROL, caching::control(&feed, &params, chunk.as_deref(), now));
    headers.insert(VARY, const { HeaderValue::from_static("accept-encoding") });
    if matches!(params.start, Some(Start::LastBytes(_))) {
        let beginning = feed.locate(Start::Beginning).await?;
        let skipped = F::progress(start).saturating_sub(F::progress(beginning));
        headers.insert(SKIPPED_BYTES, skipped.into());
    }
    if params.live.is_some() {
        let cursor = cursor::next(now, F::progress(next), params.cursor);
        headers.extend((!closed).then(|| (CURSOR, cursor.into())));
        if chunk.is_none() {
            return Ok((StatusCode::NO_CONTENT, headers).into_response());
        }
    }
    if params.start.is_some() {
        let identity = match feed.id() {
            FeedId::Stream(id) => id,
            FeedId::Chain(..) => chunk.as_ref().map_or(0, |chunk| chunk.digest),
        };
        let encoding = chunk.as_ref().and_then(|chunk| chunk.form.content_encoding());
        let tag = etag::of_read(identity, start..next, up_to_date, closed, encoding);
        let is_current = etag::is_current(&request.headers, &tag);
        headers.insert(ETAG, tag);
        if is_current {
            return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
        }
    }
    headers.insert(CONTENT_TYPE, headers::value(feed.content_type().0));
    let body = match chunk.as_deref() {
        Some(Chunk { body, form, .. }) => {
            headers.extend(
                form.content_encoding().map(|name| (CONTENT_ENCODING, headers::value(name))),
            );
            Body::from(body.clone())
        }
        None if feed.content_type().is_json() => Body::from("[]"),
        None => Body::empty(),
    };
    Ok((headers, body).into_response())
}

/// Waits for data after `start`, for the stream to close, or for the time to be up.
async fn wait<F: Feed>(durable: &Durable, feed: &mut F, start: Offset) -> Result<Tail, ApiError> {
    let _gauge_guard = GaugeGuard::new(&durable.context.long_polls);
    let deadline = Instant::now() + durable.options.long_poll_timeout;
    let mut time_is_up =
        std::pin::pin!(durable.context.draining.run_until_cancelled(sleep_until(deadline)));
    loop {
        let tail = feed.tail()?;
        if tail.closed || F::progress(start) < F::progress(tail.offset) {
            return Ok(tail);
        }
        feed.check_tail()?;
        tokio::select! {
            () = feed.changed() => {}
            _ = &mut time_is_up => return feed.tail(),
        }
    }
}
