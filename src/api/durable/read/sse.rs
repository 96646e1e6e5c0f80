//! Sends a feed as server-sent events. Each data event is whole, is never empty, and is followed by
//! a control event.

use std::{convert::Infallible, io::Write, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::header::{CACHE_CONTROL, CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use super::{cursor, encoding::Form};
use crate::{
    api::{
        ApiError,
        context::GaugeGuard,
        durable::{feed::Feed, headers::SSE_ENCODING, state::Durable},
    },
    streams::Offset,
};

/// Proxies drop a connection that is silent for long.
const MAX_SILENCE: Duration = Duration::from_secs(15);
const HEARTBEAT: Bytes = Bytes::from_static(b":\n\n");
/// A data event up to this size is copied, so that it goes out in one write with its control event.
const JOIN_BYTES: usize = 16 << 10;

struct Session<F> {
    durable: Arc<Durable>,
    feed: F,
    form: Form,
    position: Offset,
    client_cursor: Option<u64>,
    /// Whether the last control event said `upToDate`. It is `None` before the first.
    told_up_to_date: Option<bool>,
    is_over: bool,
    ends_at: Instant,
    _gauge_guard: GaugeGuard,
}

pub async fn respond<F: Feed>(
    durable: &Arc<Durable>,
    feed: F,
    start: Offset,
    client_cursor: Option<u64>,
) -> Result<Response, ApiError> {
    let form = if feed.content_type().is_text() { Form::TextEvent } else { Form::Base64Event };
    let mut session = Session {
        durable: durable.clone(),
        feed,
        form,
        position: start,
        client_cursor,
        told_up_to_date: None,
        is_over: false,
        ends_at: Instant::now() + durable.options.sse_lifetime,
        _gauge_guard: GaugeGuard::new(&durable.context.sse_streams),
    };
    // The first read comes before the response, so that a bad offset gets an error status.
    let first = session.events().await?;
    let rest = stream::unfold(Box::new(session), async |mut session| {
        Some((session.next().await?, session))
    });
    let frames = stream::iter([first]).chain(rest).flat_map(stream::iter).map(Ok::<_, Infallible>);

    let headers =
        [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-cache, no-store, no-transform")];
    let encoding = (form == Form::Base64Event).then_some([(SSE_ENCODING, "base64")]);
    Ok((headers, [("x-accel-buffering", "no")], encoding, Body::from_stream(frames))
        .into_response())
}

impl<F: Feed> Session<F> {
    /// Returns the next frames, or `None` to end the body properly. After an error the client
    /// reconnects, and is then told the cause.
    async fn next(&mut self) -> Option<Vec<Bytes>> {
        let silence = MAX_SILENCE.min(self.durable.options.sse_lifetime / 4);
        let wake_at = self.ends_at.min(Instant::now() + silence);
        loop {
            if self.is_over
                || self.durable.context.draining.is_cancelled()
                || Instant::now() >= self.ends_at
            {
                return None;
            }
            let events = self.events().await.ok()?;
            if !events.is_empty() {
                return Some(events);
            }
            tokio::select! {
                () = self.feed.changed() => {}
                () = self.durable.context.draining.cancelled() => {}
                () = sleep_until(wake_at) => return Some(vec![HEARTBEAT]),
            }
        }
    }

    /// Returns the events that can be sent now, which may be none.
    async fn events(&mut self) -> Result<Vec<Bytes>, ApiError> {
        let tail = self.feed.tail()?;
        let durable = &self.durable;
        let chunk = durable
            .chunks
            .get(&self.durable.context.send_budget, &self.feed, self.position, tail, self.form)
            .await?;
        self.position = chunk.as_ref().map_or(self.position, |chunk| chunk.next);
        let at_tail = F::progress(self.position) >= F::progress(tail.offset);
        // If there is no chunk although the tail is ahead, all that is left is an incomplete
        // character.
        let up_to_date = at_tail || chunk.is_none();
        self.is_over = at_tail && tail.closed;
        if self.told_up_to_date.replace(up_to_date) == Some(up_to_date)
            && chunk.is_none()
            && !self.is_over
        {
            return Ok(Vec::new());
        }

        let data = chunk.map(|chunk| chunk.body.clone()).unwrap_or_default();
        let mut frames = Vec::new();
        let mut last = Vec::with_capacity(data.len().min(JOIN_BYTES) + 160);
        if data.len() > JOIN_BYTES {
            frames.push(data);
        } else {
            last.extend_from_slice(&data);
        }
        let _ = write!(last, "event: control\ndata:{{\"streamNextOffset\":\"{}\"", self.position);
        if self.is_over {
            last.extend_from_slice(b",\"streamClosed\":true");
        } else {
            let now = durable.streams.clock().now();
            let cursor = cursor::next(now, F::progress(self.position), self.client_cursor);
            let _ = write!(last, ",\"streamCursor\":\"{cursor}\"");
        }
        last.extend_from_slice(if up_to_date { b",\"upToDate\":true}\n\n" } else { b"}\n\n" });
        frames.push(last.into());
        Ok(frames)
    }
}
