//! Carries events from a source to its chain's writer.
//!
//! Large payloads are compressed, and their rows derived, on a pool of threads while their place
//! in the queue is kept, so the order never changes. The bytes in flight are bounded: a source that
//! gets ahead waits.

use std::{io, num::NonZero, sync::Arc, thread};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::{Condvar, Mutex};

use super::{
    Event, IngestError, Origin, SourceStatus,
    commit::{Committer, Summary},
};
use crate::{
    chain::{ChainWriter, Compressed, Compressor},
    evm::{self, Deriver},
};

/// Payload bytes between the source and the writer. One larger block is let through alone.
const IN_FLIGHT_BYTES: usize = 48 << 20;
/// What an event costs apart from its payload.
const EVENT_BYTES: usize = 1024;
/// Below this, compressing a payload costs less than handing it to another thread.
const INLINE_BYTES: usize = 2048;

type Compression = io::Result<Compressed>;
/// A payload, whether it is an EVM block, and where the result goes.
type Job = (Vec<u8>, bool, Sender<Compression>);

/// Does all the work on a payload that can be done before the writer.
struct Preparer(Compressor, Deriver);

impl Preparer {
    fn new() -> io::Result<Self> {
        Ok(Self(Compressor::new()?, Deriver::new()?))
    }

    fn prepare(&mut self, payload: Vec<u8>, is_evm: bool) -> Compression {
        let mut compressed = self.0.compress(&payload)?;
        if is_evm {
            compressed.rows = self.1.derive(payload.into())?;
        }
        Ok(compressed)
    }
}

pub(super) enum Payload {
    Ready(Compression),
    Later(Receiver<Compression>),
}

impl Payload {
    pub(super) fn wait(self) -> Result<Compressed, IngestError> {
        let compression = match self {
            Self::Ready(compression) => compression,
            Self::Later(receiver) => receiver.recv().map_err(|_| IngestError::Panicked)?,
        };
        compression.map_err(IngestError::io("compress a payload"))
    }
}

pub(super) enum Item {
    Event(Origin, Event<Payload>, Permit),
    /// Travels in order too, so that a fault shows only once all that came before it is durable.
    End(Result<(), IngestError>),
}

/// The source's end of the pipeline.
pub(super) struct Feed {
    queue: Sender<Item>,
    jobs: Sender<Job>,
    budget: Arc<Budget>,
    preparer: Preparer,
    is_evm: bool,
    pub status: Arc<SourceStatus>,
}

impl Feed {
    /// Starts the pipeline's threads. `done` runs once the last commit is durable.
    pub fn start(
        writer: ChainWriter,
        status: Arc<SourceStatus>,
        done: impl FnOnce(Result<(Summary, ChainWriter), IngestError>) + Send + 'static,
    ) -> io::Result<Self> {
        let (jobs, waiting) = unbounded::<Job>();
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            let (waiting, mut preparer) = (waiting.clone(), Preparer::new()?);
            thread::Builder::new().name("compress".into()).spawn(move || {
                for (payload, is_evm, result) in waiting {
                    let _ = result.send(preparer.prepare(payload, is_evm));
                }
            })?;
        }
        let (queue, items) = unbounded();
        let committer = Committer::new(writer, status.clone());
        thread::Builder::new()
            .name("commit".into())
            .spawn(move || done(IngestError::catching(|| committer.run(items))))?;
        Ok(Self {
            queue,
            jobs,
            budget: Arc::default(),
            preparer: Preparer::new()?,
            is_evm: false,
            status,
        })
    }

    /// Queues an event, waiting for room if need be.
    pub fn push(&mut self, origin: Origin, event: Event) -> Result<(), IngestError> {
        let permit = self.budget.acquire(match &event {
            Event::Block(_, payload) | Event::Preview(_, payload) => EVENT_BYTES + payload.len(),
            _ => EVENT_BYTES,
        });
        let event = match event {
            Event::Block(header, payload) => Event::Block(header, self.compress(payload)),
            Event::Declare { payload_type, simulated } => {
                self.is_evm = payload_type == evm::PAYLOAD_TYPE;
                Event::Declare { payload_type, simulated }
            }
            Event::Partials(partials) => Event::Partials(partials),
            Event::Preview(header, payload) => Event::Preview(header, payload),
            Event::Disconnected => Event::Disconnected,
        };
        self.queue.send(Item::Event(origin, event, permit)).map_err(|_| IngestError::Stopped)
    }

    fn compress(&mut self, payload: Vec<u8>) -> Payload {
        if payload.len() < INLINE_BYTES {
            return Payload::Ready(self.preparer.prepare(payload, self.is_evm));
        }
        let (sender, receiver) = bounded(1);
        // If the pool is gone, the dropped sender tells the committer.
        let _ = self.jobs.send((payload, self.is_evm, sender));
        Payload::Later(receiver)
    }

    /// A way to end the pipeline from any thread.
    pub fn ender(&self) -> Ender {
        Ender(self.queue.clone())
    }
}

pub(super) struct Ender(Sender<Item>);

impl Ender {
    /// Ends the pipeline after what is queued. Only the first end counts.
    pub fn end(&self, outcome: Result<(), IngestError>) {
        let _ = self.0.send(Item::End(outcome));
    }
}

#[derive(Default)]
struct Budget {
    used: Mutex<usize>,
    freed: Condvar,
}

/// A share of the bytes in flight, given back on drop.
pub(super) struct Permit {
    budget: Arc<Budget>,
    pub bytes: usize,
}

impl Budget {
    fn acquire(self: &Arc<Self>, bytes: usize) -> Permit {
        let mut used = self.used.lock();
        self.freed.wait_while(&mut used, |used| *used > 0 && *used + bytes > IN_FLIGHT_BYTES);
        *used += bytes;
        Permit { budget: self.clone(), bytes }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *self.budget.used.lock() -= self.bytes;
        self.budget.freed.notify_one();
    }
}
