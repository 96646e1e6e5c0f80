//! Makes JSON-RPC calls to one upstream, and repeats them through rate limits and brief outages.

mod batching;
mod connect;
mod dispatch;
mod error;
mod http;
mod reply;
mod socket;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use serde_json::{Value, json};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

pub use self::error::CallError;
use self::{
    dispatch::{Call, Dispatcher, Transport},
    http::Http,
    reply::Outcome,
    socket::Socket,
};
use super::Upstream;
use crate::{
    ingest::{
        IngestError, RemoteOptions,
        remote::{Backoff, with_causes},
    },
    json::Document,
};

/// How often a call is made before its failure is returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempts {
    /// Once, for a call that a healthy node may well refuse.
    Probe,
    /// Once, for a call that another upstream can answer.
    One,
    /// Through pauses of nearly two seconds in all, which outlasts a limit that counts by seconds.
    Several,
}

const SEVERAL: u32 = 4;
/// Being told to slow down is not a fault, so such a call gets more attempts than any other.
const WHEN_LIMITED: u32 = 8;

/// A call that is made once fails if the upstream has asked for a longer pause than this.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// A connection to an upstream. It runs on the runtime that first uses it, so each user has its
/// own. They share the upstream's rate and its counts.
pub struct Client {
    dispatcher: Arc<Dispatcher>,
    queue: OnceLock<mpsc::UnboundedSender<Call>>,
}

impl Client {
    pub fn new(upstream: Arc<Upstream>, options: &RemoteOptions) -> Result<Self, IngestError> {
        let transport = match upstream.endpoint.is_http() {
            true => Http::new(upstream.clone(), options.timeout)
                .map(Transport::Http)
                .map_err(|error| upstream.failure(with_causes(&error)))?,
            false => Transport::Socket(Socket::new(upstream.clone(), options.timeout)),
        };
        let slots = Arc::new(Semaphore::new(options.concurrency));
        let dispatcher = Dispatcher { upstream, transport, batching: Default::default(), slots };
        Ok(Self { dispatcher: Arc::new(dispatcher), queue: OnceLock::new() })
    }

    pub fn upstream(&self) -> &Arc<Upstream> {
        &self.dispatcher.upstream
    }

    /// Whether the upstream is known to take batches.
    pub fn batches(&self) -> bool {
        self.dispatcher.batching.lock().works()
    }

    /// Turns a failed call into an error that names the method and holds no key.
    pub fn failure(&self, method: &str, error: &CallError) -> IngestError {
        self.upstream().failure(format_args!("{method}: {error}"))
    }

    /// Calls a method. Returns its result, or `None` if that is `null`.
    pub async fn call(&self, method: &'static str, params: Value, attempts: Attempts) -> Outcome {
        let mut backoff = Backoff::default();
        loop {
            if attempts != Attempts::Several && self.upstream().pacer.lock().is_paused_for(MAX_WAIT)
            {
                return Err(CallError::Limited(None));
            }
            // One call that is refused for good must not look like many.
            let may_show_limit = backoff.failures == 0 && attempts != Attempts::Probe;
            let error = match self.send(method, params.clone(), may_show_limit).await {
                None => continue,
                Some(Err(error)) if !error.is_final() => error,
                Some(outcome) => return outcome,
            };
            let allowed = match error {
                CallError::Limited(_) if attempts == Attempts::Several => WHEN_LIMITED,
                CallError::Limited(_) => SEVERAL,
                CallError::Unreachable(_) if attempts == Attempts::Several => SEVERAL - 1,
                CallError::Unreachable(_) => 1,
                _ if attempts == Attempts::Probe => 1,
                // Any refusal may be a limit in other words.
                _ if self.upstream().pacer.lock().was_just_lowered() => SEVERAL + 1,
                _ if attempts == Attempts::Several => SEVERAL,
                _ => 1,
            };
            let pause = backoff.next();
            if backoff.failures >= allowed {
                return Err(error);
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Subscribes to new heads, and returns a channel with the latest. That closes when the
    /// connection does. Returns `None` over HTTP, and if the node refuses.
    pub async fn subscribe(&self) -> Option<watch::Receiver<Document>> {
        let Transport::Socket(socket) = &self.dispatcher.transport else { return None };
        // It is taken first, so that it is closed if the subscription lands on a later connection.
        let mut notifications = socket.notifications().await?;
        notifications.mark_unchanged();
        self.call("eth_subscribe", json!(["newHeads"]), Attempts::Probe).await.ok()??;
        Some(notifications)
    }

    async fn send(
        &self,
        method: &'static str,
        params: Value,
        may_show_limit: bool,
    ) -> Option<Outcome> {
        let queue = self.queue.get_or_init(|| {
            let (queue, calls) = mpsc::unbounded_channel();
            tokio::spawn(self.dispatcher.clone().run(calls));
            queue
        });
        let (reply, outcome) = oneshot::channel();
        let _ = queue.send(Call { method, params, may_show_limit, reply });
        let stopped = || CallError::Unreachable("blocklog is stopping".to_owned());
        outcome.await.unwrap_or_else(|_| Some(Err(stopped())))
    }
}
