//! Builds the index of one sealed segment from its blocks' rows, in one batch.

use super::shard;
use crate::{
    chain::Chain,
    evm::{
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

/// Extends the indexed range by a segment. Returns whether there was any to index. Blocks.
pub fn index_next(chain: &Chain) -> Result<bool, StoreError> {
    let state = chain.state();
    let Some(sealed) = state.tip.extent.sealed.clone().filter(|_| is_evm(chain)) else {
        return Ok(false);
    };
    let mut indexed =
        chain.store.snapshot().get(&IndexedKey(chain.key))?.unwrap_or(sealed.start..sealed.start);
    let (due, direction) = match (indexed.end < sealed.end, sealed.start < indexed.start) {
        (true, _) => (indexed.end..sealed.end, Direction::Up),
        (_, true) => (sealed.start..indexed.start, Direction::Down),
        _ => return Ok(false),
    };

    let (size, mut batch) = (state.record.segment_size, Batch::default());
    let nearest = chain.view()?.blocks(due.clone(), direction, 1)?.pop();
    let start = nearest.map(|block| block.header.number() / size * size);
    if let Some(start) = start {
        index_segment(chain, start..start + size, &mut batch)?;
    }
    match direction {
        Direction::Up => indexed.end = start.map_or(due.end, |start| start + size),
        Direction::Down => indexed.start = start.unwrap_or(due.start),
    }
    batch.put(&IndexedKey(chain.key), &indexed);
    chain.store.commit(batch).map(|()| true)
}

fn index_segment(
    chain: &Chain,
    numbers: std::ops::Range<u64>,
    batch: &mut Batch,
) -> Result<(), StoreError> {
    let (segment, mut pairs, mut undecodable) = (numbers.start, Pairs::default(), Vec::new());
    let blocks = chain.view()?.blocks(numbers, Direction::Up, usize::MAX)?;
    for id in blocks.iter().map(|block| &block.header.id) {
        let position = (id.number - segment) as u32;
        match Rows::stored(chain, id).and_then(|rows| collect(&rows, position, &mut pairs)) {
            Ok(()) => {}
            Err(RowsError::Store(error)) => return Err(error),
            Err(_) => undecodable.push(position),
        }
    }

    let mut shard_bits = Vec::new();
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
            batch.put(&key, &shard::encode(pairs));
        }
        shard_bits.push(bits);
    }
    batch.put(&SegmentIndexKey(chain.key, segment), &SegmentIndex { shard_bits, undecodable });
    Ok(())
}

fn collect(rows: &Rows, position: u32, pairs: &mut Pairs) -> Result<(), RowsError> {
    fn hashes(rows: &[impl Row], field: Field) -> (Field, Vec<u64>) {
        (field, rows.iter().filter_map(|row| Some(row.value(field)?.hash(field))).collect())
    }
    let (logs, transactions, withdrawals) =
        (rows.logs()?, rows.transactions()?, rows.withdrawals()?);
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
