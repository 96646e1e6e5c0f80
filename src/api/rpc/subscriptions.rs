//! The subscriptions of one WebSocket. Each pulls from its position only as fast as the socket takes.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{error::RpcError, watch::Watch};
use crate::api::send_budget::ClientBudget;

const MAX_OF_ONE_SOCKET: usize = 1024;

/// The subscriptions by their ids. One ends when it is removed from here.
#[derive(Default)]
pub struct Subscriptions(Mutex<HashMap<String, DropGuard>>);

/// A subscription that has yet to start.
pub struct Subscription {
    pub id: String,
    watch: Arc<Watch>,
    ended: CancellationToken,
}

/// The notifications of one read, as one result on each line.
pub struct Notifications {
    id: String,
    results: Bytes,
}

impl Subscriptions {
    pub fn add(&self, watch: Watch) -> Result<Subscription, RpcError> {
        let mut all = self.0.lock();
        if all.len() >= MAX_OF_ONE_SOCKET {
            return Err(RpcError::server(format_args!(
                "a connection has at most {MAX_OF_ONE_SOCKET} subscriptions"
            )));
        }
        let ended = CancellationToken::new();
        all.insert(watch.id.clone(), ended.clone().drop_guard());
        Ok(Subscription { id: watch.id.clone(), watch: Arc::new(watch), ended })
    }

    pub fn remove(&self, id: &str) -> Result<(), RpcError> {
        self.0.lock().remove(id).map(drop).ok_or_else(|| RpcError::server("subscription not found"))
    }
}

impl Subscription {
    /// Sends notifications until it is removed. An error means that it cannot go on without a gap.
    pub async fn run<T: From<Notifications>>(
        self,
        queue: mpsc::Sender<T>,
        budget: ClientBudget,
    ) -> Result<(), RpcError> {
        let follow = async {
            let mut states = self.watch.chain.subscribe();
            let mut position = self.watch.start.clone();
            loop {
                let _ = states
                    .wait_for(|it| it.meta.head().map(|head| &head.id) != position.as_ref())
                    .await;
                // A place in the queue is taken first, so that a stalled socket holds few reads.
                let Ok(place) = queue.reserve().await else { return Ok(()) };
                let changes = self.watch.changes(position, b'\n').await?;
                position = changes.position;
                if !changes.items.is_empty() {
                    let results = budget.hold(changes.items.into());
                    place.send(Notifications { id: self.id.clone(), results }.into());
                }
            }
        };
        self.ended.run_until_cancelled(follow).await.unwrap_or(Ok(()))
    }
}

impl Notifications {
    pub fn messages(&self) -> impl Iterator<Item = Bytes> {
        let start = format!(
            r#"{{"jsonrpc":"2.0","method":"eth_subscription","params":{{"subscription":"{}","result":"#,
            self.id
        );
        let lines = self.results.split(|byte| *byte == b'\n').filter(|line| !line.is_empty());
        lines.map(move |result| [start.as_bytes(), result, b"}}"].concat().into())
    }
}
