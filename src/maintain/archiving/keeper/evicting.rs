//! Keeps a chain within its share of the local budget.

use std::time::{Duration, Instant};

use super::{Kept, POLL, VERIFIED_FOR};
use crate::{
    archive::Entry,
    evm,
    maintain::{
        MaintainError,
        archiving::{agree::agree, evict, upload::Job},
    },
    store::{Read, StoreError, kv::IndexedKey},
};

/// Giving space back flushes every family, so a little at a time waits this long.
const RECLAIM_PERIOD: Duration = Duration::from_secs(30);
const EVICTIONS_AT_ONCE: usize = 16;

impl Kept {
    /// Evicts the lowest segments until the rest fit. Returns whether it evicted any.
    pub(super) fn evict(&mut self, room: u64) -> Result<bool, MaintainError> {
        let Some(catalog) = self.catalog.clone() else { return Ok(false) };
        let (chain, size) = (self.chain.clone(), catalog.segment_size.max(1));
        let mut local =
            catalog.whole.shared_with(&chain.state().tip.extent.sealed).without(&self.pinned);
        if evm::is_evm(&chain) {
            local = local.shared_with(
                &chain.store.snapshot().get(&IndexedKey(chain.key))?.unwrap_or_default(),
            );
        }
        let local = local.without(&chain.archived().evicted).widened(size);
        if local == self.local && self.local_bytes <= room {
            return self.reclaim(room).map(|()| false);
        }
        let (mut lowest, mut bytes) = (Vec::new(), 0);
        for entry in local.iter().flat_map(|numbers| self.shelf.entries(&catalog, numbers)) {
            let entry = entry?;
            bytes += entry.bytes();
            lowest.extend((lowest.len() < EVICTIONS_AT_ONCE).then_some(entry));
        }

        (self.local, self.local_bytes) = (local.clone(), bytes);
        let (mut has_evicted, mut previous_end) = (false, 0);
        for entry in lowest {
            if self.local_bytes <= room {
                break;
            }
            let start = local.from(entry.numbers.start).map_or(0, |it| it.start).max(previous_end);
            (has_evicted, previous_end) = (true, entry.numbers.end);
            let Some(blocks) = evict::matching(&chain, &entry)? else {
                tracing::warn!(
                    chain = chain.name(),
                    "the segment at block {} stays here: the archive has other payloads for it",
                    entry.numbers.start
                );
                self.pinned.insert(start..entry.numbers.end);
                continue;
            };
            if !self.verify(&entry)? {
                break;
            }
            evict::evict(&chain, start..entry.numbers.end, &blocks)?;
            self.local_bytes -= entry.bytes();
            self.unreclaimed.0 += entry.bytes();
        }
        self.reclaim(room)?;
        Ok(has_evicted)
    }

    /// Whether the object is sound. If it is not, a primary uploads the segment again.
    fn verify(&mut self, entry: &Entry) -> Result<bool, MaintainError> {
        let is_fresh =
            self.verified.1.elapsed() < VERIFIED_FOR && self.verified.0.remove(&entry.id);
        if is_fresh || self.writer.is_some() {
            return Ok(true);
        }
        match self.shelf.check(entry) {
            Err(error @ StoreError::Corrupt(_)) => {
                let catalog = self.shelf.load()?;
                if agree(&self.chain, &self.shelf, &catalog)?
                    && catalog.whole.contains(entry.numbers.start)
                {
                    tracing::warn!(chain = self.chain.name(), "uploading a segment again: {error}");
                    self.pack(vec![Job::segment(entry.numbers.clone())])?;
                    match self.ready.is_empty() {
                        true => self.pinned.insert(entry.numbers.clone()),
                        false => self.publish(&catalog)?,
                    }
                } else {
                    self.catalog = None;
                }
                Ok(false)
            }
            checked => Ok(checked.map(|()| true)?),
        }
    }

    fn reclaim(&mut self, room: u64) -> Result<(), MaintainError> {
        let (bytes, since) = self.unreclaimed;
        if bytes > 0 && since.elapsed() > if bytes > room / 8 { POLL } else { RECLAIM_PERIOD } {
            evict::reclaim(&self.chain)?;
            self.unreclaimed = (0, Instant::now());
        }
        Ok(())
    }
}
