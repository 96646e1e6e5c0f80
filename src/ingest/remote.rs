//! What the sources that call an endpoint share: their settings, and trying again.

use std::{
    fmt,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use super::{Endpoint, IngestError, SourceState, SourceStatus, rpc::Upstreams, stop::Stop};
use crate::chain::kind::Waiver;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(15);
/// A backfill gives up after this many failures in a row, which takes about a minute.
const BACKFILL_FAILURES: u32 = 9;

/// The credentials and the chain name that are sent with each request to a Firehose endpoint.
#[derive(Clone, Default)]
pub struct Credentials {
    pub token: Option<String>,
    pub api_key: Option<String>,
    pub chain: Option<String>,
    /// If this is set, the other fields are sent to this endpoint only.
    pub only_for: Option<Endpoint>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials")
    }
}

/// The settings of the sources and backfills that call an endpoint.
#[derive(Debug, Clone)]
pub struct RemoteOptions {
    /// The block at which an empty chain starts.
    pub from_block: Option<u64>,
    /// If this is set, blocks this far below the head are final, and the node is not asked for its
    /// finalized block.
    pub finality_depth: Option<u64>,
    /// Whether to poll a JSON-RPC node for its pending block too.
    pub pending: bool,
    pub poll_interval: Duration,
    pub timeout: Duration,
    /// The most JSON-RPC requests in flight at once to each upstream.
    pub concurrency: usize,
    /// Whether to store the call trees of JSON-RPC blocks.
    pub traces: bool,
    pub waivers: Vec<Waiver>,
    pub upstreams: Arc<Upstreams>,
    pub credentials: Credentials,
}

/// Describes an error with all its causes, because network errors give the details only there.
pub(super) fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let mut causes: Vec<_> = chain.map(ToString::to_string).collect();
    causes.dedup();
    causes.join(": ")
}

/// Runs `work` on a runtime of its own, so that the calling thread may block on the pipeline while
/// requests go on. A request to stop ends it early with [`IngestError::Stopped`].
pub(super) fn block_on<T>(
    stop: &Stop,
    work: impl Future<Output = Result<T, IngestError>>,
) -> Result<T, IngestError> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().thread_name("remote").enable_all().build();
    let runtime = runtime.map_err(IngestError::io("start threads"))?;
    let outcome = runtime.block_on(stop.token.run_until_cancelled(work));
    runtime.shutdown_background();
    outcome.unwrap_or(Err(IngestError::Stopped))
}

/// Like [`block_on`], for a live source. Being stopped is its normal end, and is not an error.
pub(super) fn until_stopped(
    stop: &Stop,
    work: impl Future<Output = Result<(), IngestError>>,
) -> Result<(), IngestError> {
    match block_on(stop, work) {
        Err(IngestError::Stopped) => Ok(()),
        outcome => outcome,
    }
}

/// Runs futures at once, and returns their results in order. Once one has given a good result, the
/// others get `grace`, and one that has not ended by then gives `None`.
pub(super) async fn all_soon<F: Future>(
    futures: impl IntoIterator<Item = F>,
    is_good: impl Fn(&F::Output) -> bool,
    grace: Duration,
) -> Vec<Option<F::Output>> {
    let has_good = CancellationToken::new();
    let bounded = async |future: F| {
        let deadline = async {
            has_good.cancelled().await;
            tokio::time::sleep(grace).await;
        };
        let result = tokio::select! {
            result = future => result,
            () = deadline => return None,
        };
        if is_good(&result) {
            has_good.cancel();
        }
        Some(result)
    };
    futures_util::future::join_all(futures.into_iter().map(bounded)).await
}

/// Pauses that double after each failure, with some jitter.
#[derive(Default)]
pub(super) struct Backoff {
    pub failures: u32,
}

impl Backoff {
    pub fn next(&mut self) -> Duration {
        let pause = (FIRST_PAUSE * 2u32.pow(self.failures.min(10))).min(MAX_PAUSE);
        self.failures += 1;
        pause.mul_f64(0.75 + fastrand::f64() / 4.0)
    }

    /// Shows a live source's failure in the log and the status, and then waits before the next
    /// attempt. A live source never gives up.
    pub async fn report_and_wait(
        &mut self,
        chain: &str,
        status: &SourceStatus,
        failure: &IngestError,
    ) {
        let pause = self.next();
        tracing::warn!(chain, "{failure}; trying again in {pause:.1?}");
        status.set(SourceState::Restarting, Some(failure.to_string()));
        tokio::time::sleep(pause).await;
        status.restarts.fetch_add(1, Ordering::Relaxed);
    }

    /// Waits before a backfill's next attempt. It returns the error instead if that is permanent,
    /// or if there have been too many failures in a row.
    pub async fn wait_or_give_up(&mut self, error: IngestError) -> Result<(), IngestError> {
        if !matches!(error, IngestError::Remote(..)) || self.failures >= BACKFILL_FAILURES {
            return Err(error);
        }
        let pause = self.next();
        tracing::warn!("{error}; trying again in {pause:.1?}");
        tokio::time::sleep(pause).await;
        Ok(())
    }
}
