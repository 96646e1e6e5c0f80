//! The thread pools that reads run on. They keep reads off the async threads, and make reads of
//! history yield to everything else.
//!
//! A low thread priority is not enough for that, because sending what was read costs as much again,
//! at full priority. So a history thread also sleeps after any read that ends during a write. The
//! busier the writer is, the more often that happens.

use std::{
    num::NonZero,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
    thread::{self, available_parallelism},
    time::{Duration, Instant},
};

use tokio::{
    runtime::{Builder, Runtime},
    sync::oneshot,
    task::spawn_blocking,
};

use super::StoreError;
use crate::priority::set_low_priority;

/// About how long it takes to send the data of one read.
const SEND_TIME: Duration = Duration::from_millis(1);
/// A history thread sleeps for this many times as long as reading and sending took.
const SLEEP_FACTOR: u32 = 10;
const MAX_SLEEP: Duration = Duration::from_millis(100);

/// The history pool has two threads a core, so that the cores stay busy while some threads wait for
/// the disk.
static HISTORY: LazyLock<Runtime> =
    LazyLock::new(|| runtime("history", 2 * available_parallelism().map_or(1, NonZero::get)));
static ARCHIVE: LazyLock<Runtime> =
    LazyLock::new(|| runtime("archived", ReadPool::ARCHIVE_THREADS));

/// Makes a pool of low-priority threads. Only the runtime's blocking threads are used.
fn runtime(name: &str, threads: usize) -> Runtime {
    Builder::new_current_thread()
        .max_blocking_threads(threads)
        .thread_name(name)
        .on_thread_start(set_low_priority)
        .build()
        .expect("a runtime without drivers needs nothing from the system")
}

/// Which pool of threads a read runs on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadPool {
    /// For readers near the head. These reads run at normal priority.
    Live,
    /// For readers who are far behind. They get the time that writes and live readers leave.
    History,
    /// Like `History`, for reads that may wait for the archive, so that they delay no other reads.
    Archive,
}

impl ReadPool {
    /// How many reads may wait for the archive at once. Further ones queue.
    pub const ARCHIVE_THREADS: usize = 32;

    /// Runs `read` on this pool. It is submitted at once, whether or not the future is polled.
    pub fn run<T, E, F>(self, read: F) -> impl Future<Output = Result<T, E>> + use<T, E, F>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
        F: FnOnce() -> Result<T, E> + Send + 'static,
    {
        let (sender, outcome) = oneshot::channel();
        let runtime = match self {
            Self::Live => None,
            Self::History => Some(&HISTORY),
            Self::Archive => Some(&ARCHIVE),
        };
        match runtime {
            None => spawn_blocking(move || drop(sender.send(read()))),
            Some(runtime) => runtime.spawn_blocking(move || {
                let started = Instant::now();
                drop(sender.send(read()));
                if Writing::is_now() {
                    thread::sleep(MAX_SLEEP.min((started.elapsed() + SEND_TIME) * SLEEP_FACTOR));
                }
            }),
        };
        async { outcome.await.map_err(|_| StoreError::aborted("a read"))? }
    }

    /// Whether readers of history should leave the cores to the writer now.
    pub fn must_yield() -> bool {
        Writing::is_now()
    }

    /// Slows a history reader down as a read would have, when its data is in memory already.
    pub async fn pace(self) {
        if self == Self::History && Writing::is_now() {
            let _ = self.run(|| Ok::<_, StoreError>(())).await;
        }
    }
}

/// A guard that is held during each write, so that history threads can tell that one is under way.
/// The count is process-wide, because all stores share the same cores.
pub(super) struct Writing(());

static WRITING: AtomicUsize = AtomicUsize::new(0);

impl Writing {
    pub fn begin() -> Self {
        WRITING.fetch_add(1, Ordering::Relaxed);
        Self(())
    }

    fn is_now() -> bool {
        WRITING.load(Ordering::Relaxed) > 0
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        WRITING.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Runs store reads off the async threads.
pub async fn blocking<T: Send + 'static, E: From<StoreError> + Send + 'static>(
    read: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    ReadPool::Live.run(read).await
}
