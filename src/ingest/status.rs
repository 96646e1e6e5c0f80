//! How a source is doing, for `/status`, `/readyz` and `/metrics`.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::backfill::Task;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SourceState {
    /// The chain has no source.
    None,
    Running,
    /// The node process is down, or the endpoint is failing, and will be tried again.
    Restarting,
    Ended,
    Failed,
}

/// The state and counters of one chain's source, shared between its threads and the frontends.
#[derive(Debug)]
pub struct SourceStatus {
    state: Mutex<(SourceState, Option<String>)>,
    /// How many blocks it has stored, without repeats.
    pub blocks: AtomicU64,
    pub payload_bytes: AtomicU64,
    /// How many of its blocks were stored already.
    pub repeats: AtomicU64,
    last_news: Mutex<Instant>,
    /// How many lines were skipped: the node's own logs, and FIRE lines with unknown verbs.
    pub skipped_lines: AtomicU64,
    pub restarts: AtomicU64,
    pub(super) is_stopping: AtomicBool,
    /// The chain's background backfill, if one was started.
    pub backfill: OnceLock<Arc<Task>>,
}

impl SourceStatus {
    pub fn new(state: SourceState) -> Self {
        Self {
            state: Mutex::new((state, None)),
            blocks: AtomicU64::new(0),
            payload_bytes: AtomicU64::new(0),
            repeats: AtomicU64::new(0),
            last_news: Mutex::new(Instant::now()),
            skipped_lines: AtomicU64::new(0),
            restarts: AtomicU64::new(0),
            is_stopping: AtomicBool::new(false),
            backfill: OnceLock::new(),
        }
    }

    /// Returns the state, and the error or notice that goes with it.
    pub fn get(&self) -> (SourceState, Option<String>) {
        self.state.lock().clone()
    }

    /// The time since the source last brought a new block, or since it started if it has brought
    /// none.
    pub fn silence(&self) -> Duration {
        self.last_news.lock().elapsed()
    }

    pub(super) fn note_news(&self) {
        *self.last_news.lock() = Instant::now();
    }

    /// Sets the state. `Failed` is permanent, whatever the source's other threads report
    /// afterwards.
    pub(super) fn set(&self, state: SourceState, error: Option<String>) {
        let mut current = self.state.lock();
        if current.0 != SourceState::Failed {
            *current = (state, error);
        }
    }
}
