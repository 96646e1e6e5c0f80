//! Producers who retry until they are answered. Each writes to one stream that all share, and creates,
//! forks, closes and deletes streams of its own.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use fastrand::Rng;
use reqwest::Method;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    Gone, PRODUCERS,
    tail::{self, send},
};
use crate::{
    harness::Node,
    streams::{Stream, header},
};

const SHARED: &str = "shared";
const MAX_STREAMS: usize = 5;
const MAX_STREAM_BYTES: usize = 300_000;

#[derive(Clone, Default)]
struct Own {
    path: String,
    text: String,
    /// After each append: the length, and the offset that it was given.
    ends: Vec<(usize, String)>,
    next_seq: u64,
    depth: u8,
    is_closed: bool,
}

#[derive(Clone)]
enum Write {
    Share(u64, usize),
    /// With the source and the offset, for a fork.
    Create(Own, Option<(String, String)>),
    Append(usize, String),
    Close(usize),
    Delete(usize),
}

struct State {
    random: Rng,
    streams: Vec<Own>,
    deleted: Vec<String>,
    shared: u64,
    acknowledged: u64,
    /// Sent, and perhaps stored, but not answered.
    pending: Option<Write>,
    is_done: bool,
}

pub struct Producer {
    id: usize,
    state: RefCell<State>,
}

impl State {
    fn choose(&mut self, id: usize) -> Write {
        let random = &mut self.random;
        let len =
            if random.u8(..40) == 0 { random.usize(60_000..90_000) } else { random.usize(1..300) };
        let path = format!("own/{id}/{}", self.acknowledged);
        let index = random.usize(..self.streams.len().max(1));
        let roll = random.u8(..20);
        let has_room = self.streams.len() < MAX_STREAMS;
        match (roll, self.streams.get(index)) {
            (0..8, _) => Write::Share(self.shared, len),
            (_, None) => Write::Create(Own { path, ..Own::default() }, None),
            (8, _) if has_room => Write::Create(Own { path, ..Own::default() }, None),
            (9 | 10, Some(source)) if has_room && !source.ends.is_empty() && source.depth < 8 => {
                let ends = source.ends[..=random.usize(..source.ends.len())].to_vec();
                let (len, offset) = ends.last().unwrap().clone();
                let text = source.text[..len].to_owned();
                let depth = source.depth + 1;
                let fork = Own { path, text, ends, depth, ..Own::default() };
                Write::Create(fork, Some((source.path.clone(), offset)))
            }
            (_, Some(own)) if roll == 11 || own.is_closed || own.text.len() > MAX_STREAM_BYTES => {
                Write::Delete(index)
            }
            (12, _) => Write::Close(index),
            _ => Write::Append(index, (0..len).map(|_| random.alphanumeric()).collect()),
        }
    }
}

impl Producer {
    pub fn new(id: usize, seed: u64) -> Self {
        let (streams, deleted, shared, acknowledged, pending, is_done) = Default::default();
        let random = Rng::with_seed(seed << 8 | id as u64);
        Self {
            id,
            state: State { random, streams, deleted, shared, acknowledged, pending, is_done }
                .into(),
        }
    }

    pub fn acknowledged(&self) -> u64 {
        self.state.borrow().acknowledged
    }

    pub async fn run(&self, node: &Node, is_ending: &Cell<bool>) -> Result<(), Gone> {
        create_shared(node).await?;
        let pending = self.state.borrow().pending.clone();
        if let Some(write) = pending {
            self.perform(node, write, true).await?;
        }
        self.check_streams(node).await?;
        while !is_ending.get() {
            let write = self.state.borrow_mut().choose(self.id);
            self.state.borrow_mut().pending = Some(write.clone());
            self.perform(node, write, false).await?;
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.state.borrow_mut().is_done = true;
        Ok(())
    }

    async fn perform(&self, node: &Node, write: Write, is_retry: bool) -> Result<(), Gone> {
        let own =
            |index: usize| Stream::at(node, &self.state.borrow().streams[index].path, Stream::TEXT);
        let id = self.id.to_string();
        // What it is answered the first time, and what else a retry may be.
        let (request, statuses): (_, &[u16]) = match &write {
            Write::Share(seq, len) => {
                let message = json!({"from": self.id, "seq": seq, "fill": "x".repeat(*len)});
                (
                    Stream::at(node, SHARED, Stream::JSON).produce(
                        &id,
                        0,
                        *seq,
                        message.to_string(),
                    ),
                    &[200, 204],
                )
            }
            Write::Create(new, source) => {
                let mut request = Stream::at(node, &new.path, Stream::TEXT).request(Method::PUT);
                if let Some((path, offset)) = source {
                    request = request.header("stream-forked-from", format!("/v1/stream/{path}"));
                    request = request.header("stream-fork-offset", offset);
                }
                (request, &[201, 200])
            }
            Write::Append(index, text) => {
                let seq = self.state.borrow().streams[*index].next_seq;
                (own(*index).produce(&id, 0, seq, text.clone()), &[200, 204])
            }
            Write::Close(index) => {
                (own(*index).request(Method::POST).header("stream-closed", "true"), &[204])
            }
            Write::Delete(index) => (own(*index).request(Method::DELETE), &[204, 404, 410]),
        };
        let response = send(request, if is_retry { statuses } else { &statuses[..1] }).await?;

        let state = &mut *self.state.borrow_mut();
        match write {
            Write::Share(..) => state.shared += 1,
            Write::Create(new, _) => state.streams.push(new),
            Write::Append(index, text) => {
                let own = &mut state.streams[index];
                let offset = header(&response, "stream-next-offset");
                own.text += &text;
                own.next_seq += 1;
                assert!(
                    offset.ends_with(&format!("_{:016}", 2 * own.text.len())),
                    "{} ends at {offset}",
                    own.path
                );
                own.ends.push((own.text.len(), offset.to_owned()));
            }
            Write::Close(index) => state.streams[index].is_closed = true,
            Write::Delete(index) => state.deleted.push(state.streams.swap_remove(index).path),
        }
        (state.pending, state.acknowledged) = (None, state.acknowledged + 1);
        Ok(())
    }

    /// Reads its own streams back. Nothing may be pending.
    pub async fn check_streams(&self, node: &Node) -> Result<(), Gone> {
        let streams = self.state.borrow().streams.clone();
        for own in streams {
            let response =
                send(Stream::at(node, &own.path, Stream::TEXT).query("offset=-1"), &[200]).await?;
            assert_eq!(header(&response, "stream-closed") == "true", own.is_closed, "{}", own.path);
            assert!(
                response.text().await? == own.text,
                "{} is not what was acknowledged",
                own.path
            );
        }
        let deleted: Vec<_> = self.state.borrow().deleted.iter().rev().take(3).cloned().collect();
        for path in deleted {
            send(Stream::at(node, &path, Stream::TEXT).request(Method::HEAD), &[404, 410]).await?;
        }
        Ok(())
    }

    pub fn check_done(&self) -> Result<(), String> {
        self.state.borrow().is_done.then_some(()).ok_or(format!("producer {} is busy", self.id))
    }
}

async fn create_shared(node: &Node) -> Result<(), Gone> {
    send(Stream::at(node, SHARED, Stream::JSON).request(Method::PUT), &[200, 201]).await.map(drop)
}

/// Must get each producer's messages once and in order.
pub struct SharedReader {
    mode: &'static str,
    offset: RefCell<String>,
    counts: RefCell<[u64; PRODUCERS]>,
    digest: Cell<u64>,
}

impl SharedReader {
    pub fn new(mode: &'static str) -> Self {
        Self {
            mode,
            offset: "-1".to_owned().into(),
            counts: RefCell::default(),
            digest: Cell::new(0),
        }
    }

    pub async fn run(&self, node: &Node) -> Result<(), Gone> {
        create_shared(node).await?;
        let offset = self.offset.borrow().clone();
        tail::follow(node, &format!("{SHARED}?"), self.mode, offset, |messages, next| {
            for message in messages {
                let count =
                    &mut self.counts.borrow_mut()[message["from"].as_u64().unwrap() as usize];
                assert_eq!(message["seq"], *count, "a gap or a repeat from {}", message["from"]);
                *count += 1;
                let text =
                    format!("{} {count} {}", message["from"], message["fill"].as_str().unwrap());
                self.digest.set(xxh3_64_with_seed(text.as_bytes(), self.digest.get()));
            }
            self.offset.replace(next.to_owned());
        })
        .await
    }

    pub fn digest(&self) -> u64 {
        self.digest.get()
    }

    pub fn check_done(&self, producers: &[Producer]) -> Result<(), String> {
        let sent: Vec<_> = producers.iter().map(|it| it.state.borrow().shared).collect();
        let got = self.counts.borrow();
        (sent == *got).then_some(()).ok_or(format!("{} got {got:?} of {sent:?}", self.mode))
    }
}
