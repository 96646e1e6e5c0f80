//! Copies a store that has a damaged table file into a new database. Indexes and unreadable rows
//! are left behind, and can be built again. Unreadable payloads must be backfilled.

use super::by_segment;
use crate::{
    block::BlockRef,
    chain::Chains,
    ranges::Ranges,
    store::{
        Store, StoreError,
        kv::{PayloadKey, RowsKey},
    },
};

/// Copies all that is readable, and swaps the copy in. The store must have been opened with
/// [`Store::open_frozen`], and must not be used afterwards.
pub fn salvage(store: &Store, chains: &Chains) -> Result<(), StoreError> {
    let mut salvage = store.salvage()?;
    for chain in chains.all() {
        let mut keep = |id: BlockRef| {
            for column in chain.row_columns() {
                salvage.keep(&RowsKey(chain.key, column, id.clone()))?;
            }
            salvage.keep(&PayloadKey(chain.key, id))
        };
        let own = Ranges::from_iter(std::iter::once(0..u64::MAX))
            .without(&chain.state().meta.archive_only);
        for (_, blocks) in own.iter().flat_map(|numbers| by_segment(chain, numbers)) {
            blocks?.into_iter().try_for_each(|block| keep(block.header.id))?;
        }
        chain
            .snapshot()?
            .side_blocks(0..u64::MAX)
            .try_for_each(|side_block| keep(side_block?.block.header.id))?;
    }
    salvage.finish()
}
