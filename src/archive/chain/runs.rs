//! Keeps the runs of a chain's hash index and of its summary in the archive.
//!
//! They are no part of the catalog, because they are derived and any primary can write them again.
//! A run's object is named by its checksum, and one more object lists the runs that are in use.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::{ChainArchive, damaged};
use crate::{
    archive::{
        bucket::{Retry, wait},
        format::{self, CHECKSUM_BYTES},
        upload::Upload,
    },
    ranges::Ranges,
    store::{
        StoreError,
        kv::{Run, RunIndex, Runs},
    },
};

/// A list that does not cover the wanted blocks is read again at most this often.
const LIST_PERIOD: Duration = Duration::from_secs(1);
/// Any list is read again after this long.
const MAX_LIST_AGE: Duration = Duration::from_secs(60);

/// Where a run's table of offsets starts, which is after the cells of all its shards.
fn table_start(run: &Run) -> u64 {
    8 * run.entries + ((CHECKSUM_BYTES as u64) << run.shard_bits)
}

/// A list of runs, and when it was read or written.
pub(super) type Listed = Mutex<Option<(Instant, Arc<Runs>)>>;

fn folder(index: RunIndex) -> &'static str {
    if index == RunIndex::Hashes { "hashes" } else { "summary" }
}

impl ChainArchive {
    fn list_path(&self, index: RunIndex) -> Path {
        self.path(folder(index), "latest".to_owned())
    }

    fn run_path(&self, run: &Run) -> Path {
        self.path(folder(run.index), format!("{:016}-{:016x}", run.span.start, run.checksum))
    }

    /// Returns the listed runs. The list is read again early if it lacks some of these numbers. One
    /// that is missing or damaged counts as empty, so that a primary replaces it.
    pub fn runs(&self, index: RunIndex, wanted: &Ranges) -> Result<Arc<Runs>, StoreError> {
        let cached = self.runs[index as usize].lock().clone();
        if let Some((read_at, list)) = cached
            && read_at.elapsed() < MAX_LIST_AGE
            && (read_at.elapsed() < LIST_PERIOD || wanted.without(&list.covered()).is_empty())
        {
            return Ok(list);
        }
        let cell = self.client.bucket.get(self.list_path(index))?;
        let content = cell.and_then(|cell| format::content(&cell, 0));
        Ok(self.cache_runs(
            index,
            content.map(|it| format::decode(&it)).transpose()?.unwrap_or_default(),
        ))
    }

    fn cache_runs(&self, index: RunIndex, list: Runs) -> Arc<Runs> {
        self.runs[index as usize].lock().insert((Instant::now(), Arc::new(list))).1.clone()
    }

    /// Replaces the list. All its runs must have been uploaded.
    pub fn list_runs(&self, index: RunIndex, list: Runs) -> Result<(), StoreError> {
        let cell = format::cell(&format::encode(&list), 0);
        self.client.bucket.put(Retry::Long, self.list_path(index), cell)?;
        self.cache_runs(index, list);
        Ok(())
    }

    /// Uploads a run, whose shards `read` gives, and reads it back.
    pub fn upload_run(
        &self,
        run: &Run,
        read: impl Fn(u32) -> Result<Bytes, StoreError>,
    ) -> Result<(), StoreError> {
        let path = self.run_path(run);
        let mut upload = Upload::new(self.client.bucket.clone(), path.clone());
        let mut checksum = Xxh3::new();
        let mut len = 0;
        let mut write = |bytes: &[u8]| {
            checksum.update(bytes);
            len += bytes.len() as u64;
            upload.write(bytes).map(|()| len)
        };
        let mut table = 0u64.to_be_bytes().to_vec();
        for shard in 0..1 << run.shard_bits {
            let end = write(&format::cell(&read(shard)?, run.checksum ^ u64::from(shard)))?;
            table.extend(end.to_be_bytes());
        }
        let len = write(&table)?;
        upload.finish()?;
        self.check_object(&path, len, checksum.digest()).map_err(|error| {
            self.client.bucket.unavailable(format!("an upload does not read back: {error}"))
        })
    }

    /// Reads shards of runs. That takes two requests for each, and they are read together.
    pub fn run_shards(&self, shards: &[(&Run, u32)]) -> Result<Vec<Bytes>, StoreError> {
        let bucket = &self.client.bucket;
        let fetch = |run, range| bucket.range(bucket.read_retry(), self.run_path(run), range);
        let offsets = Vec::from_iter(shards.iter().map(|(run, shard)| {
            let start = table_start(run) + 8 * u64::from(*shard);
            fetch(run, start..start + 16)
        }));
        let mut cells = Vec::new();
        for ((run, _), offsets) in shards.iter().zip(&offsets) {
            let span = match wait(offsets)?.as_chunks().0 {
                [start, end] => u64::from_be_bytes(*start)..u64::from_be_bytes(*end),
                _ => 0..0,
            };
            if span.is_empty() || span.end > table_start(run) {
                return Err(damaged(&self.run_path(run)));
            }
            cells.push(fetch(run, span));
        }
        let content = |((run, shard), cell): (&(&Run, u32), _)| {
            format::content(&wait(&cell)?, run.checksum ^ u64::from(*shard))
                .ok_or_else(|| damaged(&self.run_path(run)))
        };
        shards.iter().zip(cells).map(content).collect()
    }
}
