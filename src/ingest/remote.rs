//! What the sources that call an endpoint share: its address, their settings, and trying again.

use std::{fmt, sync::atomic::Ordering, time::Duration};

use percent_encoding::percent_decode_str;
use url::Url;

use super::{IngestError, Origin, SourceState, SourceStatus, stop::Stop};
use crate::{address, text};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(15);
/// A backfill gives up after this many failures in a row, which takes about a minute.
const BACKFILL_FAILURES: u32 = 9;
/// A shorter part of a URL, such as `v2`, is no key.
const MIN_SECRET_LEN: usize = 6;
const MAX_CAUSE_LEN: usize = 400;

/// The URL of a remote source. It may hold a key, so only its scheme, host and port are printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Endpoint(Url);

impl Endpoint {
    /// Parses a URL. With no scheme, a loopback address is taken as plain HTTP and any other as
    /// TLS. The error does not repeat the text, which may hold a key.
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        address::check_not_path(text)?;
        let is_local = ["localhost:", "127.0.0.1:", "[::1]:"].iter().any(|at| text.starts_with(at));
        let whole = match text.split_once("://") {
            Some(("grpc", rest)) => format!("http://{rest}"),
            Some(("grpcs", rest)) => format!("https://{rest}"),
            Some(_) => text.to_owned(),
            None => format!("{}://{text}", if is_local { "http" } else { "https" }),
        };
        let url = Url::parse(&whole).map_err(|error| format!("the URL is not valid: {error}"))?;
        match url.scheme() {
            "http" | "https" => Ok(Self(url)),
            _ => Err("the URL must start with http:// or https://".to_owned()),
        }
    }

    /// Returns the whole URL, key included. Use it only to make a request.
    pub(super) fn url(&self) -> &Url {
        &self.0
    }

    pub(super) fn is_tls(&self) -> bool {
        self.0.scheme() == "https"
    }

    pub(super) fn origin(&self) -> Origin {
        Origin::named(self.to_string())
    }

    /// Makes the error for a failure that may be temporary. Servers quote requests in their
    /// messages, so any part of the URL that may be a key is removed from the text.
    pub(super) fn failure(&self, cause: impl fmt::Display) -> IngestError {
        let url = &self.0;
        let query = url.query().unwrap_or_default().split(['&', '=']);
        let parts = url.path().split('/').chain(query).chain([url.username()]);
        let parts = parts.filter(|part| part.len() >= MIN_SECRET_LEN).chain(url.password());
        let mut cause = cause.to_string();
        for part in parts.filter(|part| !part.is_empty()) {
            let decoded = percent_decode_str(part).decode_utf8_lossy();
            cause = cause.replace(part, "…").replace(&*decoded, "…");
        }
        cause.truncate(cause.floor_char_boundary(MAX_CAUSE_LEN));
        IngestError::Remote(self.origin(), text::printable(cause.as_bytes()))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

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
    /// The most JSON-RPC requests in flight at once.
    pub concurrency: usize,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_url_that_may_be_a_key_is_shown() {
        let url = "https://someone:pw@node.example:8545/v2/KEY-IN-PATH?apikey=KEY%2Bin-query";
        let endpoint = Endpoint::parse(url).unwrap();
        let printed = endpoint.failure("v2 refuses KEY-IN-PATH, KEY+in-query and someone:pw\n");
        assert_eq!(printed.to_string(), "https://node.example:8545: v2 refuses …, … and …:…\\n");
        assert_eq!(format!("{endpoint:?}"), "https://node.example:8545");
        assert!(!Endpoint::parse("wss://node.example/KEY").unwrap_err().contains("KEY"));
    }

    #[test]
    fn a_bare_address_uses_tls_unless_it_is_loopback() {
        let printed = |text| Endpoint::parse(text).unwrap().to_string();
        assert_eq!(printed("node.example:443"), "https://node.example");
        assert_eq!(printed("localhost:7171"), "http://localhost:7171");
        assert_eq!(printed("grpc://node.example:9000"), "http://node.example:9000");
    }
}
