//! Copies the present state of a chain's views, without their history, to a node with another store.

use std::collections::BTreeMap;

use super::{
    Batch, Direction, Read, Snapshot, StoreError,
    batch::Change,
    codec::{Key, KeyBuf, Value},
    family::ColumnFamily,
    kv::{ChainKey, PriorValue, UndoKey, ViewHead, ViewHeadKey},
};
use crate::block::BlockRef;

/// The tags of the keys that make up the state: the protocols with their activity, names and tokens, the
/// position, the scope and the sketches of addresses.
const TAGS: &[u8] = b"akmnqsv";
const CHAIN_BYTES: usize = size_of::<u32>();

impl Snapshot<'_> {
    /// Calls `visit` with each key, less its chain, and value of the state as it was after this
    /// block. Returns false if the views have not reached it, or cannot be undone that far.
    pub fn view_state(
        &self,
        chain: ChainKey,
        block: &BlockRef,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), StoreError>,
    ) -> Result<bool, StoreError> {
        let Some(head) = self.get(&ViewHeadKey(chain))? else { return Ok(false) };
        let mut earlier = BTreeMap::new();
        let mut reached = head.position;
        while reached.number > block.number {
            let Some(undo) = self.get(&UndoKey(chain, reached.number))? else { return Ok(false) };
            earlier.extend(undo.0.into_iter().map(|PriorValue { key, value }| (key, value)));
            let position = earlier.get(&ViewHeadKey(chain).encode());
            let Some(Some(position)) = position else { return Ok(false) };
            reached = ViewHead::from_bytes(position)?.position;
        }
        if reached != *block {
            return Ok(false);
        }
        for tag in TAGS {
            let bound = |tag| KeyBuf::new().u32(chain.0).bytes(&[tag]).finish();
            let keys = bound(*tag)..bound(tag + 1);
            for (key, value) in earlier.range(keys.clone()) {
                value.iter().try_for_each(|value| visit(&key[CHAIN_BYTES..], value))?;
            }
            let mut cursor = self.cursor(ColumnFamily::Views, keys, Direction::Up);
            while let Some((key, value)) = cursor.entry()? {
                if !earlier.contains_key(key) {
                    visit(&key[CHAIN_BYTES..], value)?;
                }
                cursor.advance();
            }
        }
        Ok(true)
    }
}

impl Batch {
    /// Adds what [`Snapshot::view_state`] gave on another node.
    pub fn put_view_state(&mut self, chain: ChainKey, key: &[u8], value: Vec<u8>) {
        if key.first().is_some_and(|tag| TAGS.contains(tag)) {
            let key = KeyBuf::new().u32(chain.0).bytes(key).finish();
            self.push(ColumnFamily::Views, key, Change::Put(value.into()));
        }
    }
}
