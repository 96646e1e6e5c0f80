//! Cuts finalized blocks into chunks by a rule that depends on the chain's content alone.
//!
//! A chunk is a range of 1, 2, 4, 8, … numbers that starts at a multiple of its length. A block
//! belongs to the largest such range whose weight, or estimated size, is within the limit. A block
//! that is over the limit is a chunk by itself. The choice depends only on the blocks within one
//! limit's weight on either side, so nodes that start at different blocks still agree.

use std::{convert::Infallible, ops::Range};

/// The limit on a chunk's weight. It places chunk boundaries, so it must never change.
pub const CHUNK_BYTES: u64 = 4 << 20;

/// Returns the aligned range of 2^`bits` numbers that holds a number.
pub fn aligned(number: u64, bits: u32) -> Range<u64> {
    (number >> bits << bits)..(((number >> bits) + 1) << bits)
}

/// Returns the chunk of a block, which is at most 2^`max_bits` numbers long.
///
/// The chunk grows by doubling. `fits` is given each new half, which lies just before or just after
/// the chunk, and says whether the chunk is still light enough with that half added.
pub fn chunk_of<E>(
    number: u64,
    max_bits: u32,
    mut fits: impl FnMut(Range<u64>) -> Result<bool, E>,
) -> Result<Range<u64>, E> {
    let mut chunk = aligned(number, 0);
    for wider in (1..=max_bits).map(|bits| aligned(number, bits)) {
        let half = if wider.start == chunk.start {
            chunk.end..wider.end
        } else {
            wider.start..chunk.start
        };
        if !fits(half)? {
            break;
        }
        chunk = wider;
    }
    Ok(chunk)
}

/// Returns the chunk of the first block in `after`, from known weights. Both lists hold (number,
/// weight) pairs in order of distance from that block. Each must go on until it weighs more than
/// `limit` or the chain ends.
pub fn chunk_of_weighed(mut before: &[(u64, u64)], after: &[(u64, u64)], limit: u64) -> Range<u64> {
    let (number, mut total) = after.first().copied().unwrap_or_default();
    let mut after = after.get(1..).unwrap_or_default();
    let Ok(chunk) = chunk_of(number, u64::BITS - 2, |half| {
        let mut add = |side: &[(u64, u64)]| {
            let count = side.partition_point(|(number, _)| half.contains(number));
            total += side[..count].iter().map(|(_, weight)| weight).sum::<u64>();
            count
        };
        after = &after[add(after)..];
        before = &before[add(before)..];
        Ok::<_, Infallible>(total <= limit)
    });
    chunk
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const LIMIT: u64 = 100;

    fn until_heavy<'a>(blocks: impl Iterator<Item = &'a (u64, u64)>) -> Vec<(u64, u64)> {
        let mut total = 0;
        let fits = |(_, weight): &&(u64, u64)| {
            total += weight;
            total - weight <= LIMIT
        };
        blocks.take_while(fits).copied().collect()
    }

    #[test]
    fn chunks_are_bounded_and_the_same_from_every_block_in_them() {
        let block = (
            prop_oneof![4 => Just(1u64), 1 => 2..40u64],
            prop_oneof![9 => 1..30u64, 1 => 90..200u64],
        );
        seeded(200, prop::collection::vec(block, 1..120), |steps| {
            let mut number = 0;
            let mut rise = |(step, weight)| {
                number += step;
                (number, weight)
            };
            let blocks: Vec<_> = steps.into_iter().map(&mut rise).collect();
            let chunk = |index: usize| {
                let (before, after) = blocks.split_at(index);
                chunk_of_weighed(
                    &until_heavy(before.iter().rev()),
                    &until_heavy(after.iter()),
                    LIMIT,
                )
            };
            for index in 0..blocks.len() {
                let range = chunk(index);
                let members: Vec<_> =
                    (0..blocks.len()).filter(|i| range.contains(&blocks[*i].0)).collect();
                assert!(members.contains(&index));
                assert!(
                    members.len() == 1
                        || members.iter().map(|i| blocks[*i].1).sum::<u64>() <= LIMIT
                );
                assert!(members.iter().all(|member| chunk(*member) == range));
            }
        });
    }

    #[test]
    fn even_blocks_fill_more_than_half_of_a_chunk() {
        let blocks: Vec<_> = (70..200).map(|number| (number, 3)).collect();
        let (before, after) = blocks.split_at(30);
        assert_eq!(
            chunk_of_weighed(&until_heavy(before.iter().rev()), &until_heavy(after.iter()), LIMIT),
            96..128
        );
    }
}
