//! Sends queued calls as fast as the upstream allows. Calls that are waiting when a request can be
//! sent share it as a batch, so batching never delays a call.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::{Instant, sleep_until},
};

use super::{
    CallError,
    batching::{self, Batching},
    http::Http,
    reply::{Message, Outcome},
    socket::Socket,
};
use crate::ingest::rpc::Upstream;

pub enum Transport {
    Http(Http),
    Socket(Socket),
}

pub struct Call {
    pub method: &'static str,
    pub params: Value,
    /// Whether a refusal in any words may be the sign of a limit.
    pub may_show_limit: bool,
    /// It gets `None` if the call's batch was turned down, which says nothing about the call.
    pub reply: oneshot::Sender<Option<Outcome>>,
}

pub struct Dispatcher {
    pub upstream: Arc<Upstream>,
    pub transport: Transport,
    pub batching: Mutex<Batching>,
    /// Limits the requests in flight.
    pub slots: Arc<Semaphore>,
}

impl Dispatcher {
    pub async fn run(self: Arc<Self>, mut queue: mpsc::UnboundedReceiver<Call>) {
        let mut first_id = 1;
        while let Some(first) = queue.recv().await {
            let Ok(slot) = self.slots.clone().acquire_owned().await else { return };
            // Calls that are being made right now get into the queue.
            tokio::task::yield_now().await;
            let calls = loop {
                let until = {
                    let mut pacer = self.upstream.pacer.lock();
                    match pacer.allowance() {
                        Err(until) => until,
                        Ok(allowed) => {
                            let calls = self.gather(first, &mut queue, allowed);
                            pacer.spend(calls.len());
                            break calls;
                        }
                    }
                };
                sleep_until(until).await;
            };
            let count = calls.len() as u64;
            let dispatcher = self.clone();
            tokio::spawn(async move {
                dispatcher.send(first_id, calls).await;
                drop(slot);
            });
            first_id += count;
        }
    }

    /// Takes the calls for one request. Those whose callers have given up are dropped.
    fn gather(
        &self,
        first: Call,
        queue: &mut mpsc::UnboundedReceiver<Call>,
        allowed: usize,
    ) -> Vec<Call> {
        let mut batching = self.batching.lock();
        let limit = match self.transport {
            Transport::Http(_) => batching.limit().min(allowed),
            Transport::Socket(_) => 1,
        };
        let mut calls = Vec::new();
        let mut bytes = 0;
        let queued = std::iter::once(first).chain(std::iter::from_fn(|| queue.try_recv().ok()));
        for call in queued.filter(|call| !call.reply.is_closed()) {
            bytes += batching.expected_bytes(call.method);
            calls.push(call);
            if calls.len() >= limit || bytes >= batching::TARGET_BYTES {
                break;
            }
        }
        calls
    }

    async fn send(&self, first_id: u64, calls: Vec<Call>) {
        let sent_at = Instant::now();
        self.upstream.count_calls(calls.iter().map(|call| call.method));
        let request = |(id, Call { method, params, .. }): (u64, &Call)| {
            format!(r#"{{"jsonrpc":"2.0","id":{id},"method":"{method}","params":{params}}}"#)
        };
        let mut requests: Vec<_> = (first_id..).zip(&calls).map(request).collect();
        let outcomes = match (&self.transport, requests.len()) {
            (_, 0) => return,
            (Transport::Socket(socket), _) => {
                vec![Some(socket.exchange(first_id, requests.remove(0)).await)]
            }
            (Transport::Http(http), 1) => {
                vec![Some(http.exchange(requests.remove(0)).await.and_then(only))]
            }
            (Transport::Http(http), count) => {
                let answer = http.exchange(format!("[{}]", requests.join(","))).await;
                self.unbatch(first_id, count, answer)
            }
        };
        for (call, outcome) in calls.into_iter().zip(outcomes) {
            if let Some(outcome) = &outcome {
                self.note(&call, sent_at, outcome);
            }
            let _ = call.reply.send(outcome);
        }
    }

    /// Finds each call's outcome in the answer to a batch.
    fn unbatch(
        &self,
        first_id: u64,
        count: usize,
        answer: Result<Message, CallError>,
    ) -> Vec<Option<Outcome>> {
        let mut outcomes = vec![None; count];
        let mut batching = self.batching.lock();
        match answer {
            Ok(Message::Batch(replies)) => {
                for reply in replies
                    .into_iter()
                    .filter(|it| !it.outcome.as_ref().is_err_and(CallError::is_about_batches))
                {
                    let place =
                        reply.id.and_then(|id| usize::try_from(id.checked_sub(first_id)?).ok());
                    if let Some(outcome) = place.and_then(|place| outcomes.get_mut(place)) {
                        *outcome = Some(reply.outcome);
                    }
                }
            }
            other => {
                // The failure may be the batch's too, so the next is smaller all the same.
                if let Err(error @ (CallError::Limited(_) | CallError::Unreachable(_))) =
                    other.and_then(only)
                {
                    batching.note_failure(count);
                    return vec![Some(Err(error)); count];
                }
            }
        }
        match outcomes.iter().all(Option::is_some) {
            true => batching.note_success(),
            false => batching.note_failure(count),
        }
        outcomes
    }

    fn note(&self, call: &Call, sent_at: Instant, outcome: &Outcome) {
        match outcome {
            Ok(result) => {
                self.batching.lock().note_result(
                    call.method,
                    result.as_ref().map_or(0, |it| it.json().raw().len()),
                );
                self.upstream.pacer.lock().note_accepted(sent_at);
            }
            Err(error) if error.is_final() => self.upstream.pacer.lock().note_accepted(sent_at),
            Err(error) => {
                self.upstream.count_failed_call();
                match error {
                    CallError::Unreachable(_) => {}
                    CallError::Limited(_) => self.upstream.pacer.lock().note_limited(sent_at),
                    _ if call.may_show_limit => self.upstream.pacer.lock().note_refused(sent_at),
                    _ => {}
                }
            }
        }
    }
}

/// Returns the outcome in the answer to a single call.
fn only(message: Message) -> Outcome {
    match message {
        Message::One(reply) => reply.outcome,
        _ => Err(CallError::Malformed("it is not the reply to one call".to_owned())),
    }
}
