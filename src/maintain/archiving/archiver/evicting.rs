//! Evicts archived segments to keep a chain within its share of the local budget.
//!
//! A segment is evicted only after its object has been read back, and after the latest catalog and
//! page in the bucket have been seen to list that object.

use std::time::{Duration, Instant};

use super::{ChainArchiver, POLL, Since, VERIFIED_FOR};
use crate::{
    archive::Entry,
    maintain::{MaintainError, archiving::evict},
    store::StoreError,
};

/// Reclaiming disk space flushes every column family, so small amounts are left to add up for this
/// long.
const RECLAIM_PERIOD: Duration = Duration::from_secs(30);
const EVICTIONS_AT_ONCE: usize = 16;

impl ChainArchiver {
    /// Evicts the lowest segments until the rest fit in `budget` bytes, a few in each call. It
    /// returns whether it dealt with any segment, even if that one had to stay.
    pub(super) fn evict(&mut self, budget: u64) -> Result<bool, MaintainError> {
        let Some(catalog) = self.catalog.clone() else { return Ok(false) };
        let chain = self.chain.clone();
        let size = catalog.segment_size.max(1);
        let sealed = catalog.whole.shared_with(&chain.state().meta.extent.sealed);
        let local = chain.done_indexing(sealed.without(&self.pinned).without(&self.unsound))?;
        let local = local.without(&chain.archived().evicted).widened(size);
        if local == self.local && self.local_bytes <= budget {
            return self.reclaim(budget).map(|()| false);
        }
        let mut lowest = Vec::new();
        let mut bytes = 0;
        for entry in local.iter().flat_map(|numbers| self.archive.entries(&catalog, numbers)) {
            let entry = entry?;
            bytes += entry.bytes();
            lowest.extend((lowest.len() < EVICTIONS_AT_ONCE).then_some(entry));
        }

        self.local = local.clone();
        self.local_bytes = bytes;
        let mut starts = Vec::new();
        let mut sound = Vec::new();
        let mut previous_end = 0;
        for entry in lowest {
            if bytes <= budget {
                break;
            }
            let start = local.from(entry.numbers.start).map_or(0, |it| it.start).max(previous_end);
            // A segment that must stay is subtracted too, so that no higher one is evicted instead.
            previous_end = entry.numbers.end;
            bytes -= entry.bytes();
            if evict::matching(&chain, &entry)?.is_none() {
                self.pin(start, &entry, "the archive has other payloads for it");
            } else if self.verify(start, &entry)? {
                starts.push(start);
                sound.push(entry);
            }
        }
        if !sound.is_empty() && !self.archive.are_listed(&sound)? {
            // The catalog has changed, so it must be compared with the chain again.
            self.catalog = None;
            return Ok(false);
        }
        for (start, entry) in starts.into_iter().zip(sound) {
            let Some(blocks) = evict::matching(&chain, &entry)? else { continue };
            evict::evict(&chain, start..entry.numbers.end, &blocks)?;
            self.verified.remove(&entry.id);
            self.local_bytes -= entry.bytes();
            self.unreclaimed.value += entry.bytes();
        }
        self.reclaim(budget)?;
        Ok(previous_end > 0)
    }

    /// Keeps a segment in the store until a restart, with the skipped numbers from `start` on.
    fn pin(&mut self, start: u64, entry: &Entry, cause: impl std::fmt::Display) {
        let chain = self.chain.name();
        let first = entry.numbers.start;
        tracing::warn!(chain, "the segment at block {first} stays here: {cause}");
        self.pinned.insert(start..entry.numbers.end);
    }

    /// Returns whether a segment's object is intact. If it is not, a primary will upload the
    /// segment again, and a replica pins its own copy.
    fn verify(&mut self, start: u64, entry: &Entry) -> Result<bool, StoreError> {
        let is_fresh = self.verified.get(&entry.id).is_some_and(|at| at.elapsed() < VERIFIED_FOR);
        if is_fresh && !self.archive.is_cut_short(entry)? {
            return Ok(true);
        }
        match self.archive.check(entry) {
            Ok(()) => {
                self.note_verified(entry);
                return Ok(true);
            }
            Err(error @ StoreError::Corrupt(_)) if self.writer.is_some() => {
                self.pin(start, entry, error);
            }
            Err(error @ StoreError::Corrupt(_)) => {
                tracing::warn!(chain = self.chain.name(), "uploading a segment again: {error}");
                self.unsound.insert(entry.numbers.clone());
            }
            Err(error) => return Err(error),
        }
        Ok(false)
    }

    /// Records that an object has just been read back whole.
    pub(super) fn note_verified(&mut self, entry: &Entry) {
        // Old entries are dropped only when the map would otherwise grow.
        if self.verified.len() == self.verified.capacity() {
            self.verified.retain(|_, at| at.elapsed() < VERIFIED_FOR);
        }
        self.verified.insert(entry.id, Instant::now());
    }

    /// Frees the disk space of evicted segments. It does so sooner if they add up to more than an
    /// eighth of the budget.
    fn reclaim(&mut self, budget: u64) -> Result<(), MaintainError> {
        let Since { value: bytes, since } = self.unreclaimed;
        if bytes > 0 && since.elapsed() > if bytes > budget / 8 { POLL } else { RECLAIM_PERIOD } {
            evict::reclaim(&self.chain)?;
            self.unreclaimed = Since::now(0);
        }
        Ok(())
    }
}
