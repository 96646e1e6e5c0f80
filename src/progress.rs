//! How far a long job has come: a bar on a terminal, and otherwise a line in the log now and then.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};
use parking_lot::Mutex;

const LOG_PERIOD: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Bytes,
    Blocks,
}

#[derive(Debug)]
pub struct Progress {
    pub job: &'static str,
    is_cancelled: AtomicBool,
    bar: ProgressBar,
    logged: Mutex<Instant>,
}

impl Progress {
    pub fn new(job: &'static str, may_draw: bool) -> Self {
        let target =
            if may_draw { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::hidden() };
        let bar = ProgressBar::with_draw_target(None, target);
        Self { job, is_cancelled: AtomicBool::new(false), bar, logged: Mutex::new(Instant::now()) }
    }

    pub fn begin(&self, total: Option<u64>, unit: Unit) {
        let template = match (total, unit) {
            (None, Unit::Bytes) => "{spinner} {bytes} read, {bytes_per_sec}",
            (None, Unit::Blocks) => "{spinner} {human_pos} blocks",
            (_, Unit::Bytes) => "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
            (_, Unit::Blocks) => "{wide_bar} {human_pos}/{human_len} blocks, {eta} left",
        };
        self.bar
            .set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        self.bar.update(|state| state.set_pos(0));
        match total {
            Some(total) => self.bar.set_length(total),
            None => self.bar.unset_length(),
        }
        self.bar.reset_eta();
    }

    pub fn advance(&self, count: u64) {
        self.bar.inc(count);
        let mut logged = self.logged.lock();
        if logged.elapsed() > LOG_PERIOD && self.bar.is_hidden() {
            *logged = Instant::now();
            if let Some((share, left)) = self.share().zip(self.left()) {
                let job = self.job;
                let left = HumanDuration(left);
                tracing::info!("{job}: {:.1}% done, about {left} left", share * 100.0);
            }
        }
    }

    /// Returns how much is done, and how much there is in all.
    pub fn counts(&self) -> [u64; 2] {
        [self.bar.position(), self.bar.length().unwrap_or_default()]
    }

    /// Asks the job to stop at the next point from which it can be resumed.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    /// The share of the job that is done, from 0 to 1, if its size is known.
    pub fn share(&self) -> Option<f64> {
        self.bar.length().map(|total| (self.bar.position() as f64 / total.max(1) as f64).min(1.0))
    }

    /// An estimate of the time that is left, if the job's size is known and it has begun.
    pub fn left(&self) -> Option<Duration> {
        self.bar.length().filter(|_| self.bar.position() > 0).map(|_| self.bar.eta())
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
