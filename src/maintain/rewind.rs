//! Takes the head and finality back, which is the way out of a reorg below finality.

use std::sync::Arc;

use super::{MaintainError, archiving, retention::for_forks};
use crate::{
    block::BlockRef,
    chain::{Chain, ChainWriter},
    ranges::span,
    store::Direction,
};

pub struct Rewound {
    pub head: BlockRef,
    pub old_head: BlockRef,
    /// The old final block, if it was taken back.
    pub old_final: Option<BlockRef>,
    /// Blocks from this number on lay beyond a hole, and are gone.
    pub erased_from: Option<u64>,
    /// Whether blocks were taken out of the archive.
    pub has_unpublished: bool,
}

/// Makes the highest canonical block at or below a number the head. The blocks above it become
/// orphans, so cursors on them still resolve.
pub fn rewind(chain: &Arc<Chain>, number: u64) -> Result<Rewound, MaintainError> {
    let writer = ChainWriter::open(chain.clone(), None)?.shared();
    let tip = chain.state().tip.clone();
    let (Some(first), Some(old_head)) = (tip.first(), tip.head()) else {
        return Err(MaintainError::Refused(format!("chain {} has no blocks", chain.name())));
    };
    let found = chain.view()?.blocks(0..number.saturating_add(1), Direction::Down, 1)?.pop();
    let Some(head) = found.map(|block| block.header.id).filter(|_| number <= old_head.number())
    else {
        let (first, last) = (first.number(), old_head.number());
        return Err(MaintainError::Refused(format!("--to must be within {first}..{last}")));
    };

    if let Some(hole) = tip.breaks.holes.iter().find(|hole| hole.numbers().contains(&number)) {
        return Err(MaintainError::Refused(format!(
            "--to is within the hole {}",
            span(&hole.numbers())
        )));
    }
    let has_unpublished = archiving::truncate(chain, head.number)?;
    let beyond = tip.breaks.holes.iter().find(|hole| hole.below.number >= head.number);
    if let Some(hole) = beyond {
        let numbers = hole.below.number + 1..u64::MAX;
        for_forks(chain, numbers, |_| true, |page| Ok(writer.lock().forget(page)?))?;
    }
    while !writer.lock().rewind(&head)? {}
    let old_final = tip.finalized().filter(|block| block.number > head.number).cloned();
    Ok(Rewound {
        head,
        old_head: old_head.id.clone(),
        old_final,
        erased_from: beyond.map(|hole| hole.missing.number + 1),
        has_unpublished,
    })
}
