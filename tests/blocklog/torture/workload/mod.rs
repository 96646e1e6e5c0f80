//! Writers, a forking chain, and a reader on every frontend, each holding the node to a model.
//!
//! They keep their state from one life of the node to the next. In each life they run until the node
//! is gone, and panic at the first answer that the model does not allow.

mod chain;
mod followers;
mod producers;
mod tail;

use std::{cell::Cell, pin::pin, time::Duration};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, join_all},
};
use rustix::process::Signal;

pub use self::chain::{BASE, Chain};
use self::{
    followers::{Follower, Frontend},
    producers::{Producer, SharedReader},
};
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

pub struct Workload {
    pub chain: Chain,
    producers: Vec<Producer>,
    readers: [SharedReader; 2],
    followers: Vec<Follower>,
    /// Writers finish what they have begun, and start nothing more.
    is_ending: Cell<bool>,
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self {
            chain: Chain::new(seed),
            producers: (0..PRODUCERS).map(|id| Producer::new(id, seed)).collect(),
            readers: ["long-poll", "sse"].map(SharedReader::new),
            followers: Frontend::ALL.map(Follower::new).into(),
            is_ending: Cell::new(false),
        }
    }

    pub fn acknowledged(&self) -> u64 {
        self.producers.iter().map(Producer::acknowledged).sum()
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
        let is_killed = Cell::new(false);
        let mut clients: Vec<LocalBoxFuture<Result<(), Gone>>> =
            vec![self.chain.feed(node, input, &self.is_ending).boxed_local()];
        clients.extend(self.producers.iter().map(|it| it.run(node, &self.is_ending).boxed_local()));
        clients.extend(self.readers.iter().map(|it| it.run(node).boxed_local()));
        clients.extend(self.followers.iter().map(|it| it.run(node, &self.chain).boxed_local()));
        let watch = async |client: LocalBoxFuture<Result<(), Gone>>| {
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

    /// Within a life: lets the writers finish, and waits until every reader equals the model.
    pub async fn converge(&self, node: &Node) {
        self.is_ending.set(true);
        eventually(async || {
            self.chain.check_done()?;
            self.producers.iter().try_for_each(Producer::check_done)?;
            self.readers.iter().try_for_each(|reader| reader.check_done(&self.producers))?;
            let outcome = self.followers.iter().try_for_each(|it| it.check_done(&self.chain));
            outcome.map_err(|cause| format!("{cause}\n{}", node.log()))
        })
        .await;
        for producer in &self.producers {
            producer.check_streams(node).await.unwrap();
        }
    }

    /// After `converge`: a reader who starts now must get what the others got across all lives.
    pub async fn check_history(&self, node: &Node) {
        let fresh = SharedReader::new("long-poll");
        tokio::select! {
            outcome = fresh.run(node) => panic!("{outcome:?}"),
            () = eventually(async || fresh.check_done(&self.producers)) => {}
        }
        assert!(
            self.readers.iter().all(|reader| reader.digest() == fresh.digest()),
            "data changed"
        );
    }
}
