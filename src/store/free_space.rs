//! Keeps part of the disk free. A write that meets a full disk stops the store until a restart, and
//! even deleting needs space, so new data is refused before the disk is full.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{Store, StoreError, Transient};

const DEFAULT_BYTES: u64 = 1 << 30;
/// How long a measurement of free space is used before the disk is asked again.
const MEASUREMENT_LIFETIME: Duration = Duration::from_millis(2);

/// The minimum free space, and an estimate of how much is free now.
pub(super) struct FreeSpaceLimit {
    path: PathBuf,
    bytes: u64,
    estimate: Mutex<Estimate>,
}

struct Estimate {
    /// The free bytes that were measured, less the writes that have been allowed since.
    free: u64,
    measured_at: Instant,
}

/// Returns the free and total bytes of the file system. If it does not report them, both are taken
/// to be unlimited.
fn measure(path: &Path) -> (u64, u64) {
    let known = rustix::fs::statvfs(path).ok().filter(|disk| disk.f_blocks > 0);
    known.map_or((u64::MAX, u64::MAX), |disk| {
        (disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize))
    })
}

impl FreeSpaceLimit {
    pub(super) fn new(path: &Path, bytes: Option<u64>) -> Self {
        let (free, total) = measure(path);
        let bytes = bytes.unwrap_or(DEFAULT_BYTES.min(total / 10));
        Self {
            path: path.to_owned(),
            bytes,
            estimate: Mutex::new(Estimate { free, measured_at: Instant::now() }),
        }
    }
}

impl Store {
    /// Fails if writing this much new data would leave less than the minimum free space. Deletes
    /// and bookkeeping do not call it, so they still work on a nearly full disk.
    pub fn check_room(&self, bytes: usize) -> Result<(), StoreError> {
        let min_free = self.min_free.bytes;
        let mut estimate = self.min_free.estimate.lock();
        // The data is written twice: to the write-ahead log, and then to a table.
        let needed = 2 * bytes as u64;
        if estimate.free < min_free + needed
            || estimate.measured_at.elapsed() > MEASUREMENT_LIFETIME
        {
            *estimate = Estimate { free: self.free_bytes(), measured_at: Instant::now() };
        }
        if estimate.free < min_free + needed {
            return Err(Transient::DiskFull { free: estimate.free, min_free }.into());
        }
        estimate.free -= needed;
        Ok(())
    }

    pub fn free_bytes(&self) -> u64 {
        measure(&self.min_free.path).0
    }

    /// How much is free beyond the minimum.
    pub fn spare_bytes(&self) -> u64 {
        self.free_bytes().saturating_sub(self.min_free.bytes)
    }

    /// Why new data is refused, if it is.
    pub fn refusal(&self) -> Option<StoreError> {
        self.failure().or_else(|| self.check_room(0).err())
    }
}
