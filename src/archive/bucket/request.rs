//! Runs requests on a runtime of their own, each within a time limit, and retries those that fail.

use std::{
    sync::{
        Arc, LazyLock, OnceLock, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use object_store::Error;
use parking_lot::Mutex;
use tokio::{
    runtime::{Builder, Runtime},
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};

use super::{Bucket, Client};
use crate::store::StoreError;

const MAX_REQUESTS: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(10);
/// The slowest transfer rate that is tolerated, in bytes a second. A request's time limit grows by
/// a second for each multiple of this that it carries.
const SLOWEST_BYTES: u64 = 512 << 10;
/// A failure counts as slow after this long. A quicker one does not hold up the queue, and may
/// concern only one object.
const SLOW_FAILURE: Duration = Duration::from_secs(3);
/// For this long after a [`Retry::Short`] request fails slowly, other such requests fail at once,
/// which drains the queue.
const FAIL_FAST_TIME: Duration = Duration::from_secs(1);
/// How long [`Retry::Long`] goes on after the first failure.
const RETRY_TIME: Duration = Duration::from_secs(60);
/// The shortest and the longest pause between attempts. The pause doubles each time.
const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(5)];

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.max_blocking_threads(MAX_REQUESTS).thread_name("archive").enable_all();
    builder.build().expect("the system gives no threads or descriptors")
});

/// The outcome of a request, which any number of threads can wait for.
pub type Answer<T> = Arc<OnceLock<Result<T, StoreError>>>;

/// Returns the outcome of a request. It blocks the thread until the request has ended.
pub fn wait<T: Clone>(answer: &Answer<T>) -> Result<T, StoreError> {
    answer.wait().clone()
}

/// How long a failing request is retried.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// Only the client library retries, for about a second. This suits a read that a client waits
    /// for.
    Short,
    /// The request is retried for a minute. This suits one whose failure would waste a long upload
    /// or a long command.
    Long,
}

/// The concurrency limit and the failure state that all requests to a bucket share.
pub(super) struct Requests {
    permits: Semaphore,
    has_clients: AtomicBool,
    has_succeeded: AtomicBool,
    slow_failure: Mutex<Option<(Instant, StoreError)>>,
    /// The latest error of each request that is still being retried.
    retrying: Mutex<Vec<Weak<StoreError>>>,
}

impl Requests {
    pub(super) fn new() -> Self {
        let permits = Semaphore::new(MAX_REQUESTS);
        Self {
            permits,
            has_clients: Default::default(),
            has_succeeded: Default::default(),
            slow_failure: Default::default(),
            retrying: Default::default(),
        }
    }
}

enum Failure {
    TimedOut,
    /// A retry may help, as after a 5xx, a 409 or a broken connection.
    Transient,
    /// A retry will not help, as after a 403 or a 404.
    Permanent,
}

impl Bucket {
    /// Switches ordinary reads to [`Retry::Short`], because clients may be waiting for them.
    pub fn serve_clients(&self) {
        self.requests.has_clients.store(true, Relaxed);
    }

    /// Returns the policy for an ordinary read, which is short in a node and long in an offline
    /// command.
    pub fn read_retry(&self) -> Retry {
        if self.requests.has_clients.load(Relaxed) { Retry::Short } else { Retry::Long }
    }

    /// Returns the error of a request that is still being retried, if there is one.
    pub fn retrying(&self) -> Option<StoreError> {
        self.requests.retrying.lock().iter().find_map(Weak::upgrade).map(Arc::unwrap_or_clone)
    }

    /// Starts a request in the background. `bytes` is about how much it carries, and sets its time
    /// limit.
    pub fn start<T, F>(
        self: &Arc<Self>,
        retry: Retry,
        bytes: u64,
        request: impl FnOnce(Client) -> F + Clone + Send + 'static,
    ) -> Answer<T>
    where
        T: Send + Sync + 'static,
        F: Future<Output = object_store::Result<T>> + Send,
    {
        let bucket = self.clone();
        let answer = Answer::default();
        let slot = answer.clone();
        let limit = TIME_LIMIT + Duration::from_secs(bytes / SLOWEST_BYTES);
        let task = RUNTIME.spawn(async move { bucket.run(retry, limit, request).await });
        let cut_short = |_| Err(StoreError::aborted("a request to the archive"));
        RUNTIME.spawn(async move { drop(slot.set(task.await.unwrap_or_else(cut_short))) });
        answer
    }

    async fn run<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        retry: Retry,
        mut limit: Duration,
        request: impl FnOnce(Client) -> F + Clone,
    ) -> Result<T, StoreError> {
        let mut pause = PAUSES[0];
        let mut failing = None::<(Instant, Arc<StoreError>)>;
        loop {
            let attempt = self.attempt(retry, limit, request.clone());
            let (failure, error) = match attempt.await {
                Ok(value) => return Ok(value),
                Err(failed) => failed,
            };
            // A folder does not throttle, and a bucket that has never answered is most likely
            // misconfigured. Waiting would only delay the message.
            let may_pass = self.url.folder().is_none() && self.requests.has_succeeded.load(Relaxed);
            let since = failing.as_ref().map_or_else(Instant::now, |(since, _)| *since);
            if retry == Retry::Short || !may_pass || since.elapsed() >= RETRY_TIME {
                return Err(error);
            }
            match failure {
                Failure::Permanent => return Err(error),
                // The link may just be slower than the limit assumes.
                Failure::TimedOut => limit *= 2,
                Failure::Transient => {}
            }
            if failing.is_none() {
                tracing::warn!("retrying a request for up to {} s: {error}", RETRY_TIME.as_secs());
            }
            self.report_retry(&failing.insert((since, Arc::new(error))).1);
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = PAUSES[1].min(2 * pause);
        }
    }

    /// Makes [`Self::retrying`] report the error for as long as the caller keeps its `Arc`.
    fn report_retry(&self, error: &Arc<StoreError>) {
        let mut retrying = self.requests.retrying.lock();
        retrying.retain(|error| error.strong_count() > 0);
        retrying.push(Arc::downgrade(error));
    }

    async fn attempt<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        retry: Retry,
        limit: Duration,
        request: impl FnOnce(Client) -> F,
    ) -> Result<T, (Failure, StoreError)> {
        let requests = &self.requests;
        let is_short = retry == Retry::Short;
        let _permit = requests.permits.acquire().await;
        if let Some((_, error)) = requests
            .slow_failure
            .lock()
            .as_ref()
            .filter(|(at, _)| is_short && at.elapsed() < FAIL_FAST_TIME)
        {
            return Err((Failure::Transient, error.clone()));
        }
        self.traffic.requests.fetch_add(1, Relaxed);
        let client = self.client().map_err(|error| (Failure::Permanent, error))?;
        let started = Instant::now();
        let (failure, error) = match timeout(limit, request(client)).await {
            Ok(Ok(value)) => {
                requests.has_succeeded.store(true, Relaxed);
                return Ok(value);
            }
            Ok(Err(error @ (Error::Generic { .. } | Error::AlreadyExists { .. }))) => {
                (Failure::Transient, self.unavailable(error))
            }
            Ok(Err(error)) => (Failure::Permanent, self.unavailable(error)),
            Err(_) => {
                let cause = format!("no answer in {} s", limit.as_secs());
                (Failure::TimedOut, self.unavailable(cause))
            }
        };
        self.traffic.failures.fetch_add(1, Relaxed);
        if is_short && started.elapsed() > SLOW_FAILURE {
            *requests.slow_failure.lock() = Some((Instant::now(), error.clone()));
        }
        Err((failure, error))
    }
}

/// These tests pause the clock. Their requests are scripted, and never use the client.
#[cfg(test)]
mod tests {
    use super::*;

    async fn answering_bucket() -> Bucket {
        let bucket = Bucket::new("s3://b".parse().unwrap());
        bucket.run(Retry::Short, TIME_LIMIT, async |_| Ok(())).await.unwrap();
        bucket
    }

    async fn slow_down(_: Client) -> object_store::Result<()> {
        Err(Error::Generic { store: "S3", source: "SlowDown".into() })
    }

    async fn answer_after(seconds: u64) -> object_store::Result<()> {
        sleep(Duration::from_secs(seconds)).await;
        Ok(())
    }

    #[tokio::test(start_paused = true)]
    async fn a_transient_failure_is_retried_for_a_minute_and_reported_meanwhile() {
        let bucket = answering_bucket().await;
        let started = Instant::now();
        let (outcome, reported) =
            tokio::join!(bucket.run(Retry::Long, TIME_LIMIT, slow_down), async {
                sleep(RETRY_TIME / 2).await;
                bucket.retrying()
            });
        assert_eq!((Some(outcome.unwrap_err()), None), (reported, bucket.retrying()));
        assert!((RETRY_TIME..=RETRY_TIME + PAUSES[1]).contains(&started.elapsed()));
        assert!((17..=32).contains(&bucket.traffic.failures.load(Relaxed)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_denial_a_short_request_and_a_bucket_that_never_answered_are_not_retried() {
        let bucket = answering_bucket().await;
        let new = Bucket::new("s3://b".parse().unwrap());
        let deny = async |_| -> object_store::Result<()> {
            Err(Error::PermissionDenied { path: "p".into(), source: "403".into() })
        };
        bucket.run(Retry::Long, TIME_LIMIT, deny).await.unwrap_err();
        bucket.run(Retry::Short, TIME_LIMIT, slow_down).await.unwrap_err();
        new.run(Retry::Long, TIME_LIMIT, slow_down).await.unwrap_err();
        assert_eq!([bucket, new].map(|it| it.traffic.failures.into_inner()), [2, 1]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_ran_out_of_time_gets_twice_as_long() {
        let bucket = answering_bucket().await;
        bucket.run(Retry::Long, TIME_LIMIT, |_| answer_after(35)).await.unwrap();
        assert_eq!(bucket.traffic.failures.load(Relaxed), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn a_hung_upload_does_not_fail_readers_and_a_hung_read_does_not_fail_uploads() {
        let bucket = answering_bucket().await;
        for [hung, other] in [[Retry::Long, Retry::Short], [Retry::Short, Retry::Long]] {
            bucket.run(hung, TIME_LIMIT, |_| answer_after(3600)).await.unwrap_err();
            let started = Instant::now();
            bucket.run(other, TIME_LIMIT, async |_| Ok(())).await.unwrap();
            assert_eq!(started.elapsed(), Duration::ZERO);
        }
    }
}
