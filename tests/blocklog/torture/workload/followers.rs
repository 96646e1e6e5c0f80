//! A reader of the chain on each frontend. Each keeps the blocks that it has been given, and resumes
//! from its own cursor.

use std::cell::{Cell, RefCell};

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::{client_async, tungstenite::Message};
use tonic::transport::Channel;
use xxhash_rust::xxh3::xxh3_64;

use super::{BASE, Chain, Gone, tail};
use crate::{
    dna::{after, channel, pb},
    harness::{
        Node,
        evm::{
            dna,
            firehose::{self, ForkStep, single_block_request as by},
        },
    },
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Frontend {
    DnaV1,
    DnaV2,
    Firehose,
    Accepted,
    Finalized,
    Sse,
    WebSocket,
}

impl Frontend {
    pub const ALL: [Self; 7] = [
        Self::DnaV1,
        Self::DnaV2,
        Self::Firehose,
        Self::Accepted,
        Self::Finalized,
        Self::Sse,
        Self::WebSocket,
    ];
}

pub struct Follower {
    frontend: Frontend,
    /// Of the blocks above the base.
    hashes: RefCell<Vec<String>>,
    finalized: Cell<u64>,
    cursor: RefCell<Option<String>>,
    known_rewinds: Cell<usize>,
}

async fn connect(node: &Node) -> Result<Channel, Gone> {
    Ok(Channel::from_shared(format!("http://{}", node.grpc[0]))?.connect().await?)
}

/// The next message. A status that the node itself gave is a fault.
async fn next<M>(stream: &mut tonic::Streaming<M>) -> Result<M, Gone> {
    let message = stream.message().await.inspect_err(|status| {
        assert!(
            std::error::Error::source(status).is_some() || status.message().contains("h2 protocol"),
            "{status}"
        );
    });
    message?.ok_or_else(|| Gone("the stream ended".to_owned()))
}

impl Follower {
    pub fn new(frontend: Frontend) -> Self {
        let (hashes, finalized, cursor, known_rewinds) = Default::default();
        Self { frontend, hashes, finalized, cursor, known_rewinds }
    }

    fn height(&self) -> u64 {
        BASE + self.hashes.borrow().len() as u64
    }

    fn tip(&self, chain: &Chain) -> String {
        self.hashes.borrow().last().cloned().or(chain.hash_at(BASE)).unwrap()
    }

    fn add(&self, chain: &Chain, hash: &str, payload: Option<&[u8]>) {
        let block = chain.block(hash);
        if block.number > BASE {
            assert_eq!(
                block.parent,
                self.tip(chain),
                "{:?} got a gap or a repeat at {}",
                self.frontend,
                block.number
            );
            assert!(
                payload.is_none_or(|payload| xxh3_64(payload) == block.checksum),
                "a payload changed"
            );
            self.hashes.borrow_mut().push(hash.to_owned());
        }
    }

    fn undo_to(&self, chain: &Chain, number: u64) {
        let was_final = self.finalized.get();
        let frontend = self.frontend;
        let is_rewound =
            chain.rewinds().iter().any(|it| it.contains(&(number + 1)) && it.contains(&was_final));
        assert!(number >= was_final || is_rewound, "{frontend:?} lost final block {was_final}");
        assert!(number < self.height(), "{frontend:?} is told to undo what it never had");
        self.finalized.set(was_final.min(number));
        self.hashes.borrow_mut().truncate((number - BASE) as usize);
    }

    fn finalize(&self, chain: &Chain, number: u64) {
        chain.note_final(number);
        self.finalized.set(self.finalized.get().max(number));
    }

    pub async fn check_recovery(&self, node: &Node) {
        let Some(hash) = self.hashes.borrow().last().cloned() else { return };
        let reference =
            by::Reference::BlockHashAndNumber(by::BlockHashAndNumber { num: self.height(), hash });
        let request =
            firehose::SingleBlockRequest { reference: Some(reference), ..Default::default() };
        let found = firehose::fetch_client::FetchClient::new(channel(&node.grpc[0]).await)
            .block(request)
            .await;
        assert!(found.is_ok(), "a block that {:?} was given is lost: {found:?}", self.frontend);
    }

    pub fn check_done(&self, chain: &Chain) -> Result<(), String> {
        let last =
            if self.frontend == Frontend::Finalized { chain.finalized() } else { chain.head() };
        // Each was checked to be the child of the one before, so the last stands for them all.
        let is_done = Some(self.tip(chain)) == chain.hash_at(last);
        is_done.then_some(()).ok_or(format!(
            "{:?} is at {}, not {last}",
            self.frontend,
            self.height()
        ))
    }

    pub async fn run(&self, node: &Node, chain: &Chain) -> Result<(), Gone> {
        match self.frontend {
            Frontend::DnaV1 => self.dna_v1(node, chain).await,
            Frontend::DnaV2 => self.dna_v2(node, chain).await,
            Frontend::Firehose => self.firehose(node, chain).await,
            Frontend::Accepted => self.headers(node, chain, "accepted", "sse").await,
            Frontend::Finalized => {
                // A rewind tells these readers to start again.
                if self.known_rewinds.replace(chain.rewinds().len()) < chain.rewinds().len() {
                    drop((self.hashes.take(), self.cursor.take(), self.finalized.take()));
                }
                self.headers(node, chain, "finalized", "long-poll").await
            }
            Frontend::Sse => self.sse(node, chain).await,
            Frontend::WebSocket => self.websocket(node, chain).await,
        }
    }

    async fn dna_v1(&self, node: &Node, chain: &Chain) -> Result<(), Gone> {
        use pb::stream_data_response::Message;
        let from = after(self.height(), const_hex::decode(self.tip(chain)).unwrap());
        let request = pb::StreamDataRequest { batch_size: Some(1), ..from };
        let mut client = pb::stream_client::StreamClient::new(connect(node).await?);
        let mut stream = client.stream_data_immutable(request).await?.into_inner();
        loop {
            match next(&mut stream).await?.message.unwrap() {
                Message::Data(data) => {
                    let hash = const_hex::encode(&data.end_cursor.as_ref().unwrap().unique_key);
                    self.add(chain, &hash, Some(&data.data[0]));
                    if data.finality() == pb::DataFinality::DataStatusFinalized {
                        self.finalize(chain, self.height());
                    }
                }
                Message::Invalidate(it) => self.undo_to(chain, it.cursor.unwrap().order_key),
                Message::Heartbeat(_) => {}
            }
        }
    }

    async fn dna_v2(&self, node: &Node, chain: &Chain) -> Result<(), Gone> {
        use dna::stream_data_response::Message;
        let unique_key = const_hex::decode(self.tip(chain)).unwrap().into();
        let starting_cursor = Some(dna::Cursor { order_key: self.height(), unique_key });
        let mut client = dna::dna_stream_client::DnaStreamClient::new(connect(node).await?);
        let request = dna::StreamDataRequest { starting_cursor, ..Default::default() };
        let mut stream = client.stream_data(request).await?.into_inner();
        loop {
            match next(&mut stream).await?.message.unwrap() {
                Message::Data(data) => {
                    self.add(
                        chain,
                        &const_hex::encode(data.end_cursor.unwrap().unique_key),
                        Some(&data.data[0]),
                    );
                }
                Message::Invalidate(it) => self.undo_to(chain, it.cursor.unwrap().order_key),
                Message::Finalize(it) => self.finalize(chain, it.cursor.unwrap().order_key),
                Message::Heartbeat(_) | Message::SystemMessage(_) => {}
            }
        }
    }

    async fn firehose(&self, node: &Node, chain: &Chain) -> Result<(), Gone> {
        let cursor = self.cursor.borrow().clone().unwrap_or_default();
        let request =
            firehose::Request { start_block_num: BASE as i64 + 1, cursor, ..Default::default() };
        let client = firehose::stream_client::StreamClient::new(connect(node).await?);
        let mut client = client.accept_compressed(tonic::codec::CompressionEncoding::Zstd);
        let mut stream = client.blocks(request).await?.into_inner();
        loop {
            let response = next(&mut stream).await?;
            let step = response.step();
            let block = response.metadata.unwrap();
            if step == ForkStep::StepUndo {
                assert_eq!(block.id, self.tip(chain));
                self.undo_to(chain, block.num - 1);
            } else {
                self.add(chain, &block.id, Some(&response.block.unwrap().value));
            }
            self.cursor.replace(Some(response.cursor));
        }
    }

    async fn headers(
        &self,
        node: &Node,
        chain: &Chain,
        stream: &str,
        mode: &str,
    ) -> Result<(), Gone> {
        let path = format!("chains/default/{stream}/headers?from_block={}&", BASE + 1);
        let offset = self.cursor.borrow().clone().unwrap_or("-1".to_owned());
        tail::follow(node, &path, mode, offset, |steps, next| {
            for step in steps {
                let hash = step["hash"].as_str().unwrap();
                let number = step["number"].as_u64().unwrap();
                if step["step"] == "new" || stream == "finalized" {
                    self.add(chain, hash, None);
                }
                if step["step"] == "undo" {
                    assert_eq!(hash, self.tip(chain));
                    self.undo_to(chain, number - 1);
                } else if step["step"] == "final" {
                    self.finalize(chain, number);
                }
            }
            self.cursor.replace(Some(next.to_owned()));
        })
        .await
    }

    fn sequence(&self) -> u64 {
        self.cursor.borrow().as_ref().map_or(0, |text| text.parse().unwrap())
    }

    fn event(&self, chain: &Chain, name: &str, sequence: u64, payload: &Value) {
        assert!(sequence > self.sequence(), "event {sequence} came after {}", self.sequence());
        self.cursor.replace(Some(sequence.to_string()));
        match (name, payload["ancestor"]["number"].as_u64()) {
            ("BlockIngested", _) => self.add(chain, payload["hash"].as_str().unwrap(), None),
            ("ChainReorg", Some(ancestor)) => self.undo_to(chain, ancestor),
            ("ChainReorg", None) => drop(self.hashes.take()),
            _ => panic!("{:?} got {name}: {payload}", self.frontend),
        }
    }

    async fn sse(&self, node: &Node, chain: &Chain) -> Result<(), Gone> {
        loop {
            let path = format!(
                "/chain/v1/stream/sse?topics=chain.*.blocks&from_sequence={}",
                self.sequence()
            );
            let mut events = tail::Events::open(node, &path).await?;
            while let Some(event) = events.next().await? {
                self.event(chain, &event.name, event.id.parse().expect(&event.name), &event.data);
            }
        }
    }

    async fn websocket(&self, node: &Node, chain: &Chain) -> Result<(), Gone> {
        let url = format!("ws://{}/chain/v1/stream", node.address());
        let (mut socket, _) = client_async(url, TcpStream::connect(node.address()).await?).await?;
        let subscribe = json!({"action": "subscribe", "topics": ["chain.*.blocks"], "from_sequence": self.sequence()});
        socket.send(Message::text(subscribe.to_string())).await?;
        while let Some(message) = socket.next().await {
            if let Message::Text(text) = message? {
                let event: Value = serde_json::from_str(&text).unwrap();
                let sequence = event["sequence"].as_u64().expect(&text);
                self.event(chain, event["type"].as_str().unwrap(), sequence, &event["payload"]);
            }
        }
        Err(Gone("the socket closed".to_owned()))
    }
}
