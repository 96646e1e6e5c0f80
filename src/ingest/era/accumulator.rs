//! The accumulator of an epoch, which is the SSZ root of its blocks' hashes and total difficulties.

use alloy_primitives::U256;
use aws_lc_rs::digest::{SHA256, digest};

use super::name::BLOCKS_PER_EPOCH;

type Chunk = [u8; 32];

fn hash(left: Chunk, right: Chunk) -> Chunk {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, [left, right].as_flattened()).as_ref());
    hash
}

pub fn root(blocks: &[(Chunk, U256)]) -> Chunk {
    let mut layer: Vec<_> =
        blocks.iter().map(|(id, total)| hash(*id, total.to_le_bytes())).collect();
    // The list is padded to a whole epoch with zeros, whose subtrees all have the same root.
    let mut padding = [0; 32];
    for _ in 0..BLOCKS_PER_EPOCH.ilog2() {
        layer =
            layer.chunks(2).map(|pair| hash(pair[0], *pair.get(1).unwrap_or(&padding))).collect();
        padding = hash(padding, padding);
    }
    hash(*layer.first().unwrap_or(&padding), U256::from(blocks.len()).to_le_bytes())
}
