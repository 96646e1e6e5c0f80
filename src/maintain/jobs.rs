//! The maintenance that is under way beside a running node: jobs of its own, and those of commands
//! that read a checkpoint of its store.

use std::{
    collections::HashMap,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::{
    MaintainError,
    compact::{Options, Plan, Summary},
};
use crate::{
    chain::{Chain, ChainWriter, SharedWriter},
    priority::idle_pool,
    progress::Progress,
    store::StoreError,
};

/// A command reports this often, and is taken to have ended after a few times as long.
pub const REPORT_PERIOD: Duration = Duration::from_millis(500);
const REPORT_LIFETIME: Duration = Duration::from_secs(5);

/// What `/status` shows of a job.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    pub job: String,
    pub chain: String,
    pub done_blocks: u64,
    pub total_blocks: u64,
    pub seconds_left: Option<u64>,
}

impl Report {
    pub fn of(chain: &str, progress: &Progress) -> Self {
        let [done_blocks, total_blocks] = progress.counts();
        let seconds_left = progress.left().map(|left| left.as_secs());
        Self {
            job: progress.job.to_owned(),
            chain: chain.to_owned(),
            done_blocks,
            total_blocks,
            seconds_left,
        }
    }
}

#[derive(Default)]
pub struct Jobs {
    /// The writer of each chain that has one, by the chain's name.
    writers: Mutex<HashMap<String, SharedWriter>>,
    own: Mutex<Vec<(String, Weak<Progress>)>>,
    /// The last report of each command, by its process id.
    reported: Mutex<HashMap<u32, (Report, Instant)>>,
}

/// A job on a thread of its own, which is cancelled if this is dropped.
pub struct Running<T> {
    pub progress: Arc<Progress>,
    outcome: oneshot::Receiver<Result<T, MaintainError>>,
}

impl Jobs {
    pub fn add_writer(&self, writer: &SharedWriter) {
        let name = writer.lock().chain().name().to_owned();
        self.writers.lock().insert(name, writer.clone());
    }

    /// Starts a job on idle threads of its own, so that a long job keeps no other waiting.
    pub fn start<T: Send + 'static, F>(
        &self,
        job: &'static str,
        chain: &Chain,
        work: F,
    ) -> Running<T>
    where
        F: FnOnce(&Progress) -> Result<T, MaintainError> + Send + 'static,
    {
        let progress = Arc::new(Progress::new(job, false));
        let mut own = self.own.lock();
        own.retain(|(_, progress)| progress.strong_count() > 0);
        own.push((chain.name().to_owned(), Arc::downgrade(&progress)));
        let (sender, outcome) = oneshot::channel();
        let shared = progress.clone();
        // If the thread cannot be started, its sender is dropped, which counts as an aborted job.
        let _ = thread::Builder::new()
            .spawn(move || sender.send(idle_pool("maintenance").install(|| work(&shared))).is_ok());
        Running { progress, outcome }
    }

    pub fn compact(self: &Arc<Self>, chain: Arc<Chain>, options: Options) -> Running<Summary> {
        let jobs = self.clone();
        self.start("compact", &chain.clone(), move |progress| {
            let plan = Plan::of(&chain, &options)?;
            plan.run(&jobs.writer(chain)?, progress).map(|()| plan.summary)
        })
    }

    fn writer(&self, chain: Arc<Chain>) -> Result<SharedWriter, MaintainError> {
        let mut writers = self.writers.lock();
        if let Some(writer) = writers.get(chain.name()) {
            return Ok(writer.clone());
        }
        let writer = ChainWriter::open(chain.clone(), None)?.shared();
        Ok(writers.entry(chain.name().to_owned()).or_insert(writer).clone())
    }

    /// Takes a command's report, or with `None` its word that it has ended.
    pub fn note(&self, process: u32, report: Option<Report>) {
        let mut reported = self.reported.lock();
        reported.retain(|id, (_, at)| *id != process && at.elapsed() < REPORT_LIFETIME);
        reported.extend(report.map(|report| (process, (report, Instant::now()))));
    }

    pub fn reports(&self) -> Vec<Report> {
        let own = self.own.lock().clone().into_iter();
        let own =
            own.filter_map(|(chain, progress)| Some(Report::of(&chain, &*progress.upgrade()?)));
        let reported = self.reported.lock().clone().into_values();
        let reported = reported.filter(|(_, at)| at.elapsed() < REPORT_LIFETIME).map(|it| it.0);
        own.filter(|report| report.total_blocks > 0).chain(reported).collect()
    }
}

impl<T> Future for Running<T> {
    type Output = Result<T, MaintainError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        let aborted = |_| Err(StoreError::aborted("a job").into());
        Pin::new(&mut self.outcome).poll(context).map(|outcome| outcome.unwrap_or_else(aborted))
    }
}

impl<T> Drop for Running<T> {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}
