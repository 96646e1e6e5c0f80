//! The records of a chain's index, for the code that needs to know of them without reading one.

use std::ops::Range;

use super::Chain;
use crate::{
    ranges::Ranges,
    store::{
        Batch, Read, StoreError,
        kv::{IndexedKey, SegmentIndexKey, ShardKey},
    },
};

impl Chain {
    /// The numbers whose segments are indexed. It blocks the thread.
    pub fn indexed(&self) -> Result<Ranges, StoreError> {
        Ok(self.store.snapshot().get(&IndexedKey(self.key))?.unwrap_or_default())
    }

    /// Those of these sealed numbers that wait for no index. It blocks the thread.
    pub fn done_indexing(&self, sealed: Ranges) -> Result<Ranges, StoreError> {
        Ok(if self.has_index() { sealed.shared_with(&self.indexed()?) } else { sealed })
    }

    /// Adds the deletion of the indexes of the segments that start within these numbers.
    pub fn delete_indexes(&self, numbers: &Range<u64>, batch: &mut Batch) {
        let bound = |number| SegmentIndexKey(self.key, number);
        batch.delete_range(&(bound(numbers.start)..bound(numbers.end)));
        for field in 0..self.kind().index_fields() {
            batch.delete_range(&ShardKey::numbered(self.key, field, numbers));
        }
    }
}
