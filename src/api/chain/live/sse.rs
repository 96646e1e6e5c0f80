//! Sends a subscriber's events as server-sent events.

use std::{convert::Infallible, fmt::Write, sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::State,
    http::{
        Extensions, HeaderMap,
        header::{CACHE_CONTROL, CONTENT_TYPE},
    },
    response::{IntoResponse, Response},
};
use futures_util::stream;
use serde::Deserialize;
use serde_json::json;
use tokio::{sync::mpsc, time::sleep};

use super::{
    outbox::Message,
    subscriber::{Subscriber, type_name},
};
use crate::api::{
    ApiError, Context, auth::Permissions, chain::Params, context::GaugeGuard, query::whole_number,
};

const HEARTBEAT_PERIOD: Duration = Duration::from_secs(15);
const FRAME_BYTES: usize = 16 << 10;

#[derive(Deserialize)]
pub struct Query {
    topics: String,
    #[serde(default, deserialize_with = "whole_number")]
    from_sequence: Option<u64>,
}

pub async fn sse(
    State(context): State<Arc<Context>>,
    Params(query): Params<Query>,
    extensions: Extensions,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let mut subscriber = Subscriber::new(context.clone(), Permissions::of(&extensions).clone());
    let last_id = headers.get("last-event-id").filter(|id| !id.is_empty()).map(|id| {
        let sequence = id.to_str().ok().and_then(|id| id.parse().ok());
        sequence.ok_or_else(|| ApiError::bad_request("Last-Event-ID must be a sequence"))
    });
    let after = last_id.transpose()?.or(query.from_sequence);
    subscriber.subscribe(&Vec::from_iter(query.topics.split(',')), after)?;

    // This needs a task of its own, because the body of a stalled client is not polled, and its
    // outbox must still be filled.
    let (sender, mut frames) = mpsc::channel(1);
    tokio::spawn(async move {
        let _gauge_guard = GaugeGuard::new(&context.sse_streams);
        context.draining.run_until_cancelled(pump(subscriber, sender)).await;
    });
    let body =
        stream::poll_fn(move |cx| frames.poll_recv(cx).map(|frame| frame.map(Ok::<_, Infallible>)));
    let headers = [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store, no-transform")];
    Ok((headers, [("x-accel-buffering", "no")], Body::from_stream(body)).into_response())
}

async fn pump(mut subscriber: Subscriber, sender: mpsc::Sender<String>) -> Option<()> {
    // An id with no data makes no event, but a browser that is cut off at once resumes from it.
    sender.send(format!("id: {}\n\n", subscriber.position())).await.ok()?;
    let mut heartbeat = Box::pin(sleep(HEARTBEAT_PERIOD));
    loop {
        let has_message = subscriber.has_message();
        tokio::select! {
            () = sender.closed() => return None,
            permit = sender.reserve(), if has_message => permit.ok()?.send(frame(&mut subscriber)),
            filled = subscriber.fill() => filled.ok()?,
            () = &mut heartbeat => {
                let _ = sender.try_send(":\n\n".to_owned());
                heartbeat.set(sleep(HEARTBEAT_PERIOD));
            }
        }
    }
}

fn frame(subscriber: &mut Subscriber) -> String {
    let mut text = String::new();
    while text.len() < FRAME_BYTES
        && let Some(message) = subscriber.pop()
    {
        let _ = match message {
            Message::Dropped(dropped) => {
                write!(text, "event: MessagesDrop\ndata: {}\n\n", json!(dropped))
            }
            Message::Event(event) => {
                if subscriber.may_resume_after(event.sequence) {
                    let _ = writeln!(text, "id: {}", event.sequence);
                }
                write!(text, "event: {}\ndata: {}\n\n", type_name(&event), event.payload)
            }
        };
    }
    text
}
