//! A backfill in the background of a running node.

use std::{
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use super::Job;
use crate::{
    chain::Chain,
    ingest::{IngestError, SourceState, SourceStatus, queue::Role, status::BackfillStatus},
};

const POLL: Duration = Duration::from_millis(20);

/// The work of a background backfill's thread.
pub struct Task {
    job: Job,
    chain: Arc<Chain>,
    source: Arc<SourceStatus>,
    status: Arc<BackfillStatus>,
}

impl Task {
    /// Starts the backfill on its own thread, and puts its status in `source`. On an empty chain it
    /// first waits up to `head_start` for the source to store a block. The chain then starts at the
    /// live head, and live blocks need not wait until all of history is loaded.
    pub fn start(job: Job, source: Arc<SourceStatus>, head_start: Duration) -> io::Result<()> {
        let status = Arc::new(BackfillStatus::running());
        let _ = source.backfill.set(status.clone());
        let chain = job.writer.lock().chain().clone();
        let task = Self { job, chain, source, status };
        thread::Builder::new().name("backfill".into()).spawn(move || task.run(head_start)).map(drop)
    }

    fn run(self, head_start: Duration) {
        let Self { job, chain, source, status } = self;
        let started = Instant::now();
        while chain.state().meta.head().is_none()
            && matches!(source.get().0, SourceState::Running | SourceState::Restarting)
            && started.elapsed() < head_start
            && !status.stop.wait(POLL)
        {}
        let has_source = job.has_source;
        let outcome =
            IngestError::catching(|| job.run_as(Role::Background, &status.progress, &status.stop));
        match outcome {
            Err(_) if status.stop.is_set() => return,
            Err(error) => {
                tracing::error!(chain = chain.name(), "the backfill stopped: {error}");
                status.set(SourceState::Failed, Some(error.to_string()));
            }
            Ok(summary) => {
                let stored = summary.stored;
                tracing::info!(chain = chain.name(), "the backfill has stored {stored} blocks");
                status.set(SourceState::Ended, None);
            }
        }
        if !has_source {
            chain.mark_ingest_ended();
        }
    }
}
