//! Copies a primary's runs to the archive, so that a replica need not read history to index it.

use super::{load, narrow, run::read_shard, stored};
use crate::{
    archive::ChainArchive,
    chain::{Chain, ChainSnapshot},
    ranges::Ranges,
    store::{
        Direction, Read, StoreError,
        kv::{ForeignKey, Run, RunIndex, Runs},
    },
};

/// Uploads the runs that cover published blocks, and lists them, unless that has been done. Returns
/// whether it had not. It blocks the thread.
pub fn publish(chain: &Chain, archive: &ChainArchive) -> Result<bool, StoreError> {
    Ok(publish_one(chain, archive, RunIndex::Hashes)?
        | publish_one(chain, archive, RunIndex::Summary)?)
}

fn publish_one(chain: &Chain, archive: &ChainArchive, index: RunIndex) -> Result<bool, StoreError> {
    let snapshot = chain.snapshot()?;
    let published = &chain.archived().published;
    // Another node's objects may have other payloads for the same blocks, and so other values. Eviction
    // compares them.
    let foreign =
        snapshot.store().get(&ForeignKey(chain.key))?.filter(|_| index == RunIndex::Summary);
    let vouched =
        published.without(&foreign.unwrap_or_default().without(&chain.archived().evicted));
    let mut runs = Vec::new();
    for mut run in load(chain, index, snapshot.store())?.runs {
        narrow(&mut run, &snapshot)?;
        run.covered = run.covered.shared_with(&vouched).narrowed(run.step);
        let Some(top) = run.covered.iter().next_back() else { continue };
        // Only a final block is sure to stay canonical.
        if let Some(block) = snapshot.blocks(0..top.end, Direction::Down, 1)?.pop() {
            runs.push(Run { last: block.header.id, ..run });
        }
    }
    if runs.is_empty() {
        return Ok(false);
    }

    let listed = archive.runs(index, &Ranges::default())?;
    let name = |run: &Run| (run.span.start, run.checksum);
    let is_listed = |run: &Run| listed.runs.iter().any(|it| name(it) == name(run));
    for run in runs.iter().filter(|run| !is_listed(run)) {
        archive.upload_run(run, |shard| read_shard(chain, snapshot.store(), run, shard))?;
    }
    // This node may not have indexed all that is published, as when it was a replica before.
    let own = Runs { next_id: 0, runs };
    let others = published.without(&own.covered());
    let mut list = own;
    for run in &listed.runs {
        let covered = run.covered.shared_with(&others).narrowed(run.step);
        if !covered.is_empty() && snapshot.is_canonical(&run.last)? {
            list.runs.push(Run { covered, ..run.clone() });
        }
    }
    list.runs.sort_by_key(name);
    if list == *listed {
        return Ok(false);
    }
    archive.list_runs(index, list).map(|()| true)
}

/// Stops the archive's runs from vouching for these numbers. It blocks the thread.
pub fn withdraw(archive: &ChainArchive, numbers: &Ranges) -> Result<(), StoreError> {
    for index in RunIndex::ALL {
        let mut list = Runs::clone(&*archive.runs(index, &(0..u64::MAX).into())?);
        if !list.covered().shared_with(numbers).is_empty() {
            for run in &mut list.runs {
                run.covered = run.covered.without(numbers).narrowed(run.step);
            }
            list.runs.retain(|run| !run.covered.is_empty());
            archive.list_runs(index, list)?;
        }
    }
    Ok(())
}

/// Returns the archive's runs that cover some of these numbers, or none if they are of a history that a
/// rewind has left. It blocks the thread.
pub(super) fn listed(
    archive: &ChainArchive,
    index: RunIndex,
    snapshot: &ChainSnapshot,
    wanted: &Ranges,
) -> Result<Runs, StoreError> {
    // No list covers all numbers, so the second look is at a fresh one.
    for needed in [wanted, &(0..u64::MAX).into()] {
        let mut list = Runs::clone(&*archive.runs(index, needed)?);
        list.runs.retain(|run| !run.covered.shared_with(wanted).is_empty());
        // The runs are all of one history, so the highest block speaks for all.
        let is_current = match list.runs.iter().map(|run| &run.last).max() {
            None => true,
            Some(top) if stored(snapshot).contains(top.number) => snapshot.is_canonical(top)?,
            Some(top) => {
                let found = archive.blocks(top.number..top.number + 1, Direction::Up, 1);
                found.is_ok_and(|found| found.iter().any(|block| block.header.id == *top))
            }
        };
        if is_current {
            return Ok(list);
        }
    }
    Ok(Runs::default())
}
