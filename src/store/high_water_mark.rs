//! Notices when the write-ahead log has lost acknowledged writes.
//!
//! RocksDB's recovery stops at the log's first bad record, because a power cut may tear the last
//! one. It cannot tell a torn write from corruption earlier in the log, and would silently drop all
//! that follows. So after each sync, the last sequence number is written to a separate file, which
//! is compared with the recovered log at the next start. That file is never synced: it may lag
//! behind the log, but is never ahead of it.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::xxh3_64;

use super::engine::Engine;

/// The file that holds the sequence number of the last acknowledged write.
pub struct HighWaterMark(File);

impl HighWaterMark {
    pub fn path(folder: &Path) -> PathBuf {
        Engine::path(folder).join("ACKNOWLEDGED")
    }

    pub fn open(folder: &Path) -> io::Result<Self> {
        File::options().write(true).create(true).truncate(false).open(Self::path(folder)).map(Self)
    }

    /// Records a sequence number that has been synced. A failed write is ignored, because it only
    /// leaves the file lagging.
    pub fn record(&self, sequence: u64) {
        let number = sequence.to_be_bytes();
        let _ = self.0.write_all_at([number, xxh3_64(&number).to_be_bytes()].as_flattened(), 0);
    }

    /// Returns the recorded sequence number, or zero if the file is missing or damaged.
    pub fn read(folder: &Path) -> u64 {
        match fs::read(Self::path(folder)).unwrap_or_default().as_chunks() {
            ([number, sum], []) if xxh3_64(number).to_be_bytes() == *sum => {
                u64::from_be_bytes(*number)
            }
            _ => 0,
        }
    }
}
