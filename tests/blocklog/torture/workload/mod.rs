//! Writers, a forking chain, and a reader on every frontend, each holding the node to a model.
//!
//! They keep their state from one life of the node to the next. In each life they run until the node
//! is gone, and panic at the first answer that the model does not allow.

mod chain;
mod followers;
mod producers;
mod streams;
mod tail;

use std::{cell::Cell, pin::pin, time::Duration};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, join_all},
};
use rustix::process::Signal;

pub use self::chain::{BASE, Chain};
use self::followers::{Follower, Frontend};
pub use self::streams::StreamClients;
use crate::harness::{Node, eventually};

const PRODUCERS: usize = 4;

/// The node has stopped answering.
#[derive(Debug)]
pub struct Gone(String);

impl<E: std::error::Error> From<E> for Gone {
    fn from(error: E) -> Self {
        Self(format!("{error:?}"))
    }
}

type Client<'a> = LocalBoxFuture<'a, Result<(), Gone>>;

/// Runs clients until `meanwhile` is done, and then kills the node.
async fn live(node: &Node, clients: Vec<Client<'_>>, meanwhile: impl Future) {
    let is_killed = Cell::new(false);
    let watch = async |client: Client| {
        if let Err(Gone(cause)) = client.await {
            assert!(is_killed.get(), "a client failed: {cause}\n{}", node.log());
        }
    };
    let mut clients = pin!(join_all(clients.into_iter().map(watch)));
    tokio::select! {
        _ = meanwhile => {}
        _ = &mut clients => panic!("readers never finish"),
    }
    is_killed.set(true);
    node.signal(Signal::KILL);
    // What was on its way to them counts too.
    tokio::time::timeout(Duration::from_secs(30), clients).await.expect("a client hangs");
}

pub struct Workload {
    pub chain: Chain,
    pub streams: StreamClients,
    followers: Vec<Follower>,
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self {
            chain: Chain::new(seed),
            streams: StreamClients::new(seed),
            followers: Frontend::ALL.map(Follower::new).into(),
        }
    }

    /// Checks that nothing that was shown has been lost, before anything is sent again.
    pub async fn check_recovery(&self, node: &Node) {
        self.chain.check_recovery(node).await;
        for follower in &self.followers {
            follower.check_recovery(node).await;
        }
    }

    /// Runs until `meanwhile` is done, and then kills the node.
    pub async fn live(&self, node: &Node, input: std::process::ChildStdin, meanwhile: impl Future) {
        let mut clients = self.streams.clients(node);
        clients.push(self.chain.feed(node, input, &self.streams.is_ending).boxed_local());
        clients.extend(self.followers.iter().map(|it| it.run(node, &self.chain).boxed_local()));
        live(node, clients, meanwhile).await;
    }

    /// Within a life: lets the writers finish, and waits until every reader equals the model.
    pub async fn converge(&self, node: &Node) {
        self.streams.converge(node).await;
        eventually(async || {
            self.chain.check_done()?;
            let outcome = self.followers.iter().try_for_each(|it| it.check_done(&self.chain));
            outcome.map_err(|cause| format!("{cause}\n{}", node.log()))
        })
        .await;
    }
}
