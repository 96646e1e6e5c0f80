//! Carries requests over a WebSocket or an IPC socket, which all calls share. A connection that has
//! failed is replaced at the next call.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{SinkExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    CallError,
    connect::{Messages, connect},
    reply::{Message, Outcome, Reply},
};
use crate::{ingest::rpc::Upstream, json::Document};

pub struct Socket {
    upstream: Arc<Upstream>,
    timeout: Duration,
    connection: tokio::sync::Mutex<Option<Arc<Connection>>>,
}

struct Request {
    id: u64,
    text: String,
    reply: oneshot::Sender<Outcome>,
}

struct Connection {
    requests: mpsc::UnboundedSender<Request>,
    /// The latest notification. The channel closes with the connection.
    notifications: watch::Receiver<Document>,
    task: AbortOnDropHandle<()>,
}

fn closed() -> CallError {
    CallError::Unreachable("the connection was closed".to_owned())
}

impl Socket {
    pub fn new(upstream: Arc<Upstream>, timeout: Duration) -> Self {
        Self { upstream, timeout, connection: Default::default() }
    }

    pub async fn exchange(&self, id: u64, text: String) -> Outcome {
        let timed_out = || CallError::Unreachable(format!("no answer came in {:?}", self.timeout));
        let connection =
            timeout(self.timeout, self.connection()).await.map_err(|_| timed_out())??;
        let (reply, outcome) = oneshot::channel();
        connection.requests.send(Request { id, text, reply }).map_err(|_| closed())?;
        let Ok(outcome) = timeout(self.timeout, outcome).await else {
            // A connection can die without a sign, and this is the only way to notice.
            connection.task.abort();
            return Err(timed_out());
        };
        outcome.map_err(|_| closed())?
    }

    /// Returns the notifications of the present connection.
    pub async fn notifications(&self) -> Option<watch::Receiver<Document>> {
        Some(self.connection.lock().await.as_ref()?.notifications.clone())
    }

    async fn connection(&self) -> Result<Arc<Connection>, CallError> {
        let mut current = self.connection.lock().await;
        if let Some(open) = current.as_ref().filter(|it| !it.requests.is_closed()) {
            return Ok(open.clone());
        }
        let messages = connect(&self.upstream).await?;
        let (requests, queue) = mpsc::unbounded_channel();
        let (notify, notifications) = watch::channel(Document::default());
        let task = AbortOnDropHandle::new(tokio::spawn(run(messages, queue, notify)));
        Ok(current.insert(Arc::new(Connection { requests, notifications, task })).clone())
    }
}

/// Sends requests and hands out replies until the connection fails.
async fn run(
    Messages { mut outgoing, mut incoming }: Messages,
    mut queue: mpsc::UnboundedReceiver<Request>,
    notify: watch::Sender<Document>,
) {
    let waiting = Mutex::new(HashMap::new());
    let answer_all = |error: CallError| {
        let all = waiting.lock().drain().collect::<Vec<(_, oneshot::Sender<_>)>>();
        all.into_iter().for_each(|(_, reply)| drop(reply.send(Err(error.clone()))));
    };
    let send = async {
        while let Some(Request { id, text, reply }) = queue.recv().await {
            waiting.lock().insert(id, reply);
            outgoing.send(text).await?;
        }
        Ok(())
    };
    let receive = async {
        while let Some(body) = incoming.try_next().await? {
            match Message::parse(body.into())? {
                Message::Notification(result) => drop(notify.send_replace(result)),
                Message::One(Reply { id: Some(id), outcome }) => {
                    waiting.lock().remove(&id).map(|reply| reply.send(outcome));
                }
                // Some providers do not say which call they refuse.
                Message::One(Reply { id: None, outcome: Err(error) }) => answer_all(error),
                Message::One(_) | Message::Batch(_) => {}
            }
        }
        Ok(())
    };
    let ended: Result<(), CallError> = tokio::select! {
        ended = send => ended,
        ended = receive => ended,
    };
    queue.close();
    answer_all(ended.err().unwrap_or_else(closed));
}
