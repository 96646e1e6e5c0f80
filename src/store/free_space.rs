//! Keeps part of the disk free. A write that meets a full disk stops the store until a restart, and
//! even deleting needs room, so new data is turned away before that.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{Store, StoreError};

const DEFAULT_BYTES: u64 = 1 << 30;
/// How long a measurement is relied on.
const FRESH: Duration = Duration::from_millis(2);

pub(super) struct FreeSpaceLimit {
    path: PathBuf,
    bytes: u64,
    /// What was free, less what has been let in since, and when that was measured.
    estimate: Mutex<(u64, Instant)>,
}

/// Free and total bytes. A file system that cannot tell counts as endless.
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
        Self { path: path.to_owned(), bytes, estimate: Mutex::new((free, Instant::now())) }
    }
}

impl Store {
    /// Asks for room for this much new data. Deletes and bookkeeping do not ask.
    pub fn check_room(&self, bytes: usize) -> Result<(), StoreError> {
        let min_free = self.min_free.bytes;
        let mut estimate = self.min_free.estimate.lock();
        // It is written twice: to the log, and then to a table.
        let needed = 2 * bytes as u64;
        if estimate.0 < min_free + needed || estimate.1.elapsed() > FRESH {
            *estimate = (self.free_bytes(), Instant::now());
        }
        if estimate.0 < min_free + needed {
            return Err(StoreError::Full { free: estimate.0, min_free });
        }
        estimate.0 -= needed;
        Ok(())
    }

    pub fn free_bytes(&self) -> u64 {
        measure(&self.min_free.path).0
    }

    /// Why new data is refused, if it is.
    pub fn refusal(&self) -> Option<StoreError> {
        self.failure().or_else(|| self.check_room(0).err())
    }
}
