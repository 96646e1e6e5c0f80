//! Decides, once the input has ended, what becomes of the blocks that are still waiting.

use super::{Job, Summary};
use crate::{
    block::BlockRef,
    chain::{Chain, Fit, WriteError},
    ingest::{IngestError, Origin},
    ranges::span,
};

/// How many waiting blocks are deleted in one batch.
const DISCARDED_AT_ONCE: usize = 1024;

/// Checks that the input's blocks fit the chain, and finalizes them where that was asked for. After
/// a fault in the input, waiting blocks are kept so that the next attempt can go on from them.
pub fn conclude(
    job: &Job,
    chain: &Chain,
    summary: &Summary,
    outcome: Result<(), IngestError>,
) -> Result<(), IngestError> {
    let Some((lowest, highest)) = summary.lowest.as_ref().zip(summary.highest.as_ref()) else {
        return outcome;
    };
    let mut finals = summary.final_tops.clone();
    finals.extend(job.options.finalize.then(|| highest.clone()));
    finals.sort();
    finals.dedup();
    let mut tops = [&finals[..], &[lowest.clone(), highest.clone()]].concat();
    tops.sort();
    tops.dedup();

    let outcome = outcome.and_then(|()| {
        tops.iter().rev().try_for_each(|top| match chain.snapshot()?.fit(top)? {
            Fit::Foreign(block) => Err(refused(WriteError::Foreign(block))),
            _ => Ok(()),
        })
    });
    if matches!(outcome, Err(IngestError::Chain(_, WriteError::Foreign(_)))) {
        tops.into_iter().try_for_each(|top| discard(job, chain, top, lowest.number))?;
    }
    outcome?;
    check_linked(chain, lowest, highest)?;

    for top in &finals {
        finalize(job, chain, top, summary.final_tops.contains(top))?;
    }
    check_whole(chain, summary, lowest, highest)?;
    // A source may yet bring the blocks that are missing below these.
    if job.options.finalize && !job.has_source && !chain.snapshot()?.is_canonical(highest)? {
        let state = chain.state();
        let why = state.describe_gap().unwrap_or_else(|| "they do not join the chain".to_owned());
        let cause = format!("the blocks are stored and wait, but --final was not applied: {why}");
        return Err(IngestError::Unfinished(Origin::default(), cause));
    }
    Ok(())
}

/// Fails if the branch that ends with the highest block breaks off within the input, at a block
/// that has the parent's number but another hash. No later backfill could repair that.
fn check_linked(chain: &Chain, lowest: &BlockRef, highest: &BlockRef) -> Result<(), IngestError> {
    let snapshot = chain.snapshot()?;
    let Fit::Apart(root) = snapshot.fit(highest)? else { return Ok(()) };
    let parent = snapshot.block(&root)?.map(|block| block.header.parent);
    let Some(parent) = parent.filter(|it| (lowest.number..root.number).contains(&it.number)) else {
        return Ok(());
    };
    let Some(other) = snapshot.side_blocks(parent.number..parent.number + 1).next().transpose()?
    else {
        return Ok(());
    };
    let cause = format!(
        "the input's blocks do not link: block {root} names {parent} as its parent, but the block \
         of that number is {}. They are stored and wait",
        other.block.header.id
    );
    Err(IngestError::Unfinished(Origin::default(), cause))
}

fn refused(error: WriteError) -> IngestError {
    IngestError::Chain(Origin::default(), error)
}

/// Deletes the waiting blocks from `top` down to the number `lower_bound`.
fn discard(
    job: &Job,
    chain: &Chain,
    mut top: BlockRef,
    lower_bound: u64,
) -> Result<(), IngestError> {
    loop {
        let snapshot = chain.snapshot()?;
        let mut blocks = Vec::new();
        while blocks.len() < DISCARDED_AT_ONCE
            && blocks.last() != Some(&top)
            && let Some(side_block) =
                snapshot.side_block(&top)?.filter(|f| !f.is_linked() && top.number >= lower_bound)
        {
            blocks.push(std::mem::replace(&mut top, side_block.block.header.parent));
        }
        if blocks.is_empty() {
            return Ok(());
        }
        job.writer.lock().forget(&blocks).map_err(refused)?;
    }
}

/// Makes `top` final. A block on a linked side branch is finalized only if the input itself marked
/// it as final: `--final` alone is no reason for a reorg, because the highest block of a log may be
/// on a fork that lost.
fn finalize(
    job: &Job,
    chain: &Chain,
    top: &BlockRef,
    is_marked_final: bool,
) -> Result<(), IngestError> {
    let (fit, is_canonical) = {
        let snapshot = chain.snapshot()?;
        (snapshot.fit(top)?, snapshot.is_canonical(top)?)
    };
    let mut writer = job.writer.lock();
    match fit {
        Fit::Apart(root) => {
            writer.insert_range(&root, top, !job.has_source).map_err(refused)?;
        }
        _ if is_canonical || is_marked_final => drop(writer.finalize(top).map_err(refused)?),
        _ => {
            let cause = format!("block {top} is not canonical, so --final was not applied");
            return Err(IngestError::Unfinished(Origin::default(), cause));
        }
    }
    let mut is_done = writer.commit_some()?;
    drop(writer);
    while !is_done {
        is_done = job.writer.lock().commit_some()?;
    }
    Ok(())
}

/// Fails if the chain has a hole within the input's range. A hole outside that range is left for
/// another backfill to fill.
fn check_whole(
    chain: &Chain,
    summary: &Summary,
    lowest: &BlockRef,
    highest: &BlockRef,
) -> Result<(), IngestError> {
    let state = chain.state();
    let mut holes = state.meta.extent.holes.iter();
    let Some(hole) =
        holes.find(|hole| lowest.number < *hole.start() && *hole.end() < highest.number)
    else {
        return Ok(());
    };
    let is_at_head = state.meta.head().is_some_and(|head| head.number() + 1 == *hole.start());
    Err(match state.describe_gap().filter(|_| is_at_head) {
        Some(gap) => IngestError::Unfinished(summary.gap_origin(&state.meta), gap),
        None => IngestError::Unfinished(
            Origin::default(),
            format!(
                "the input lacks blocks {}, so its lower part does not join the rest. {}",
                span(hole),
                state.remedy(hole)
            ),
        ),
    })
}
