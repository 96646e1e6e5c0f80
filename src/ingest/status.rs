//! How a source and its background backfill are doing, for `/status`, `/readyz` and `/metrics`.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    rpc::{UpstreamReport, Upstreams},
    stop::Stop,
};
use crate::progress::Progress;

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

/// A state, with the error or notice that explains it.
#[derive(Debug, Clone)]
struct Health {
    state: SourceState,
    error: Option<String>,
}

/// The state and counters of one chain's source, shared between its threads and the frontends.
#[derive(Debug)]
pub struct SourceStatus {
    health: Mutex<Health>,
    /// How many blocks it has stored, without repeats.
    pub blocks: AtomicU64,
    pub payload_bytes: AtomicU64,
    /// How many of its blocks were stored already.
    pub repeats: AtomicU64,
    last_new_block: Mutex<Instant>,
    /// How many lines were skipped: the node's own logs, and FIRE lines with unknown verbs.
    pub skipped_lines: AtomicU64,
    pub restarts: AtomicU64,
    pub(super) is_stopping: AtomicBool,
    /// The chain's background backfill, if one was started.
    pub backfill: OnceLock<Arc<BackfillStatus>>,
    /// The JSON-RPC nodes that the source and the backfill call.
    pub upstreams: OnceLock<Arc<Upstreams>>,
}

impl SourceStatus {
    pub fn new(state: SourceState) -> Self {
        Self {
            health: Mutex::new(Health { state, error: None }),
            blocks: AtomicU64::new(0),
            payload_bytes: AtomicU64::new(0),
            repeats: AtomicU64::new(0),
            last_new_block: Mutex::new(Instant::now()),
            skipped_lines: AtomicU64::new(0),
            restarts: AtomicU64::new(0),
            is_stopping: AtomicBool::new(false),
            backfill: OnceLock::new(),
            upstreams: OnceLock::new(),
        }
    }

    /// Returns the state, and the error or notice that goes with it.
    pub fn get(&self) -> (SourceState, Option<String>) {
        let Health { state, error } = self.health.lock().clone();
        (state, error)
    }

    pub fn upstreams(&self) -> Vec<UpstreamReport> {
        self.upstreams.get().map(|upstreams| upstreams.report()).unwrap_or_default()
    }

    /// The time since the source last brought a new block, or since it started if it has brought
    /// none.
    pub fn silence(&self) -> Duration {
        self.last_new_block.lock().elapsed()
    }

    pub(super) fn record_new_block(&self) {
        *self.last_new_block.lock() = Instant::now();
    }

    /// Sets the state. `Failed` is permanent, whatever the source's other threads report
    /// afterwards.
    pub(super) fn set(&self, state: SourceState, error: Option<String>) {
        let mut current = self.health.lock();
        if current.state != SourceState::Failed {
            *current = Health { state, error };
        }
    }
}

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
pub struct BackfillStatus {
    health: Mutex<Health>,
    pub(super) progress: Progress,
    pub(super) stop: Stop,
}

impl BackfillStatus {
    pub(super) fn running() -> Self {
        Self {
            health: Mutex::new(Health { state: SourceState::Running, error: None }),
            progress: Progress::new("backfill", false),
            stop: Stop::default(),
        }
    }

    pub(super) fn set(&self, state: SourceState, error: Option<String>) {
        *self.health.lock() = Health { state, error };
    }

    /// Asks the backfill to stop, and does not wait for it. The next start goes on from whatever
    /// was stored.
    pub fn stop(&self) {
        self.stop.set();
    }

    pub fn report(&self) -> Report {
        let Health { state, error } = self.health.lock().clone();
        let left = self.progress.left().filter(|_| state == SourceState::Running);
        Report {
            state,
            error,
            progress: self.progress.share(),
            eta_seconds: left.map(|t| t.as_secs()),
        }
    }
}
