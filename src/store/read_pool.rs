//! Where reads run: off the async threads, and history behind everything else.
//!
//! A low priority is not enough for that, because sending what was read costs as much again, at full
//! priority. So a history thread also rests after any read that ends during a write. The busier the
//! writer, the more often that is.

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

/// About what it costs to send one read's data.
const SENDING: Duration = Duration::from_millis(1);
/// A rest is this many times as long as reading and sending took.
const REST: u32 = 10;
const MAX_REST: Duration = Duration::from_millis(100);

/// Two threads for each core keep them busy while some wait for the disk.
static HISTORY: LazyLock<Runtime> =
    LazyLock::new(|| runtime("history", 2 * available_parallelism().map_or(1, NonZero::get)));
static ARCHIVE: LazyLock<Runtime> =
    LazyLock::new(|| runtime("archived", ReadPool::ARCHIVE_THREADS));

/// Only its blocking threads are used.
fn runtime(name: &str, threads: usize) -> Runtime {
    Builder::new_current_thread()
        .max_blocking_threads(threads)
        .thread_name(name)
        .on_thread_start(set_low_priority)
        .build()
        .expect("a runtime without drivers needs nothing from the system")
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadPool {
    Live,
    /// For readers who are far behind. They get the time that writes and live readers leave.
    History,
    /// Like history, for reads that may wait for the archive, so that they hold up no others.
    Archive,
}

impl ReadPool {
    /// Reads that may be waiting for the archive at once. Further ones queue.
    pub const ARCHIVE_THREADS: usize = 32;

    /// The read starts at once, whether or not the future is polled.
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
                    thread::sleep(MAX_REST.min((started.elapsed() + SENDING) * REST));
                }
            }),
        };
        async { outcome.await.map_err(|_| StoreError::Engine("a read was cut short".into()))? }
    }

    /// Waits for the turn that a read would have taken, for data that is in memory already.
    pub async fn pace(self) {
        if self == Self::History && Writing::is_now() {
            let _ = self.run(|| Ok::<_, StoreError>(())).await;
        }
    }
}

/// Held during each write. It is for the whole process, as the cores are.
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
