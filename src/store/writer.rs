//! The one thread that writes. Batches that queue up during a sync share the next one.
//!
//! After a failed write nobody knows what reached the disk, so every later write is refused.

use std::{
    sync::{Arc, OnceLock},
    thread::{self, JoinHandle},
};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Mutex, RwLock};

use super::{Batch, ReadOnly, StoreError, engine::Engine, outbox::Outbox};

/// A group of batches stops growing at this size, so that a small write never waits behind much
/// more than this.
const GROUP_BYTES: usize = 8 << 20;

/// Is told whether a batch is durable.
pub type Done = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// A queued batch, and the callback that gets its result.
pub struct Job {
    pub batch: Batch,
    pub done: Done,
}

pub struct Writer {
    /// The queue is unbounded, because each caller limits what it has in flight. It is `None` once
    /// the writer is closed.
    queue: RwLock<Option<Sender<Job>>>,
    thread: Mutex<Option<JoinHandle<()>>>,
    failure: Arc<OnceLock<StoreError>>,
}

impl Writer {
    pub fn start(engine: Arc<Engine>, outbox: Arc<Outbox>) -> Result<Self, StoreError> {
        Self::start_with(outbox, move |group| {
            let batches = group.iter().map(|job| &job.batch);
            engine.write(batches).map_err(rocksdb::Error::into_string)
        })
    }

    fn start_with(
        outbox: Arc<Outbox>,
        write: impl FnMut(&[Job]) -> Result<(), String> + Send + 'static,
    ) -> Result<Self, StoreError> {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let writer = Self::closed();
        let failure = writer.failure.clone();
        let thread = thread::Builder::new()
            .name("store-writer".into())
            .spawn(move || run(&receiver, &failure, &outbox, write))
            .map_err(StoreError::io("start the writer thread"))?;
        *writer.queue.write() = Some(sender);
        *writer.thread.lock() = Some(thread);
        Ok(writer)
    }

    /// Returns a writer that refuses every batch, as a read-only store needs.
    pub fn closed() -> Self {
        Self { queue: RwLock::new(None), thread: Mutex::new(None), failure: Arc::default() }
    }

    /// Queues a batch. `done` is called with the result once it is durable, or has been refused.
    pub fn submit(&self, batch: Batch, done: Done) {
        let refused = match &*self.queue.read() {
            Some(queue) => {
                queue.send(Job { batch, done }).err().map(|refused| refused.into_inner().done)
            }
            None => Some(done),
        };
        if let Some(done) = refused {
            done(Err(StoreError::CLOSED));
        }
    }

    pub fn failure(&self) -> Option<StoreError> {
        self.failure.get().cloned()
    }

    /// Waits for the queued batches and refuses later ones.
    pub fn close(&self) {
        self.queue.write().take();
        // A callback may drop the last reference to the store, and a thread cannot join itself.
        let other = |thread: &JoinHandle<()>| thread.thread().id() != thread::current().id();
        if let Some(thread) = self.thread.lock().take().filter(other) {
            // If it panicked, its callers have been told already: their callbacks were dropped.
            let _ = thread.join();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.close();
    }
}

fn run(
    queue: &Receiver<Job>,
    failure: &OnceLock<StoreError>,
    outbox: &Outbox,
    mut write: impl FnMut(&[Job]) -> Result<(), String>,
) {
    let mut group = Vec::new();
    while let Ok(job) = queue.recv() {
        let mut size = job.batch.size();
        group.push(job);
        while size < GROUP_BYTES
            && let Ok(job) = queue.try_recv()
        {
            size += job.batch.size();
            group.push(job);
        }
        if failure.get().is_none() {
            let replicated = outbox.record(&mut group);
            match write(&group) {
                Ok(()) => outbox.forward(&mut group, replicated),
                Err(cause) => {
                    let error = failure.get_or_init(|| ReadOnly::WriteFailed(cause.into()).into());
                    tracing::error!("{error}");
                }
            }
        }
        for Job { done, .. } in group.drain(..) {
            done(failure.get().cloned().map_or(Ok(()), Err));
        }
    }
}

#[cfg(test)]
mod tests {
    use crossbeam_channel::unbounded;

    use super::*;

    /// A writer whose every write reports its group's size and waits to be told its result.
    struct Gated {
        writer: Writer,
        groups: Receiver<usize>,
        results: Sender<Result<(), String>>,
    }

    impl Gated {
        fn start() -> Self {
            let (report, groups) = unbounded();
            let (results, told) = unbounded();
            let writer = Writer::start_with(Arc::default(), move |group| {
                report.send(group.len()).unwrap();
                told.recv().unwrap()
            });
            Self { writer: writer.unwrap(), groups, results }
        }

        fn submit(&self) -> Receiver<Result<(), StoreError>> {
            let (sender, receiver) = unbounded();
            self.writer.submit(Batch::default(), Box::new(move |r| sender.send(r).unwrap()));
            receiver
        }
    }

    #[test]
    fn batches_that_arrive_during_a_sync_share_the_next_one() {
        let gated = Gated::start();
        let first = gated.submit();
        assert_eq!(gated.groups.recv(), Ok(1));
        let later = [gated.submit(), gated.submit(), gated.submit()];
        assert!(first.is_empty(), "acknowledged before the sync ended");

        gated.results.send(Ok(())).unwrap();
        assert_eq!(gated.groups.recv(), Ok(3));
        assert_eq!(first.recv(), Ok(Ok(())));
        assert!(later.iter().all(Receiver::is_empty));

        gated.results.send(Ok(())).unwrap();
        assert!(later.iter().all(|done| done.recv() == Ok(Ok(()))));
    }

    #[test]
    fn after_a_failed_write_nothing_more_is_written() {
        let gated = Gated::start();
        gated.results.send(Err("no space".into())).unwrap();
        let failed = Err(ReadOnly::WriteFailed("no space".into()).into());
        assert_eq!(gated.submit().recv(), Ok(failed.clone()));
        assert_eq!(gated.submit().recv(), Ok(failed.clone()));
        assert_eq!(gated.writer.failure(), failed.err());
        assert_eq!(gated.groups.try_iter().count(), 1);
    }

    #[test]
    fn closing_finishes_what_is_queued_and_refuses_the_rest() {
        let gated = Gated::start();
        gated.results.send(Ok(())).unwrap();
        let queued = gated.submit();
        gated.writer.close();
        assert_eq!(queued.try_recv(), Ok(Ok(())));
        assert_eq!(gated.submit().try_recv(), Ok(Err(StoreError::CLOSED)));
    }
}
