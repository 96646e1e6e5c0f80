//! The encoding of one shard of a field's index: a count, the sorted hashes, a reference for each
//! hash, and then roaring bitmaps.
//!
//! Most values occur in only one block of a segment. Their reference is that block's position, so
//! they need no bitmap.

use bytes::{BufMut, Bytes};
use foldhash::HashSet;
use roaring::RoaringBitmap;

/// This bit is set in a reference that is a block's position. Any other reference is the offset of
/// a bitmap, counted from the first one.
const SINGLE: u32 = 1 << 31;
/// A shard is read whole, so it is sized to hold about this many values or fewer.
const TARGET_VALUES: usize = 512;

/// Returns how many leading bits of a hash choose the shard, for a field with this many distinct
/// values.
pub fn bits_for(values: usize) -> u8 {
    values.div_ceil(TARGET_VALUES).next_power_of_two().trailing_zeros() as u8
}

pub fn shard_of(hash: u64, bits: u8) -> u32 {
    hash.unbounded_shr(u64::BITS.saturating_sub(bits.into())) as u32
}

/// Encodes a shard from (hash, block) pairs, which must be sorted and distinct.
pub fn encode(pairs: &[(u64, u32)]) -> Bytes {
    let mut hashes = Vec::new();
    let mut references = Vec::new();
    let mut bitmaps = Vec::new();
    for group in pairs.chunk_by(|a, b| a.0 == b.0) {
        hashes.put_u64_le(group[0].0);
        if let [(_, block)] = group {
            references.put_u32_le(SINGLE | block);
            continue;
        }
        references.put_u32_le(bitmaps.len() as u32);
        let mut blocks: RoaringBitmap = group.iter().map(|(_, block)| block).collect();
        blocks.optimize();
        blocks.serialize_into(&mut bitmaps).expect("a vector grows as needed");
    }
    [&(hashes.len() as u32 / 8).to_le_bytes()[..], &hashes, &references, &bitmaps].concat().into()
}

/// Returns a shard's hashes, or `None` if it is damaged.
pub fn hashes(shard: &[u8]) -> Option<impl Iterator<Item = u64>> {
    let (count, rest) = shard.split_first_chunk()?;
    let hashes = rest.get(..8 * u32::from_le_bytes(*count) as usize)?;
    Some(hashes.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes)))
}

/// Adds to `blocks` the blocks that have any of the sorted `wanted` hashes. `set` holds the same
/// hashes, and may hold those of other shards too. It returns `None` if the shard is damaged.
pub fn look_up(
    shard: &[u8],
    wanted: &[u64],
    set: &HashSet<u64>,
    blocks: &mut RoaringBitmap,
) -> Option<()> {
    let (count, rest) = shard.split_first_chunk()?;
    let count = u32::from_le_bytes(*count) as usize;
    let (hashes, rest) = rest.split_at_checked(8 * count)?;
    let (references, bitmaps) = rest.split_at_checked(4 * count)?;
    let hashes = hashes.as_chunks().0;
    let references = references.as_chunks().0;

    let hash_of = |bytes: &[u8; 8]| u64::from_le_bytes(*bytes);
    // Iterating over the shorter list bounds the work by the shard's size, however long the filter
    // is.
    let found: Vec<usize> = if wanted.len() <= count {
        wanted.iter().filter_map(|hash| hashes.binary_search_by_key(hash, hash_of).ok()).collect()
    } else {
        (0..count).filter(|at| set.contains(&hash_of(&hashes[*at]))).collect()
    };
    for reference in found.into_iter().map(|at| u32::from_le_bytes(references[at])) {
        if reference & SINGLE == 0 {
            *blocks |= RoaringBitmap::deserialize_from(bitmaps.get(reference as usize..)?).ok()?;
        } else {
            blocks.insert(reference & !SINGLE);
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn a_shard_gives_back_the_blocks_of_the_hashes_asked_for() {
        let pairs = prop::collection::btree_set((0..30u64, 0..2000u32), 0..60);
        seeded(256, (pairs, prop::collection::btree_set(0..40u64, 0..40)), |(pairs, wanted)| {
            let expected: RoaringBitmap =
                pairs.iter().filter(|(hash, _)| wanted.contains(hash)).map(|p| p.1).collect();
            let mut found = RoaringBitmap::new();
            let set = wanted.iter().copied().collect();
            look_up(&encode(&Vec::from_iter(pairs)), &Vec::from_iter(wanted), &set, &mut found)
                .unwrap();
            assert_eq!(found, expected);
        });
    }

    #[test]
    fn the_bytes_are_pinned() {
        let expected = "02000000 0100000000000000 0200000000000000 05000080 00000000 \
                        3a300000 01000000 00000100 10000000 06000800";
        assert_eq!(const_hex::encode(encode(&[(1, 5), (2, 6), (2, 8)])), expected.replace(' ', ""));
        assert_eq!([0, 512, 513, 5000].map(bits_for), [0, 0, 1, 4]);
        assert_eq!([0, 1, 4].map(|bits| shard_of(0xf << 60, bits)), [0, 1, 15]);
    }
}
