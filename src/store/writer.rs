//! The one writer. Batches that queue up during a sync share the next one.
//!
//! After a failed write nobody knows what reached the disk, so every later write is refused.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, OnceLock},
    thread::{self, JoinHandle},
};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Batch, StoreError, engine::Engine};

/// A group stops growing here, so that a small write never waits behind much more than this.
const GROUP_BYTES: usize = 8 << 20;
/// After this many writes in a row that had no company, the next is not expected to have any.
const LONE_WRITES: u32 = 8;

type Done = Box<dyn FnOnce(Result<(), StoreError>) + Send>;
type Job = (Batch, Done);
type Write = Box<dyn Fn(&[Job]) -> Result<(), String> + Send + Sync>;

pub struct Writer {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    failure: OnceLock<StoreError>,
    write: Write,
}

#[derive(Default)]
struct State {
    /// Unbounded, because each caller bounds what it has in flight.
    queue: VecDeque<Job>,
    is_writing: bool,
    is_closed: bool,
    lone_writes: u32,
}

/// Leave to write what is queued, while the writer's thread sleeps on. Dropping it wakes that thread
/// for whatever is left.
pub struct Turn(Arc<Shared>);

impl Writer {
    pub fn start(engine: Arc<Engine>) -> Result<Self, StoreError> {
        Self::start_with(Box::new(move |group| {
            let batches = group.iter().map(|(batch, _)| batch);
            engine.write(batches).map_err(rocksdb::Error::into_string)
        }))
    }

    fn start_with(write: Write) -> Result<Self, StoreError> {
        let writer = Self::new(write);
        let shared = writer.shared.clone();
        let thread = thread::Builder::new()
            .name("store-writer".into())
            .spawn(move || shared.run())
            .map_err(|error| StoreError::Engine(format!("no writer thread: {error}").into()))?;
        *writer.thread.lock() = Some(thread);
        Ok(writer)
    }

    fn new(write: Write) -> Self {
        let (state, changed, failure, thread) = Default::default();
        Self { shared: Arc::new(Shared { state, changed, failure, write }), thread }
    }

    pub fn closed() -> Self {
        let writer = Self::new(Box::new(|_| Err(StoreError::Closed.to_string())));
        writer.close();
        writer
    }

    /// A caller that seems to be the only one is offered the turn.
    pub fn submit(&self, batch: Batch, done: Done) -> Option<Turn> {
        let mut state = self.shared.state.lock();
        if state.is_closed {
            drop(state);
            done(Err(StoreError::Closed));
            return None;
        }
        state.queue.push_back((batch, done));
        if state.is_writing {
            return None;
        }
        let is_alone = state.queue.len() == 1 && state.lone_writes >= LONE_WRITES;
        drop(state);
        if !is_alone {
            self.shared.changed.notify_one();
        }
        is_alone.then(|| Turn(self.shared.clone()))
    }

    pub fn failure(&self) -> Option<StoreError> {
        self.shared.failure.get().cloned()
    }

    /// Waits for the queued batches and refuses later ones.
    pub fn close(&self) {
        self.shared.state.lock().is_closed = true;
        self.shared.changed.notify_one();
        // A callback may drop the last reference to the store, and a thread cannot join itself.
        let other = |thread: &JoinHandle<()>| thread.thread().id() != thread::current().id();
        if let Some(thread) = self.thread.lock().take().filter(other) {
            let _ = thread.join();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.close();
    }
}

impl Turn {
    /// Blocks for one write, unless the writer's thread has got there first.
    pub fn write(self) {
        self.0.write_group(&mut self.0.state.lock());
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let state = self.0.state.lock();
        if !state.queue.is_empty() || state.is_closed {
            self.0.changed.notify_one();
        }
    }
}

impl Shared {
    fn run(&self) {
        let mut state = self.state.lock();
        while !state.is_closed || state.is_writing || !state.queue.is_empty() {
            if !self.write_group(&mut state) {
                self.changed.wait(&mut state);
            }
        }
    }

    /// Returns whether there was anything for this thread to write.
    fn write_group(&self, state: &mut MutexGuard<State>) -> bool {
        if state.is_writing || state.queue.is_empty() {
            return false;
        }
        let mut size = 0;
        let has_room = |job: &&Job| {
            let had = size;
            size += job.0.size();
            had < GROUP_BYTES
        };
        let count = state.queue.iter().take_while(has_room).count();
        let group: Vec<_> = state.queue.drain(..count).collect();
        state.is_writing = true;
        MutexGuard::unlocked(state, || {
            // Callers whose callbacks are dropped are told that the store is closed.
            if catch_unwind(AssertUnwindSafe(|| self.finish(group))).is_err() {
                self.fail("an internal fault".to_owned());
            }
        });
        state.is_writing = false;
        let was_alone = count == 1 && state.queue.is_empty();
        state.lone_writes = if was_alone { state.lone_writes.saturating_add(1) } else { 0 };
        true
    }

    fn finish(&self, group: Vec<Job>) {
        if self.failure.get().is_none()
            && let Err(cause) = (self.write)(&group)
        {
            self.fail(cause);
        }
        for (_, done) in group {
            done(self.failure.get().cloned().map_or(Ok(()), Err));
        }
    }

    fn fail(&self, cause: String) {
        let error = self.failure.get_or_init(|| StoreError::WriteFailed(cause.into()));
        tracing::error!("{error}");
    }
}

#[cfg(test)]
mod tests {
    use crossbeam_channel::{Receiver, Sender, unbounded};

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
            let writer = Writer::start_with(Box::new(move |group| {
                report.send(group.len()).unwrap();
                told.recv().unwrap()
            }));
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
    fn a_lone_caller_may_write_for_itself_and_nothing_is_left_behind_if_it_does_not() {
        let threads = Arc::new(Mutex::new(Vec::new()));
        let seen = threads.clone();
        let record = move |_: &[Job]| {
            seen.lock().push(thread::current().id());
            Ok(())
        };
        let writer = Writer::start_with(Box::new(record)).unwrap();
        for index in 0..1000 {
            let (sender, receiver) = unbounded();
            let turn = writer.submit(Batch::default(), Box::new(move |r| sender.send(r).unwrap()));
            assert!(turn.is_none() || index >= LONE_WRITES);
            turn.filter(|_| index % 2 == 0).into_iter().for_each(Turn::write);
            assert_eq!(receiver.recv(), Ok(Ok(())));
            while writer.shared.state.lock().is_writing {
                thread::yield_now();
            }
        }
        assert_eq!(threads.lock().len(), 1000);
        assert!(threads.lock().contains(&thread::current().id()));
    }

    #[test]
    fn after_a_failed_write_nothing_more_is_written() {
        let gated = Gated::start();
        gated.results.send(Err("no space".into())).unwrap();
        let failed = Err(StoreError::WriteFailed("no space".into()));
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
        assert_eq!(gated.submit().try_recv(), Ok(Err(StoreError::Closed)));
    }
}
