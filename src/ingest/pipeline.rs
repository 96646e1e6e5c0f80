//! Carries events from a source to its chain's writer.
//!
//! A pool of threads compresses large payloads and derives their rows. Each event keeps its place
//! in the queue meanwhile, so the order never changes. The bytes in flight are bounded, and a
//! source that gets too far ahead waits.

use std::{io, num::NonZero, panic::resume_unwind, sync::Arc, thread};

use bytes::Bytes;
use crossbeam_channel::{Sender, bounded, unbounded};

use super::{
    Event, IngestError, Origin, SourceStatus,
    commit::{Committer, Summary},
    queue::{Budget, Item, Payload, Prepared, Role},
    refetch::Refetch,
};
use crate::{
    block::BlockRef,
    chain::{
        Chain, Compressor, Holding, SharedWriter,
        kind::{ChainKind, Kinds, encode_rows},
    },
    memory::Share,
    priority::set_idle_priority,
};

/// If a payload of at least this size is the only one in flight, it is compressed on one thread
/// while its rows are derived on another.
const SPLIT_BYTES: usize = 64 << 10;
/// How many bytes an event counts for in the budget, apart from its payload.
const EVENT_BYTES: usize = 1024;
/// A payload below this size is prepared on the source's thread, because that costs less than
/// handing it to another.
const INLINE_BYTES: usize = 2048;

/// A payload that is waiting to be prepared.
struct Job {
    id: BlockRef,
    payload: Vec<u8>,
    kind: &'static dyn ChainKind,
    /// Whether little or nothing else is in flight, so that there is a core to spare.
    is_alone: bool,
}

/// Compresses a payload and derives its rows, so that the writer does not have to.
struct Preparer {
    compressor: Compressor,
    /// For a backfill, this is the chain from which blocks that are stored already are read back.
    /// An intact one need not be compressed again, and a damaged one is restored.
    checks: Option<Arc<Chain>>,
    refetch: Arc<Refetch>,
}

impl Preparer {
    fn new(chain: &Arc<Chain>, role: Role, refetch: &Arc<Refetch>) -> io::Result<Self> {
        let checks = (role != Role::Source).then(|| chain.clone());
        Ok(Self { compressor: Compressor::new()?, checks, refetch: refetch.clone() })
    }

    fn prepare(&mut self, Job { id, payload, kind, is_alone }: Job) -> Prepared {
        let may_hold = |chain: &&Arc<Chain>| {
            let meta = &chain.state().meta;
            meta.extent.waiting > 0 || meta.head().is_some_and(|head| id.number <= head.number())
        };
        let holding = self.checks.as_ref().filter(may_hold).map(|c| c.holding(&id)).transpose()?;
        let payload = Bytes::from(payload);
        let replaces =
            self.checks.as_ref().is_some_and(|it| self.refetch.accepts(it, &id, &payload));
        if holding == Some(Holding::Intact) && !replaces {
            return Ok(None);
        }
        let Self { compressor, .. } = self;
        let derive = || encode_rows(kind, payload.clone());
        let (compressed, rows) = if !kind.columns().is_empty()
            && is_alone
            && payload.len() >= SPLIT_BYTES
        {
            thread::scope(|scope| {
                let rows = thread::Builder::new().spawn_scoped(scope, derive);
                let compressed = compressor.compress(&payload);
                (compressed, rows.and_then(|it| it.join().unwrap_or_else(|it| resume_unwind(it))))
            })
        } else {
            (compressor.compress(&payload), derive())
        };
        let failed = || IngestError::io("compress a payload");
        let mut compressed = compressed.map_err(failed())?;
        compressed.restores = holding == Some(Holding::Damaged);
        compressed.replaces = replaces;
        compressed.rows = rows.map_err(failed())?;
        Ok(Some(compressed))
    }
}

/// The source's end of the pipeline.
pub(super) struct Feed {
    queue: Sender<Item>,
    jobs: Sender<(Job, Sender<Prepared>)>,
    budget: Arc<Budget>,
    preparer: Preparer,
    kinds: Kinds,
    /// The kind of chain that the source last declared. It is kept here because the chain learns it
    /// only when that event is committed.
    kind: &'static dyn ChainKind,
    pub status: Arc<SourceStatus>,
}

impl Feed {
    /// Starts the pipeline's threads. `done` is called with the outcome when the pipeline ends,
    /// after its last commit.
    pub fn start(
        writer: SharedWriter,
        role: Role,
        refetch: Arc<Refetch>,
        status: Arc<SourceStatus>,
        done: impl FnOnce(Summary, Result<(), IngestError>) + Send + 'static,
    ) -> io::Result<Self> {
        let chain = writer.lock().chain().clone();
        let (jobs, waiting) = unbounded::<(Job, Sender<Prepared>)>();
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            let waiting = waiting.clone();
            let mut preparer = Preparer::new(&chain, role, &refetch)?;
            thread::Builder::new().name("compress".into()).spawn(move || {
                if role == Role::Background {
                    set_idle_priority();
                }
                for (job, result) in waiting {
                    let _ = result.send(preparer.prepare(job));
                }
            })?;
        }
        let (queue, items) = unbounded();
        let mut committer = Committer::new(writer, role, status.clone());
        thread::Builder::new().name("commit".into()).spawn(move || {
            let outcome = IngestError::catching(|| committer.run(items));
            done(committer.summary, outcome);
        })?;
        Ok(Self {
            queue,
            jobs,
            budget: Budget::new(chain.store.budget().bytes(Share::Ingest)),
            preparer: Preparer::new(&chain, role, &refetch)?,
            kinds: chain.kinds(),
            kind: chain.kinds().of(None),
            status,
        })
    }

    /// Queues an event. It blocks the thread while the budget of bytes in flight is used up.
    pub fn push(&mut self, origin: Origin, event: Event) -> Result<(), IngestError> {
        let permit = self.budget.acquire(match &event {
            Event::Block(_, payload, _) | Event::PendingBlock(_, payload) => {
                EVENT_BYTES + payload.len()
            }
            _ => EVENT_BYTES,
        });
        if let Event::Declare { payload_type, .. } = &event {
            self.kind = self.kinds.of(Some(payload_type));
        }
        let event = event.try_map(|id, payload| Ok(self.prepare(id.clone(), payload)))?;
        self.queue.send(Item::Event(origin, event, permit)).map_err(|_| IngestError::Stopped)
    }

    /// Blocks the thread until every event that was pushed is committed and visible to readers.
    pub fn flush(&self) -> Result<(), IngestError> {
        let (sender, flushed) = bounded(1);
        self.queue.send(Item::Flush(sender)).map_err(|_| IngestError::Stopped)?;
        flushed.recv().map_err(|_| IngestError::Stopped)
    }

    fn prepare(&mut self, id: BlockRef, payload: Vec<u8>) -> Payload {
        let is_alone = self.budget.used() < payload.len() + SPLIT_BYTES;
        let job = Job { id, payload, kind: self.kind, is_alone };
        if job.payload.len() < INLINE_BYTES {
            return Payload::Ready(self.preparer.prepare(job));
        }
        let (sender, receiver) = bounded(1);
        // If the pool has died, the result's sender is dropped, and the committer reports that.
        let _ = self.jobs.send((job, sender));
        Payload::Later(receiver)
    }

    /// Returns a handle that can end the pipeline from any thread.
    pub fn ender(&self) -> Ender {
        Ender(self.queue.clone())
    }
}

pub(super) struct Ender(Sender<Item>);

impl Ender {
    /// Ends the pipeline after the events that are already queued. Only the first call has any
    /// effect.
    pub fn end(&self, outcome: Result<(), IngestError>) {
        let _ = self.0.send(Item::End(outcome));
    }
}
