//! Works out which blocks a backfill can leave out, because they are stored already.

use std::ops::Range;

use crate::{
    block::{BlockRef, Header},
    chain::{Chain, Holding},
    ranges::{Ranges, overlap},
    store::{Direction, StoreError},
};

const HEADERS_AT_ONCE: usize = 1024;

/// Returns which of `numbers` must be fetched. Runs of blocks that are stored and intact are left
/// out, whether they are final or were left waiting by an interrupted backfill. The highest block
/// of each run is fetched again, which proves that the run is on the endpoint's chain.
pub fn needed(chain: &Chain, numbers: Range<u64>) -> Result<Ranges, StoreError> {
    let mut held = Ranges::default();
    let mut last = None::<BlockRef>;
    let mut note = |header: &Header| {
        let follows = last.as_ref().is_some_and(|last| *last == header.parent);
        last = (chain.holding(&header.id)? == Holding::Intact).then(|| header.id.clone());
        // A block proves its parent, which therefore need not be fetched.
        if follows && last.is_some() {
            held.insert(header.parent.number..header.number());
        }
        Ok::<_, StoreError>(())
    };
    for final_range in chain.state().meta.final_ranges() {
        let mut rest = overlap(&final_range, &numbers);
        while !rest.is_empty() {
            let page = chain.snapshot()?.blocks(rest.clone(), Direction::Up, HEADERS_AT_ONCE)?;
            rest.start = page.last().map_or(rest.end, |last| last.header.number() + 1);
            page.iter().try_for_each(|block| note(&block.header))?;
        }
    }
    for side_block in chain.snapshot()?.side_blocks(numbers.clone()) {
        let side_block = side_block?;
        if !side_block.is_linked() {
            note(&side_block.block.header)?;
        }
    }
    Ok(Ranges::from_iter([numbers]).without(&held))
}
