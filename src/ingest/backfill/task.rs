//! A backfill in the background of a running node.

use std::{
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Job;
use crate::{
    ingest::{IngestError, SourceState, SourceStatus, pipeline::Role, stop::Stop},
    progress::Progress,
};

const POLL: Duration = Duration::from_millis(20);

/// What `/status` shows of a background backfill.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub state: SourceState,
    pub error: Option<String>,
    /// The share that is done, from 0 to 1, if the input's size is known.
    pub progress: Option<f64>,
    pub eta_seconds: Option<u64>,
}

/// A handle on a background backfill, to watch it and to stop it.
#[derive(Debug)]
pub struct Task {
    state: Mutex<(SourceState, Option<String>)>,
    progress: Progress,
    stop: Stop,
}

impl Task {
    /// Starts the backfill on its own thread. On an empty chain it first waits up to `head_start`
    /// for the source to store a block. The chain then starts at the live head, and live blocks
    /// need not wait until all of history is loaded.
    pub fn start(job: Job, source: Arc<SourceStatus>, head_start: Duration) -> io::Result<()> {
        let state = (SourceState::Running, None);
        let progress = Progress::new("backfill", false);
        let task = Arc::new(Self { state: Mutex::new(state), progress, stop: Stop::default() });
        let _ = source.backfill.set(task.clone());
        let chain = job.writer.lock().chain().clone();
        let started = Instant::now();
        let run = move || {
            while chain.state().meta.head().is_none()
                && matches!(source.get().0, SourceState::Running | SourceState::Restarting)
                && started.elapsed() < head_start
                && !task.stop.wait(POLL)
            {}
            let has_source = job.has_source;
            let outcome =
                IngestError::catching(|| job.run_as(Role::Background, &task.progress, &task.stop));
            *task.state.lock() = match outcome {
                Err(_) if task.stop.is_set() => return,
                Err(error) => {
                    tracing::error!(chain = chain.name(), "the backfill stopped: {error}");
                    (SourceState::Failed, Some(error.to_string()))
                }
                Ok(summary) => {
                    let stored = summary.stored;
                    tracing::info!(chain = chain.name(), "the backfill has stored {stored} blocks");
                    (SourceState::Ended, None)
                }
            };
            if !has_source {
                chain.mark_ingest_ended();
            }
        };
        thread::Builder::new().name("backfill".into()).spawn(run).map(drop)
    }

    /// Asks the backfill to stop, and does not wait for it. The next start goes on from whatever
    /// was stored.
    pub fn stop(&self) {
        self.stop.set();
    }

    pub fn report(&self) -> Report {
        let (state, error) = self.state.lock().clone();
        let left = self.progress.left().filter(|_| state == SourceState::Running);
        Report {
            state,
            error,
            progress: self.progress.share(),
            eta_seconds: left.map(|t| t.as_secs()),
        }
    }
}
