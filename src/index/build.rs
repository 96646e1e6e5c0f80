//! Builds the index of one sealed segment from its blocks' rows, and stores it in one batch.

use bytes::Bytes;

use super::shard;
use crate::{
    chain::{Chain, kind::RowsError},
    store::{
        Batch, Direction, Read, StoreError,
        kv::{IndexedKey, SegmentIndex, SegmentIndexKey, ShardKey},
    },
};

/// The indexes of small segments are stored together until they span this many numbers.
const BLOCKS_PER_SYNC: u64 = if cfg!(test) { 1 } else { 256 };

/// One segment's index, built in memory and ready to be stored.
pub struct Built {
    segment: u64,
    index: SegmentIndex,
    shards: Vec<(ShardKey, Bytes)>,
}

impl Built {
    pub fn stage(&self, chain: &Chain, batch: &mut Batch) {
        self.shards.iter().for_each(|(key, shard)| batch.put(key, shard));
        batch.put(&SegmentIndexKey(chain.key, self.segment), &self.index);
    }

    /// Returns whether the store holds this index. It does not look for extra shards, because those
    /// could only let more blocks through.
    pub fn is_stored(&self, chain: &Chain) -> Result<bool, StoreError> {
        let snapshot = chain.store.snapshot();
        for (key, shard) in &self.shards {
            if snapshot.get(key)?.as_ref() != Some(shard) {
                return Ok(false);
            }
        }
        Ok(snapshot.get(&SegmentIndexKey(chain.key, self.segment))?.as_ref() == Some(&self.index))
    }
}

/// Indexes every sealed segment that has no index yet. It blocks the thread.
pub fn index_all(chain: &Chain) -> Result<(), StoreError> {
    while index_next(chain)? {}
    Ok(())
}

/// Indexes one sealed segment that has no index yet, or a few small ones, and returns whether there was
/// any. It blocks the thread.
pub fn index_next(chain: &Chain) -> Result<bool, StoreError> {
    let _maintenance = chain.maintenance_lock();
    let mut indexed = chain.indexed()?;
    let due = chain.state().meta.extent.sealed.without(&indexed).iter().next_back();
    let Some(mut due) = due.filter(|_| chain.has_index()) else { return Ok(false) };

    let mut batch = Batch::default();
    let start = due.start;
    while !due.is_empty() && due.start - start < BLOCKS_PER_SYNC {
        let lowest = chain.snapshot()?.blocks(due.clone(), Direction::Up, 1)?.pop();
        let segment = lowest.map(|block| chain.segment_of(block.header.number()));
        match segment.clone().map(|segment| build(chain, segment)).transpose() {
            Ok(built) => built.iter().for_each(|built| built.stage(chain, &mut batch)),
            // The segments before a damaged one are stored, and the next call reports it.
            Err(_) if due.start > start => break,
            Err(error) => return Err(error),
        }
        due.start = segment.map_or(due.end, |segment| segment.end);
    }
    indexed.insert(start..due.start);
    batch.put(&IndexedKey(chain.key), &indexed);
    chain.store.commit(batch).map(|()| true)
}

/// Builds the index of the segment with these numbers, without storing it. It blocks the thread.
pub fn build(chain: &Chain, numbers: std::ops::Range<u64>) -> Result<Built, StoreError> {
    let segment = numbers.start;
    let kind = chain.kind();
    // For each field, this collects every hash with the position of its block in the segment.
    let mut pairs = vec![Vec::new(); kind.index_fields().into()];
    let mut undecodable = Vec::new();
    let blocks = chain.snapshot()?.blocks(numbers, Direction::Up, usize::MAX)?;
    for id in blocks.iter().map(|block| &block.header.id) {
        let position = (id.number - segment) as u32;
        match kind.index_keys(chain, id) {
            Ok(keys) => {
                for (pairs, mut hashes) in pairs.iter_mut().zip(keys) {
                    hashes.sort_unstable();
                    hashes.dedup();
                    pairs.extend(hashes.into_iter().map(|hash| (hash, position)));
                }
            }
            Err(RowsError::Store(error)) => return Err(error),
            Err(_) => undecodable.push(position),
        }
    }

    let mut shard_bits = Vec::new();
    let mut shards = Vec::new();
    for (field, mut pairs) in (0..).zip(pairs) {
        pairs.sort_unstable();
        let bits = shard::bits_for(pairs.chunk_by(|a, b| a.0 == b.0).count());
        for pairs in pairs.chunk_by(|a, b| shard::shard_of(a.0, bits) == shard::shard_of(b.0, bits))
        {
            let key = ShardKey {
                chain: chain.key,
                field,
                segment,
                shard: shard::shard_of(pairs[0].0, bits),
            };
            shards.push((key, shard::encode(pairs)));
        }
        shard_bits.push(bits);
    }
    Ok(Built { segment, index: SegmentIndex { shard_bits, undecodable }, shards })
}
