//! Takes an archived segment's payloads, rows and index out of the store. Its headers, its journal
//! entries and its orphans stay.

use std::ops::Range;

use crate::{
    archive::{Entry, digest},
    chain::Chain,
    maintain::retention::{is_whole_orphan, reclaim_data},
    store::{
        Batch, Direction, StoreError,
        kv::{DictionaryKey, PayloadKey, RowsKey, StoredBlock},
    },
};

/// The segment's blocks, if the entry holds just the same. Another node may have uploaded it from
/// another kind of source.
pub fn matching(chain: &Chain, entry: &Entry) -> Result<Option<Vec<StoredBlock>>, StoreError> {
    let blocks = chain.snapshot()?.blocks(entry.numbers.clone(), Direction::Up, usize::MAX)?;
    Ok((digest(&blocks) == entry.digest).then_some(blocks))
}

/// `numbers` are a segment's, with any before it that the chain skips.
pub fn evict(chain: &Chain, numbers: Range<u64>, blocks: &[StoredBlock]) -> Result<(), StoreError> {
    let _maintenance = chain.maintenance_lock();
    let key = chain.key;
    let mut batch = Batch::default();
    for id in blocks.iter().map(|block| &block.header.id) {
        batch.delete(&PayloadKey(key, id.clone()));
        chain.row_columns().for_each(|column| batch.delete(&RowsKey(key, column, id.clone())));
    }
    chain.delete_indexes(&numbers, &mut batch);
    // A block that was compacted and then orphaned by a rewind still needs them.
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

/// Gives the space back. Blocks that came out of order share files with others, which are then copied.
pub fn reclaim(chain: &Chain) -> Result<(), StoreError> {
    let numbers = 0..chain.archived().evicted.iter().next_back().map_or(0, |highest| highest.end);
    reclaim_data(chain, &numbers)?;
    chain.store.collect_blobs::<PayloadKey>()?;
    chain.store.collect_blobs::<RowsKey>()
}
