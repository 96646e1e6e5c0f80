//! Serves the WebSocket on which a client subscribes to any number of topics.

use std::{collections::VecDeque, future::poll_fn, sync::Arc, time::Duration};

use axum::{
    Extension,
    extract::{
        State,
        ws::{
            self, CloseFrame, WebSocket, WebSocketUpgrade, close_code,
            rejection::WebSocketUpgradeRejection,
        },
    },
    response::Response,
};
use futures_util::{SinkExt, StreamExt, stream::SplitSink};
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep_until, timeout};

use super::{
    outbox::Message,
    subscriber::{Subscriber, type_name},
};
use crate::api::{
    ApiError, Context,
    auth::{Meter, Principal, Validity},
    context::GaugeGuard,
};

const MAX_MESSAGE_BYTES: usize = 128 << 10;
/// Bounds the write buffer, because the library answers pings by itself whether or not the client
/// reads.
const MAX_UNSENT_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 4 << 10;
/// Once this many replies wait, the client's messages are no longer read.
const MAX_REPLIES: usize = 16;
const PING_PERIOD: Duration = Duration::from_secs(30);
const MAX_SILENCE: Duration = Duration::from_secs(120);
const CLOSE_TIME: Duration = Duration::from_secs(1);
/// Live events wait this long after the first subscription, because a client that reconnects
/// subscribes and then resumes, and must get no live event in between.
const RESUME_GRACE: Duration = Duration::from_millis(250);

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
pub enum Control {
    Subscribe { topics: Vec<String>, from_sequence: Option<u64> },
    Unsubscribe { topics: Vec<String> },
    Resume { from_sequence: u64 },
    Ping,
}

pub async fn websocket(
    State(context): State<Arc<Context>>,
    principal: Option<Extension<Principal>>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, ApiError> {
    let upgrade =
        upgrade.map_err(|error| ApiError::bad_request(format!("this is a WebSocket: {error}")))?;
    let websocket_permit = principal
        .as_ref()
        .map(|principal| context.access.websocket_permit(principal, Meter::Requests))
        .transpose()?;
    let upgrade = upgrade
        .max_message_size(MAX_MESSAGE_BYTES)
        .max_frame_size(MAX_MESSAGE_BYTES)
        .max_write_buffer_size(MAX_UNSENT_BYTES);
    Ok(upgrade.read_buffer_size(BUFFER_BYTES).write_buffer_size(BUFFER_BYTES).on_upgrade(
        async move |socket| {
            let _held = (websocket_permit, GaugeGuard::new(&context.websockets));
            run_session(socket, context, principal.map(|it| it.0)).await;
        },
    ))
}

struct Session {
    subscriber: Subscriber,
    replies: VecDeque<ws::Message>,
    /// No event is read before this time. It is `None` until the first subscription.
    starts_at: Option<Instant>,
}

async fn run_session(socket: WebSocket, context: Arc<Context>, principal: Option<Principal>) {
    let (permissions, validity) =
        principal.map(|it| (it.permissions, it.validity)).unwrap_or_default();
    let mut ended = std::pin::pin!(Validity::ended(validity));
    let (mut sink, mut incoming) = socket.split();
    let subscriber = Subscriber::new(context.clone(), permissions);
    let mut session = Session { subscriber, replies: VecDeque::new(), starts_at: None };
    let mut pings = interval_at(Instant::now() + PING_PERIOD, PING_PERIOD);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut heard_at = Instant::now();
    let mut is_flushed = true;
    let (code, reason) = loop {
        let Session { subscriber, replies, starts_at } = &mut session;
        let has_message = !replies.is_empty() || subscriber.has_message();
        let fill = async {
            if let Some(at) = starts_at.filter(|at| *at > Instant::now()) {
                sleep_until(at).await;
            }
            subscriber.fill().await
        };
        tokio::select! {
            () = context.draining.cancelled() => break (close_code::RESTART, "the node is stopping".into()),
            fault = &mut ended => break (close_code::POLICY, fault.into()),
            received = incoming.next(), if replies.len() < MAX_REPLIES => match received {
                // The library answers a close when it is next polled, and then ends.
                Some(Ok(message)) => {
                    heard_at = Instant::now();
                    session.receive(message);
                }
                Some(Err(error)) => break (close_code::PROTOCOL, error.to_string()),
                None => return,
            },
            ready = writable(&mut sink, has_message), if has_message || !is_flushed => {
                let message = has_message.then(|| session.next_message()).flatten();
                is_flushed = !has_message;
                if ready.and_then(|()| message.map_or(Ok(()), |it| sink.start_send_unpin(it))).is_err() {
                    return;
                }
            }
            filled = fill => if let Err(error) = filled {
                break (close_code::AGAIN, error.message().to_owned());
            },
            _ = pings.tick() => {
                if heard_at.elapsed() > MAX_SILENCE {
                    break (close_code::AWAY, "no answer to pings".into());
                }
                session.replies.push_back(ws::Message::Ping(Default::default()));
            }
        }
    };
    // A close frame holds at most 123 bytes of text.
    let reason = reason[..reason.floor_char_boundary(120)].into();
    let _ =
        timeout(CLOSE_TIME, sink.send(ws::Message::Close(Some(CloseFrame { code, reason })))).await;
}

/// Waits until the sink can take a message or, if there is none to send, until it is flushed. It is
/// cancel-safe.
async fn writable(
    sink: &mut SplitSink<WebSocket, ws::Message>,
    has_message: bool,
) -> Result<(), axum::Error> {
    poll_fn(|cx| if has_message { sink.poll_ready_unpin(cx) } else { sink.poll_flush_unpin(cx) })
        .await
}

impl Session {
    fn next_message(&mut self) -> Option<ws::Message> {
        self.replies.pop_front().or_else(|| {
            Some(ws::Message::text(match self.subscriber.pop()? {
                Message::Dropped(dropped) => json!(dropped).to_string(),
                Message::Event(event) => format!(
                    r#"{{"type":"{}","sequence":{},"timestamp":{},"payload":{}}}"#,
                    type_name(&event),
                    event.sequence,
                    event.time,
                    event.payload
                ),
            }))
        })
    }

    fn receive(&mut self, message: ws::Message) {
        let outcome = match message {
            ws::Message::Text(text) => self.handle(text.as_bytes()),
            ws::Message::Binary(bytes) => self.handle(&bytes),
            _ => Ok(()),
        };
        if let Err(error) = outcome {
            let reply = json!({"type": "Error", "error": error.into_body()});
            self.replies.push_back(ws::Message::text(reply.to_string()));
        }
    }

    fn handle(&mut self, text: &[u8]) -> Result<(), ApiError> {
        let unknown =
            |error| ApiError::bad_request(format!("the message is not understood: {error}"));
        match serde_json::from_slice(text).map_err(unknown)? {
            Control::Subscribe { topics, from_sequence } => {
                self.subscriber.subscribe(&topics, from_sequence)?;
                let grace = if from_sequence.is_some() { Duration::ZERO } else { RESUME_GRACE };
                self.starts_at.get_or_insert(Instant::now() + grace);
                Ok(())
            }
            Control::Unsubscribe { topics } => self.subscriber.unsubscribe(&topics),
            Control::Resume { from_sequence } => {
                self.subscriber.subscribe(&[""; 0], Some(from_sequence))?;
                self.starts_at = Some(Instant::now());
                Ok(())
            }
            Control::Ping => {
                let pong = json!({"type": "Pong", "sequence": self.subscriber.position()});
                self.replies.push_back(ws::Message::text(pong.to_string()));
                Ok(())
            }
        }
    }
}
