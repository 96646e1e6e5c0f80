//! Counts and logs the writes that keep their clients waiting, and says where the time went. RocksDB's own
//! count of stalls leaves out waits for the write-ahead log and for the manifest.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use rocksdb::perf::{PerfContext, PerfMetric, PerfStatsLevel, set_perf_stats};

/// A write that takes this long is counted, and one that takes ten times as long is logged.
const SLOW: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct SlowWrites {
    count: AtomicU64,
    micros: AtomicU64,
}

impl SlowWrites {
    pub fn time<T>(&self, bytes: usize, write: impl FnOnce() -> T) -> T {
        set_perf_stats(PerfStatsLevel::EnableTimeExceptForMutex);
        let mut context = PerfContext::default();
        context.reset();
        let started = Instant::now();
        let outcome = write();
        let took = started.elapsed();
        self.note(took);
        if took >= 10 * SLOW {
            let [log, held] = [PerfMetric::WriteWalTime, PerfMetric::WriteDelayTime]
                .map(|metric| Duration::from_nanos(context.metric(metric)));
            let rest = took.saturating_sub(log + held);
            tracing::warn!(
                "a write of {bytes} bytes took {took:.1?}: {log:.1?} to write and sync the log, {held:.1?} held \
                 back for flushes and compactions, and {rest:.1?} otherwise, as in switching or closing a log"
            );
        }
        outcome
    }

    fn note(&self, took: Duration) {
        if took >= SLOW {
            self.count.fetch_add(1, Relaxed);
            self.micros.fetch_add(took.as_micros() as u64, Relaxed);
        }
    }

    /// Returns how many there have been, and their time in all.
    pub fn totals(&self) -> (u64, Duration) {
        (self.count.load(Relaxed), Duration::from_micros(self.micros.load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_slow_writes_are_counted() {
        let slow = SlowWrites::default();
        [99, 100, 2000].into_iter().for_each(|millis| slow.note(Duration::from_millis(millis)));
        assert_eq!(slow.totals(), (2, Duration::from_millis(2100)));
    }
}
