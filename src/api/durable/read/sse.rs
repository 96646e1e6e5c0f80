//! Sends a feed as server-sent events. Each data event is whole, is never empty, and is followed by
//! a control event.
//!
//! An event's id is the offset that follows it. A data event carries its own, so a browser that is cut
//! off before the control event does not get that data again.

use std::{convert::Infallible, io::Write, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{
        HeaderMap, StatusCode,
        header::{CACHE_CONTROL, VARY},
    },
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use super::{cursor, encoding::Form, params::Params};
use crate::{
    api::{
        ApiError,
        context::GaugeGuard,
        durable::{
            feed::{Feed, Start},
            headers::{self, CLOSED, LAST_EVENT_ID, NEXT_OFFSET, SSE_ENCODING, TRUE, UP_TO_DATE},
            state::Durable,
        },
    },
    streams::Offset,
};

/// Proxies drop a connection that is silent for long.
const MAX_SILENCE: Duration = Duration::from_secs(15);
const HEARTBEAT: Bytes = Bytes::from_static(b":\n\n");
/// A data event up to this size is copied, so that it goes out in one write with its control event.
const JOIN_BYTES: usize = 16 << 10;

/// How long a browser waits before it reconnects. It would otherwise wait for several seconds.
const RETRY_MILLIS: u32 = 1000;
/// This follows the offset in the id of the event that says that the stream is closed.
const CLOSED_MARK: &str = ":closed";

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
    request: &HeaderMap,
    params: &Params,
    mut feed: F,
) -> Result<Response, ApiError> {
    let tail = feed.tail()?;
    let last_event = last_event(request)?;
    // A browser reconnects to the URL that it began with, so the id wins over the query.
    let start = match last_event.map(|(offset, _)| Start::Offset(offset)).or(params.start) {
        Some(start) => feed.locate(start).await?,
        None => tail.offset,
    };
    let uncached = [(CACHE_CONTROL, "no-cache, no-store, no-transform"), (VARY, "last-event-id")];
    let ended = (tail.closed && start == tail.offset)
        .then(|| [(CLOSED, TRUE), (UP_TO_DATE, TRUE), (NEXT_OFFSET, headers::offset(start))]);
    // An `EventSource` reconnects after every response but this one.
    if ended.is_some() && last_event.is_some_and(|(_, knows_closed)| knows_closed) {
        return Ok((StatusCode::NO_CONTENT, uncached, ended, ()).into_response());
    }

    let form = if feed.content_type().is_text() { Form::TextEvent } else { Form::Base64Event };
    let mut session = Session {
        durable: durable.clone(),
        feed,
        form,
        position: start,
        client_cursor: params.cursor,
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

    let headers = [("content-type", "text/event-stream"), ("x-accel-buffering", "no")];
    let encoding = (form == Form::Base64Event).then_some([(SSE_ENCODING, "base64")]);
    Ok((headers, uncached, ended, encoding, Body::from_stream(frames)).into_response())
}

/// Reads `Last-Event-ID`. Returns its offset, and whether that event said that the stream is closed.
fn last_event(request: &HeaderMap) -> Result<Option<(Offset, bool)>, ApiError> {
    if request.get(LAST_EVENT_ID).is_some_and(|id| id.is_empty()) {
        return Ok(None);
    }
    headers::parsed(request, &LAST_EVENT_ID, "the id of one of this stream's events", |id| {
        let offset = id.strip_suffix(CLOSED_MARK);
        Some((offset.unwrap_or(id).parse().ok()?, offset.is_some()))
    })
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
        let told = self.told_up_to_date.replace(up_to_date);
        if told == Some(up_to_date) && chunk.is_none() && !self.is_over {
            return Ok(Vec::new());
        }

        let data = chunk.map(|chunk| chunk.body.clone()).unwrap_or_default();
        let has_id = !data.is_empty();
        let mut frames = Vec::new();
        let mut last = Vec::with_capacity(data.len().min(JOIN_BYTES) + 224);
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
        last.extend_from_slice(if up_to_date { b",\"upToDate\":true}\n" } else { b"}\n" });
        if self.is_over || !has_id {
            let mark = if self.is_over { CLOSED_MARK } else { "" };
            let _ = writeln!(last, "id:{}{mark}", self.position);
        }
        if told.is_none() {
            let _ = writeln!(last, "retry:{RETRY_MILLIS}");
        }
        last.push(b'\n');
        frames.push(last.into());
        Ok(frames)
    }
}
