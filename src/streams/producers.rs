//! The producers of one stream. The store has them all, and only those that wrote lately are in memory.

use std::{collections::HashMap, sync::Arc};

use crate::store::{
    Batch, Direction, Read, Snapshot, StoreError,
    kv::{ProducerKey, ProducerMark, StreamId},
};

/// Once this many marks are in memory, the durable ones are dropped but for the latest few.
const MAX_RECENT: usize = if cfg!(test) { 4 } else { 256 };
const KEPT_CHANGES: u64 = MAX_RECENT as u64 / 4;

/// Changes are numbered as the stream's slot stages them, from 1.
#[derive(Default)]
pub(super) struct Producers {
    /// Each mark comes with the number of the change that wrote it.
    recent: HashMap<Arc<str>, (ProducerMark, u64)>,
    /// Only marks from changes up to this one can be missing from memory. `None` means that none is.
    evicted_up_to: Option<u64>,
    /// How many marks the last eviction had to leave.
    unevictable: usize,
    /// How many producers there are. It is exact only up to the limit, and only if there is a limit.
    count: usize,
}

/// What the store held for a producer, at a moment when the changes up to `durable` were in it.
pub(super) struct Stored {
    pub mark: Option<ProducerMark>,
    pub durable: u64,
}

/// The store must be asked for the producer's mark, or asked again.
pub(super) struct NotInMemory;

impl Producers {
    pub fn load(
        snapshot: &Snapshot,
        stream: StreamId,
        limit: Option<usize>,
    ) -> Result<Self, StoreError> {
        let most = limit.unwrap_or_default().max(1);
        let count = snapshot.scan(ProducerKey::all_of(stream), Direction::Up, most)?.len();
        Ok(Self { evicted_up_to: (count > 0).then_some(0), count, ..Self::default() })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Returns a producer's latest mark, or `None` if it has never written.
    pub fn get(
        &self,
        id: &str,
        stored: Option<&Stored>,
    ) -> Result<Option<ProducerMark>, NotInMemory> {
        match (self.recent.get(id), self.evicted_up_to, stored) {
            (Some((mark, _)), ..) => Ok(Some(mark.clone())),
            (None, None, _) => Ok(None),
            (None, Some(evicted), Some(stored)) if evicted <= stored.durable => {
                Ok(stored.mark.clone())
            }
            (None, Some(_), _) => Err(NotInMemory),
        }
    }

    /// Records the mark that the change with this number writes.
    pub fn put(&mut self, mark: &ProducerMark, is_new: bool, change: u64, durable: u64) {
        self.count += usize::from(is_new);
        self.recent.insert(mark.id.clone(), (mark.clone(), change));
        if self.recent.len() >= MAX_RECENT.max(2 * self.unevictable) {
            let up_to = durable.min(change.saturating_sub(KEPT_CHANGES));
            self.recent.retain(|_, (_, change)| *change > up_to);
            self.recent.shrink_to(MAX_RECENT);
            self.evicted_up_to = self.evicted_up_to.max(Some(up_to));
            self.unevictable = self.recent.len();
        }
    }

    pub fn delete_all(&mut self, stream: StreamId, batch: &mut Batch) {
        if std::mem::take(self).count > 0 {
            batch.delete_range(&ProducerKey::all_of(stream));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_stays_in_memory_until_it_is_durable_and_an_older_read_does_not_stand_in_for_it() {
        let mark = |id: u64| ProducerMark { id: id.to_string().into(), epoch: 0, seq: 0 };
        let mut producers = Producers::default();
        (1..=20).for_each(|change| producers.put(&mark(change), true, change, 0));
        assert_eq!(producers.get("1", None).ok(), Some(Some(mark(1))));

        (21..=100).for_each(|change| producers.put(&mark(change), true, change, change - 1));
        assert!(producers.recent.len() < MAX_RECENT);
        assert!(producers.get("1", Some(&Stored { mark: None, durable: 0 })).is_err());
        let fresh = Stored { mark: Some(mark(1)), durable: 100 };
        assert_eq!(producers.get("1", Some(&fresh)).ok(), Some(Some(mark(1))));
    }
}
