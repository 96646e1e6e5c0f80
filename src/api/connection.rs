//! A client's connection and the HTTP/2 streams on it, any of which can be reset alone.
//!
//! Some clients abandon streams without cancelling them: Apibara's factory mode leaves one behind for
//! each new filter. A connection that runs short of streams therefore loses those that have stalled.

use std::{
    collections::HashMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

/// A client that opens more streams than this has to wait.
pub const MAX_STREAMS: u32 = 1024;
/// Stalled streams are reset to keep this many open at most, so that a new one rarely waits.
const SOFT_MAX_STREAMS: usize = 768;
/// graph-node opens up to 100 streams on a connection, and expects to pause any of them for long.
const MANY_STREAMS: usize = 128;

/// A response is stalled once its client has left a message untaken for this long.
pub const STALL_TIME: Duration = Duration::from_secs(10);
/// This replaces [`STALL_TIME`] on a connection with more than [`MANY_STREAMS`].
pub const SHORT_STALL_TIME: Duration = Duration::from_secs(1);
/// How often stalled responses are looked for, while memory or streams are short.
pub const SWEEP_PERIOD: Duration = Duration::from_millis(100);

tokio::task_local! {
    static CURRENT_STREAM: Arc<Stream>;
}

#[derive(Default)]
pub struct Connection {
    /// Cancelling this closes the connection.
    pub closed: CancellationToken,
    /// The open streams, keyed by the address of their state. An HTTP/1.1 connection has none.
    streams: Mutex<HashMap<usize, Arc<Stream>>>,
    is_sweeping: AtomicBool,
}

impl Connection {
    /// Returns how long a message may stay untaken before its response counts as stalled.
    pub fn stall_time(&self) -> Duration {
        if self.streams.lock().len() > MANY_STREAMS { SHORT_STALL_TIME } else { STALL_TIME }
    }

    /// Runs the task that serves one stream, until it ends or the stream is reset.
    pub async fn run_stream(self: Arc<Self>, task: impl Future) {
        let stream = Arc::new(Stream::default());
        let _open = OpenStream::new(&self, &stream);
        // Dropping the task drops its handles on the stream. The HTTP/2 library then discards what it
        // has buffered, and sends RST_STREAM with the code CANCEL.
        let task = CURRENT_STREAM.scope(stream.clone(), task);
        stream.reset.run_until_cancelled(task).await;
    }

    /// Resets stalled streams for as long as there are too many.
    async fn sweep(self: Arc<Self>) {
        while self.reset_stalled() {
            sleep(SWEEP_PERIOD).await;
        }
    }

    /// Resets the streams that have been stalled the longest. Returns whether there were too many.
    fn reset_stalled(&self) -> bool {
        let streams = self.streams.lock();
        let excess = streams.len().saturating_sub(SOFT_MAX_STREAMS);
        if excess == 0 {
            self.is_sweeping.store(false, Ordering::Relaxed);
            return false;
        }
        let mut stalled: Vec<_> = streams
            .values()
            .filter_map(|stream| Some(((*stream.blocked_since.lock())?, stream)))
            .filter(|(since, _)| since.elapsed() >= SHORT_STALL_TIME)
            .collect();
        stalled.sort_unstable_by_key(|(since, _)| *since);
        for (_, stream) in stalled.into_iter().take(excess) {
            stream.reset();
        }
        true
    }
}

/// Lists a stream among its connection's until it is dropped.
struct OpenStream<'a> {
    connection: &'a Connection,
    key: usize,
}

impl<'a> OpenStream<'a> {
    fn new(connection: &'a Arc<Connection>, stream: &Arc<Stream>) -> Self {
        let key = Arc::as_ptr(stream).addr();
        let mut streams = connection.streams.lock();
        streams.insert(key, stream.clone());
        if streams.len() > SOFT_MAX_STREAMS && !connection.is_sweeping.swap(true, Ordering::Relaxed)
        {
            tokio::spawn(connection.clone().sweep());
        }
        Self { connection, key }
    }
}

impl Drop for OpenStream<'_> {
    fn drop(&mut self) {
        self.connection.streams.lock().remove(&self.key);
    }
}

/// One HTTP/2 request and its response.
#[derive(Default)]
pub struct Stream {
    reset: CancellationToken,
    reset_at: OnceLock<Instant>,
    /// When the response last had data ready, which waits for the client's flow-control window.
    blocked_since: Mutex<Option<Instant>>,
    /// How many large buffers of the response are still in memory.
    unsent: AtomicUsize,
    on_sent: AtomicWaker,
}

impl Stream {
    /// Returns the stream that the calling task serves, if it serves one.
    pub fn current() -> Option<Arc<Self>> {
        CURRENT_STREAM.try_with(Arc::clone).ok()
    }

    /// Ends this stream and no other. Returns how long ago that was first asked for.
    pub fn reset(&self) -> Duration {
        self.reset.cancel();
        self.reset_at.get_or_init(Instant::now).elapsed()
    }

    pub fn set_blocked(&self, is_blocked: bool) {
        *self.blocked_since.lock() = is_blocked.then(Instant::now);
    }

    pub fn buffer_queued(&self) {
        self.unsent.fetch_add(1, Ordering::AcqRel);
    }

    pub fn buffer_released(&self) {
        if self.unsent.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.on_sent.wake();
        }
    }

    /// Is ready once every large buffer of the response has been released.
    pub fn poll_sent(&self, cx: &Context<'_>) -> Poll<()> {
        self.on_sent.register(cx.waker());
        if self.unsent.load(Ordering::Acquire) == 0 { Poll::Ready(()) } else { Poll::Pending }
    }
}

/// Spawns the task that hyper starts for each HTTP/2 stream, in such a way that the stream can be
/// reset.
#[derive(Clone)]
pub struct StreamExecutor(pub Arc<Connection>);

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, task: F) {
        tokio::spawn(self.0.clone().run_stream(task));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_connection_that_is_short_of_streams_loses_those_that_stalled_first() {
        let connection = Arc::new(Connection::default());
        let open = async |is_blocked: bool| {
            let task = tokio::spawn(connection.clone().run_stream(async move {
                Stream::current().unwrap().set_blocked(is_blocked);
                std::future::pending::<()>().await;
            }));
            sleep(Duration::from_millis(1)).await;
            task.abort_handle()
        };
        let mut tasks = vec![open(false).await];
        while tasks.len() < SOFT_MAX_STREAMS {
            tasks.push(open(true).await);
        }
        sleep(100 * STALL_TIME).await;
        assert!(tasks.iter().all(|task| !task.is_finished()));

        tasks.extend([open(false).await, open(false).await]);
        sleep(100 * STALL_TIME).await;
        let reset: Vec<_> = (0..tasks.len()).filter(|index| tasks[*index].is_finished()).collect();
        assert_eq!(reset, [1, 2]);
    }
}
