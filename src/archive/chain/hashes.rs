//! Keeps the runs of a chain's hash index in the archive.
//!
//! They are no part of the catalog, because they are derived and any primary can write them again.
//! A run's object is named by its checksum, and one more object lists the runs that are in use.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use object_store::path::Path;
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
        kv::{HashRun, HashRuns},
    },
};

/// A list that does not cover the wanted blocks is read again at most this often.
const LIST_PERIOD: Duration = Duration::from_secs(1);
/// Any list is read again after this long.
const MAX_LIST_AGE: Duration = Duration::from_secs(60);

/// Where a run's table of offsets starts, which is after the cells of all its shards.
fn table_start(run: &HashRun) -> u64 {
    8 * run.entries + ((CHECKSUM_BYTES as u64) << run.shard_bits)
}

impl ChainArchive {
    fn hash_list_path(&self) -> Path {
        self.path("hashes", "latest".to_owned())
    }

    fn hash_run_path(&self, run: &HashRun) -> Path {
        self.path("hashes", format!("{:016}-{:016x}", run.span.start, run.checksum))
    }

    /// Returns the listed runs. The list is read again early if it lacks some of these numbers. One
    /// that is missing or damaged counts as empty, so that a primary replaces it.
    pub fn hash_runs(&self, wanted: &Ranges) -> Result<Arc<HashRuns>, StoreError> {
        let cached = self.hash_runs.lock().clone();
        if let Some((read_at, list)) = cached
            && read_at.elapsed() < MAX_LIST_AGE
            && (read_at.elapsed() < LIST_PERIOD || wanted.without(&list.covered()).is_empty())
        {
            return Ok(list);
        }
        let cell = self.client.bucket.get(self.hash_list_path())?;
        let content = cell.and_then(|cell| format::content(&cell, 0));
        Ok(self.cache_hash_runs(
            content.map(|it| format::decode(&it)).transpose()?.unwrap_or_default(),
        ))
    }

    fn cache_hash_runs(&self, list: HashRuns) -> Arc<HashRuns> {
        self.hash_runs.lock().insert((Instant::now(), Arc::new(list))).1.clone()
    }

    /// Replaces the list. All its runs must have been uploaded.
    pub fn list_hash_runs(&self, list: HashRuns) -> Result<(), StoreError> {
        let cell = format::cell(&format::encode(&list), 0);
        self.client.bucket.put(Retry::Long, self.hash_list_path(), cell)?;
        self.cache_hash_runs(list);
        Ok(())
    }

    /// Uploads a run, whose shards `read` gives, and reads it back.
    pub fn upload_hash_run(
        &self,
        run: &HashRun,
        read: impl Fn(u32) -> Result<Bytes, StoreError>,
    ) -> Result<(), StoreError> {
        let path = self.hash_run_path(run);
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

    /// Reads one shard of each run. That takes two requests for each, and the runs are read together.
    pub fn hash_shards(
        &self,
        runs: &[&HashRun],
        choose: impl Fn(&HashRun) -> u32,
    ) -> Result<Vec<Bytes>, StoreError> {
        let bucket = &self.client.bucket;
        let fetch = |run, range| bucket.range(bucket.read_retry(), self.hash_run_path(run), range);
        let offsets = Vec::from_iter(runs.iter().map(|run| {
            let start = table_start(run) + 8 * u64::from(choose(run));
            fetch(run, start..start + 16)
        }));
        let mut cells = Vec::new();
        for (run, offsets) in runs.iter().zip(&offsets) {
            let span = match wait(offsets)?.as_chunks().0 {
                [start, end] => u64::from_be_bytes(*start)..u64::from_be_bytes(*end),
                _ => 0..0,
            };
            if span.is_empty() || span.end > table_start(run) {
                return Err(damaged(&self.hash_run_path(run)));
            }
            cells.push(fetch(run, span));
        }
        let content = |(run, cell): (&&HashRun, _)| {
            format::content(&wait(&cell)?, run.checksum ^ u64::from(choose(run)))
                .ok_or_else(|| damaged(&self.hash_run_path(run)))
        };
        runs.iter().zip(cells).map(content).collect()
    }
}
