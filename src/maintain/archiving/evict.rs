//! Deletes an archived segment's payloads, rows and index from the store. Its headers, its journal
//! entries and its orphans stay.

use std::ops::Range;

use crate::{
    archive::{Entry, digest},
    chain::Chain,
    maintain::retention::{is_whole_orphan, reclaim_data},
    store::{
        Batch, Direction, StoreError, Thoroughness,
        kv::{DictionaryKey, PayloadKey, RowsKey, StoredBlock},
    },
};

/// Returns the chain's blocks for an entry's numbers, if they match the entry's digest. The
/// payloads can differ if another node uploaded the segment from a different type of source.
pub fn matching(chain: &Chain, entry: &Entry) -> Result<Option<Vec<StoredBlock>>, StoreError> {
    let blocks = chain.snapshot()?.blocks(entry.numbers.clone(), Direction::Up, usize::MAX)?;
    Ok((digest(&blocks) == entry.digest).then_some(blocks))
}

/// Deletes a segment's local data and marks it as evicted, in one batch. `numbers` covers the
/// segment, and any numbers just before it that the chain skips.
pub fn evict(chain: &Chain, numbers: Range<u64>, blocks: &[StoredBlock]) -> Result<(), StoreError> {
    let _maintenance = chain.maintenance_lock();
    let key = chain.key;
    let mut batch = Batch::default();
    for id in blocks.iter().map(|block| &block.header.id) {
        batch.delete(&PayloadKey(key, id.clone()));
        chain.row_columns().for_each(|column| batch.delete(&RowsKey(key, column, id.clone())));
    }
    chain.delete_indexes(&numbers, &mut batch);
    // The dictionaries stay while an orphan has a payload. It may have been compacted with them
    // before a rewind orphaned it.
    if !chain
        .snapshot()?
        .side_blocks(numbers.clone())
        .any(|side_block| side_block.is_ok_and(|it| is_whole_orphan(&it)))
    {
        batch.delete_range(&DictionaryKey::numbered(key, &numbers));
    }
    let mut record = (*chain.archived()).clone();
    record.evicted.insert(numbers);
    chain.save_archived(record, batch)
}

/// Frees the disk space of evicted data. Blocks that arrived out of order share blob files with
/// blocks that stay, so those files may have to be rewritten too.
pub fn reclaim(chain: &Chain) -> Result<(), StoreError> {
    let numbers = 0..chain.archived().evicted.iter().next_back().map_or(0, |highest| highest.end);
    reclaim_data(chain, &numbers, Thoroughness::Routine)
}
