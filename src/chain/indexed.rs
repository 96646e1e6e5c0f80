//! Bookkeeping for what is done to sealed segments, for code that tracks or deletes indexes but never
//! queries one.

use std::ops::Range;

use super::Chain;
use crate::{
    ranges::Ranges,
    store::{
        Batch, Read, StoreError,
        kv::{CompactedKey, IndexedKey, SegmentIndexKey, ShardKey},
    },
};

impl Chain {
    /// Returns the numbers whose segments are indexed. It blocks the thread.
    pub fn indexed(&self) -> Result<Ranges, StoreError> {
        Ok(self.store.snapshot().get(&IndexedKey(self.key))?.unwrap_or_default())
    }

    /// Returns the numbers whose blocks are compacted. It blocks the thread.
    pub fn compacted(&self) -> Result<Ranges, StoreError> {
        Ok(self.store.snapshot().get(&CompactedKey(self.key))?.unwrap_or_default())
    }

    /// Returns the part of `sealed` that is indexed, or all of it if the chain has no index. It
    /// blocks the thread.
    pub fn done_indexing(&self, sealed: Ranges) -> Result<Ranges, StoreError> {
        Ok(if self.has_index() { sealed.shared_with(&self.indexed()?) } else { sealed })
    }

    /// Adds deletions to the batch for the index of each segment that starts within these numbers.
    pub fn delete_indexes(&self, numbers: &Range<u64>, batch: &mut Batch) {
        let bound = |number| SegmentIndexKey(self.key, number);
        batch.delete_range(&(bound(numbers.start)..bound(numbers.end)));
        for field in 0..self.kind().index_fields() {
            batch.delete_range(&ShardKey::numbered(self.key, field, numbers));
        }
    }
}
