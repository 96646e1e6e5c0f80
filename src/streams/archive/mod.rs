//! Keeps streams in object storage too, so that another node can take them over. `schema/archive.md`
//! describes the format.
//!
//! The local store stays the only one that is read. Each change is synced there first, and then written to
//! a SlateDB database in the bucket, in order. SlateDB lets one process write, and fences the one before.

mod attach;
mod backlog;
mod database;
mod sweep;
#[cfg(test)]
mod tests;

use std::{convert::Infallible, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

pub use self::attach::{AttachError, detach, notice_unarchived};
use self::{
    backlog::Backlog,
    database::{Database, RUNTIME, State},
};
use crate::{
    archive::ArchiveClient,
    store::{Replicator, Store, StoreError},
};

/// With `async`, writes to the bucket begin at most this often, because each one is paid for.
const MAX_PAUSE: Duration = Duration::from_millis(200);
/// A takeover reads each object of the log, so after this many they are gathered into a table.
const WRITES_PER_TABLE: u64 = 128;
const BUSY_CHECK_PERIOD: Duration = Duration::from_millis(250);
const TICK: Duration = Duration::from_secs(1);

/// When a write is acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Once the bucket has it.
    Sync,
    /// Once the local disk has it, as long as the bucket is not too far behind.
    Async,
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub mode: Mode,
    /// With `async`, how far the bucket may be behind. It is also the length of the node's lease.
    pub max_lag: Duration,
    /// Whether the archive's streams may replace the store's own.
    pub replaces_local: bool,
}

impl Options {
    /// Returns for how long a node may answer without asking the bucket, once it has seen that it is the
    /// only writer. Its successor waits that long.
    fn lease(&self) -> Duration {
        if self.mode == Mode::Async { self.max_lag } else { Duration::ZERO }
    }
}

/// What `/status` shows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub url: String,
    pub mode: Mode,
    /// The age and the size of the changes that are on the disk and not yet in the bucket.
    pub lag_ms: u64,
    pub lag_bytes: u64,
    /// Why writes are refused, if they are.
    pub error: Option<String>,
}

pub struct StreamArchive {
    options: Options,
    database: Database,
    backlog: Arc<Backlog>,
    /// This is cancelled once nothing more will be written to the bucket.
    ended: CancellationToken,
}

impl StreamArchive {
    /// Makes this node the archive's writer, and brings the store and the archive in step. Call it before
    /// anything reads or writes streams or credentials. It blocks the thread.
    pub fn start(
        store: &Store,
        client: Arc<ArchiveClient>,
        options: Options,
    ) -> Result<Arc<Self>, AttachError> {
        let stalled =
            client.unavailable("it is too far behind with streams for more changes to be taken");
        let (database, revision) = attach::attach(store, client, &options)?;
        let backlog = Arc::new(Backlog::new(revision, options.lease(), stalled));
        store.replicate_to(backlog.clone());
        let archive =
            Arc::new(Self { options, database, backlog, ended: CancellationToken::new() });
        RUNTIME.spawn(archive.clone().run());
        Ok(archive)
    }

    pub fn report(&self) -> Report {
        let (age, bytes) = self.backlog.lag();
        Report {
            url: self.database.url(),
            mode: self.options.mode,
            lag_ms: age.as_millis() as u64,
            lag_bytes: bytes as u64,
            error: self.backlog.check_room().err().map(|error| error.to_string()),
        }
    }

    /// Writes what the bucket lacks, and gives up the lease. Later changes are refused.
    pub async fn close(&self) {
        self.backlog.close();
        self.ended.cancelled().await;
    }

    async fn run(self: Arc<Self>) {
        let _ended = self.ended.clone().drop_guard();
        let outcome = tokio::select! {
            outcome = self.ship() => outcome,
            failure = self.database.failed() => Err(failure),
            Err(failure) = self.watch_for_successor() => Err(failure),
            never = self.watch_lag() => match never {},
            never = sweep::keep_sweeping(&self.database) => match never {},
        };
        let failure = outcome.inspect_err(|error| tracing::error!("{error}")).err();
        self.backlog.fail(failure.unwrap_or(StoreError::CLOSED));
        self.database.close().await;
    }

    /// Writes the backlog to the bucket until it is closed. What arrives during a write shares the next.
    async fn ship(&self) -> Result<(), StoreError> {
        let lease = self.options.lease();
        for count in 0.. {
            // The first time this takes in what earlier nodes have left, however short their lives were.
            if count % WRITES_PER_TABLE == 0 {
                self.database.gather_log();
            }
            let (revision, changes, is_last) = self.backlog.next().await;
            let started = Instant::now();
            let state = State::new(revision, true, if is_last { Duration::ZERO } else { lease });
            self.database
                .write(changes, state)
                .await
                .map_err(|error| self.database.failure(&error))?;
            self.backlog.confirm(revision.sequence, started);
            if is_last {
                break;
            }
            sleep_until(started + MAX_PAUSE.min(lease / 10)).await;
        }
        Ok(())
    }

    /// Asks the bucket now and then whether this node is still the writer. With `async` that keeps an idle
    /// node's lease. With `sync` it makes a busy node stop soon after a successor has announced itself. The
    /// successor needs the log's next object, and would otherwise lose every race for it.
    async fn watch_for_successor(&self) -> Result<Infallible, StoreError> {
        let is_async = self.options.mode == Mode::Async;
        let period = if is_async { self.options.lease() / 3 } else { BUSY_CHECK_PERIOD };
        let mut seen = self.backlog.confirmed();
        loop {
            let started = Instant::now();
            let confirmed = self.backlog.confirmed();
            if std::mem::replace(&mut seen, confirmed) != confirmed || is_async {
                self.database
                    .check_writer()
                    .await
                    .map_err(|error| self.database.failure(&error))?;
                self.backlog.confirm(0, started);
            }
            sleep_until(started + period).await;
        }
    }

    async fn watch_lag(&self) -> Infallible {
        let mut was_stalled = false;
        loop {
            sleep(TICK).await;
            let is_stalled = self.backlog.update_stall();
            match (std::mem::replace(&mut was_stalled, is_stalled), is_stalled) {
                (false, true) => {
                    tracing::warn!(
                        "the archive is too far behind, so writes to streams are refused"
                    )
                }
                (true, false) => {
                    tracing::info!(
                        "the archive has caught up, so writes to streams are taken again"
                    )
                }
                _ => {}
            }
        }
    }
}
