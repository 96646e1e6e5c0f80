//! The clients of application streams: the producers, and the readers of the stream that they share.

use std::cell::Cell;

use futures_util::FutureExt;

use super::{
    Client, PRODUCERS,
    producers::{Producer, SharedReader},
};
use crate::harness::{Node, eventually};

pub struct StreamClients {
    producers: Vec<Producer>,
    readers: [SharedReader; 2],
    /// Writers finish what they have begun, and start nothing more.
    pub(super) is_ending: Cell<bool>,
}

impl StreamClients {
    pub fn new(seed: u64) -> Self {
        Self {
            producers: (0..PRODUCERS).map(|id| Producer::new(id, seed)).collect(),
            readers: ["long-poll", "sse"].map(SharedReader::new),
            is_ending: Cell::new(false),
        }
    }

    pub fn acknowledged(&self) -> u64 {
        self.producers.iter().map(Producer::acknowledged).sum()
    }

    pub(super) fn clients<'a>(&'a self, node: &'a Node) -> Vec<Client<'a>> {
        let producers = self.producers.iter().map(|it| it.run(node, &self.is_ending).boxed_local());
        producers.chain(self.readers.iter().map(|it| it.run(node).boxed_local())).collect()
    }

    /// Runs until `meanwhile` is done, and then kills the node.
    pub async fn live(&self, node: &Node, meanwhile: impl Future) {
        super::live(node, self.clients(node), meanwhile).await;
    }

    /// Within a life: lets the writers finish, and waits until the readers have all that they wrote. A
    /// reader who starts then must get what the others got across all lives.
    pub async fn converge(&self, node: &Node) {
        self.is_ending.set(true);
        eventually(async || {
            self.producers.iter().try_for_each(Producer::check_done)?;
            self.readers.iter().try_for_each(|reader| reader.check_done(&self.producers))
        })
        .await;
        for producer in &self.producers {
            producer.check_streams(node).await.unwrap();
        }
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
