//! Moves the head and finality back to an earlier block. This is how a chain recovers from a reorg
//! below its final block.

use std::sync::Arc;

use super::{MaintainError, archiving, retention::for_side_blocks};
use crate::{
    block::BlockRef,
    chain::{Chain, ChainWriter},
    ranges::span,
    store::{Direction, kv::Hole},
};

/// What a rewind does to a chain.
pub struct Plan {
    /// The block that becomes the head.
    pub head: BlockRef,
    pub old_head: BlockRef,
    /// The old final block, if it is above the new head and so stops being final.
    pub old_final: Option<BlockRef>,
    /// The lowest hole above the new head. The blocks beyond it cannot be orphans, and are erased.
    pub hole: Option<Hole>,
}

/// Returns what [`rewind`] would do, or why it would be refused. It changes nothing.
pub fn plan(chain: &Chain, number: u64) -> Result<Plan, MaintainError> {
    let meta = chain.state().meta.clone();
    let (Some(first), Some(old_head)) = (meta.first(), meta.head()) else {
        return Err(MaintainError::Refused(format!("chain {} has no blocks", chain.name())));
    };
    let found = chain.snapshot()?.blocks(0..number.saturating_add(1), Direction::Down, 1)?.pop();
    let Some(head) = found.map(|block| block.header.id).filter(|_| number <= old_head.number())
    else {
        let first = first.number();
        let last = old_head.number();
        return Err(MaintainError::Refused(format!("--to must be within {first}..{last}")));
    };

    if let Some(hole) = meta.coverage.holes.iter().find(|hole| hole.numbers().contains(&number)) {
        return Err(MaintainError::Refused(format!(
            "--to is within the hole {}",
            span(&hole.numbers())
        )));
    }
    archiving::check_rewind(chain, head.number)?;
    Ok(Plan {
        old_head: old_head.id.clone(),
        old_final: meta.finalized().filter(|block| block.number > head.number).cloned(),
        hole: meta.coverage.holes.iter().find(|hole| hole.below.number >= head.number).cloned(),
        head,
    })
}

/// Makes the highest canonical block at or below a number the head. The blocks above it become
/// orphans, so cursors on them still resolve. It returns the plan that it followed, and whether any
/// blocks were withdrawn from the archive.
pub fn rewind(chain: &Arc<Chain>, number: u64) -> Result<(Plan, bool), MaintainError> {
    let writer = ChainWriter::open(chain.clone(), None)?.shared();
    let plan = plan(chain, number)?;
    let has_unpublished = archiving::truncate(chain, plan.head.number)?;
    if let Some(hole) = &plan.hole {
        let numbers = hole.below.number + 1..u64::MAX;
        for_side_blocks(chain, numbers, |_| true, |page| Ok(writer.lock().forget(page)?))?;
    }
    while !writer.lock().rewind(&plan.head)? {}
    Ok((plan, has_unpublished))
}
