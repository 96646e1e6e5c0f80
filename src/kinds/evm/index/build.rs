//! Builds the index of one sealed segment from its blocks' rows, in one batch.

use bytes::Bytes;

use super::shard;
use crate::{
    chain::Chain,
    kinds::evm::{
        Rows, RowsError,
        filter::{Field, Row},
        is_evm,
    },
    store::{
        Batch, Direction, Read, StoreError,
        kv::{IndexedKey, SegmentIndex, SegmentIndexKey, ShardKey},
    },
};

/// For each field, (hash, block counted from the segment's start).
type Pairs = [Vec<(u64, u32)>; Field::INDEXED];

const _: () = assert!(Field::INDEXED == ShardKey::FIELDS as usize);

/// One segment's index, as it should be stored.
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

    /// A shard that should not be there only lets more blocks through, and is not looked for.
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

/// Blocks.
pub fn index_all(chain: &Chain) -> Result<(), StoreError> {
    while index_next(chain)? {}
    Ok(())
}

/// Indexes one more sealed segment. Returns whether there was any to index. Blocks.
pub fn index_next(chain: &Chain) -> Result<bool, StoreError> {
    let _maintenance = chain.maintenance_lock();
    let mut indexed = chain.store.snapshot().get(&IndexedKey(chain.key))?.unwrap_or_default();
    let due = chain.state().meta.extent.sealed.without(&indexed).iter().next_back();
    let Some(due) = due.filter(|_| is_evm(chain)) else { return Ok(false) };

    let lowest = chain.snapshot()?.blocks(due.clone(), Direction::Up, 1)?.pop();
    let segment = lowest.map(|block| chain.segment_of(block.header.number()));
    let mut batch = Batch::default();
    if let Some(segment) = segment.clone() {
        build(chain, segment)?.stage(chain, &mut batch);
    }
    indexed.insert(due.start..segment.map_or(due.end, |segment| segment.end));
    batch.put(&IndexedKey(chain.key), &indexed);
    chain.store.commit(batch).map(|()| true)
}

/// Blocks.
pub fn build(chain: &Chain, numbers: std::ops::Range<u64>) -> Result<Built, StoreError> {
    let segment = numbers.start;
    let mut pairs = Pairs::default();
    let mut undecodable = Vec::new();
    let blocks = chain.snapshot()?.blocks(numbers, Direction::Up, usize::MAX)?;
    for id in blocks.iter().map(|block| &block.header.id) {
        let position = (id.number - segment) as u32;
        match Rows::stored(chain, id).and_then(|rows| collect(&rows, position, &mut pairs)) {
            Ok(()) => {}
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

fn collect(rows: &Rows, position: u32, pairs: &mut Pairs) -> Result<(), RowsError> {
    fn hashes(rows: &[impl Row], field: Field) -> (Field, Vec<u64>) {
        (field, rows.iter().filter_map(|row| Some(row.value(field)?.hash(field))).collect())
    }
    let logs = rows.logs()?;
    let transactions = rows.transactions()?;
    let withdrawals = rows.withdrawals()?;
    let of_logs =
        [Field::LogAddress].into_iter().chain(Field::TOPICS).map(|field| hashes(&logs, field));
    let all = of_logs
        .chain([Field::Sender, Field::Recipient].map(|field| hashes(&transactions, field)))
        .chain(
            [Field::WithdrawalAddress, Field::Validator].map(|field| hashes(&withdrawals, field)),
        )
        .chain([(Field::Callee, rows.callees()?.collect())]);
    for (field, mut hashes) in all {
        hashes.sort_unstable();
        hashes.dedup();
        pairs[field as usize].extend(hashes.into_iter().map(|hash| (hash, position)));
    }
    Ok(())
}
