//! Serves JSON-RPC on a WebSocket. Calls are answered as they finish, in any order.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use bytes::Bytes;
use futures_util::{
    SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};

use super::{
    call::{Call, Request},
    error::RpcError,
    session::Session,
    subscriptions::{Notifications, Subscription},
};
use crate::{api::auth::Validity, api::send_budget::ClientBudget, kinds::evm::render::object};

/// Once this many requests are being answered, the client's messages are no longer read.
const REQUESTS_AT_ONCE: usize = 16;
/// How many replies and reads of subscriptions may wait for the socket.
const QUEUE_LEN: usize = 8;
/// The reply to a batch is one message. Once it is this large, the remaining calls get an error.
const MAX_BATCH_BYTES: usize = 64 << 20;
const PING_PERIOD: Duration = Duration::from_secs(30);
const MAX_SILENCE: Duration = Duration::from_secs(120);
const CLOSE_TIME: Duration = Duration::from_secs(1);

enum Outgoing {
    Reply(Bytes),
    Notifications(Notifications),
    Ping,
    Flush,
}

impl From<Notifications> for Outgoing {
    fn from(notifications: Notifications) -> Self {
        Self::Notifications(notifications)
    }
}

/// The code and the reason with which to close a socket, or `None` if it is closed already.
type Ending = Option<(u16, String)>;

pub async fn serve(socket: WebSocket, session: Arc<Session>, budget: ClientBudget) {
    let (mut sink, incoming) = socket.split();
    let (queue, queued) = mpsc::channel(QUEUE_LEN);
    let validity = session.principal.as_ref().and_then(|it| it.validity.clone());
    let ending = tokio::select! {
        () = session.rpc.context.draining.cancelled() => Some((close_code::RESTART, "the node is stopping".into())),
        fault = Validity::ended(validity) => Some((close_code::POLICY, fault.into())),
        () = budget.connection().closed.cancelled() => None,
        ending = receive(incoming, &session, queue, &budget) => ending,
        _ = send(&mut sink, queued) => None,
    };
    if let Some((code, reason)) = ending {
        // A close frame holds at most 123 bytes of text.
        let reason = reason[..reason.floor_char_boundary(120)].into();
        let _ =
            timeout(CLOSE_TIME, sink.send(Message::Close(Some(CloseFrame { code, reason })))).await;
    }
}

async fn send(
    sink: &mut SplitSink<WebSocket, Message>,
    mut queued: mpsc::Receiver<Outgoing>,
) -> Result<(), axum::Error> {
    let text = |bytes: Bytes| bytes.try_into().map(Message::Text).map_err(axum::Error::new);
    // Each item counts towards the memory budget until it has been flushed.
    while let Some(outgoing) = queued.recv().await {
        match &outgoing {
            Outgoing::Reply(reply) => sink.feed(text(reply.clone())?).await?,
            Outgoing::Ping => sink.feed(Message::Ping(Bytes::new())).await?,
            Outgoing::Flush => {}
            Outgoing::Notifications(all) => {
                for message in all.messages() {
                    sink.feed(text(message)?).await?;
                }
            }
        }
        sink.flush().await?;
    }
    Ok(())
}

async fn receive(
    mut incoming: SplitStream<WebSocket>,
    session: &Arc<Session>,
    queue: mpsc::Sender<Outgoing>,
    budget: &ClientBudget,
) -> Ending {
    let mut requests = JoinSet::new();
    let mut subscriptions = JoinSet::new();
    let mut pings = interval_at(Instant::now() + PING_PERIOD, PING_PERIOD);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut heard_at = Instant::now();
    loop {
        let has_room = requests.len() < REQUESTS_AT_ONCE;
        tokio::select! {
            received = incoming.next(), if has_room => match received? {
                Ok(message) => {
                    heard_at = Instant::now();
                    if let Message::Text(_) | Message::Binary(_) = message {
                        let request = Request::parse(message.into_data().into());
                        requests.spawn(answer(session.clone(), request, queue.clone(), budget.clone()));
                    } else if let Message::Ping(_) = message {
                        // The library buffers a pong for each ping, so a client that sends pings and
                        // reads nothing must be made to wait.
                        queue.send(Outgoing::Flush).await.ok()?;
                    }
                }
                Err(error) => return Some((close_code::PROTOCOL, error.to_string())),
            },
            Some(answered) = requests.join_next() => {
                heard_at = Instant::now();
                for subscription in answered.ok()? {
                    subscriptions.spawn(subscription.run(queue.clone(), budget.clone()));
                }
            }
            Some(ended) = subscriptions.join_next() => {
                if let Err(error) = ended.ok()? {
                    return Some((close_code::ERROR, error.message));
                }
            }
            _ = pings.tick() => {
                if has_room && heard_at.elapsed() > MAX_SILENCE {
                    return Some((close_code::AWAY, "no answer to pings".into()));
                }
                let _ = queue.try_send(Outgoing::Ping);
            }
        }
    }
}

/// Queues the reply to one message, and returns the subscriptions that it has made.
async fn answer(
    session: Arc<Session>,
    Request { calls, is_batch }: Request,
    queue: mpsc::Sender<Outgoing>,
    budget: ClientBudget,
) -> Vec<Subscription> {
    let ids = Vec::from_iter(calls.iter().map(|call| call.id.clone()));
    let charged = session.rpc.context.access.charge_calls(session.principal.as_ref(), calls.len());
    let refusal = charged.err().map(RpcError::from);
    // A call that has started may have changed a filter, so its reply is always sent.
    let bytes = AtomicUsize::new(0);
    let may_start = |_: &Call| refusal.is_none() && bytes.load(Relaxed) <= MAX_BATCH_BYTES;
    let started = session.answer_all(calls.into_iter().take_while(may_start), budget.clone());
    let replies: Vec<_> =
        started.inspect(|reply| _ = bytes.fetch_add(reply.text.len(), Relaxed)).collect().await;
    let refusal = refusal.unwrap_or_else(|| RpcError::new(-32003, "response too large"));
    let mut replies = replies.into_iter();
    let mut out = if is_batch { vec![b'['] } else { Vec::new() };
    let mut subscriptions = Vec::new();
    for id in &ids {
        match replies.next() {
            Some(reply) => {
                out.extend_from_slice(&reply.text);
                subscriptions.extend(reply.subscription);
            }
            None => out.extend(id.error(&refusal)),
        }
        out.extend(is_batch.then_some(b','));
    }
    if is_batch {
        object::close(&mut out, b']');
    }
    if !ids.is_empty() {
        let _ = queue.send(Outgoing::Reply(budget.hold(out.into()))).await;
    }
    subscriptions
}
