//! Copies a primary's runs to the archive, so that a replica need not read history to index it.

use super::{load, narrow, run::read_shard};
use crate::{
    archive::ChainArchive,
    chain::Chain,
    ranges::Ranges,
    store::{
        Direction, StoreError,
        kv::{HashRun, HashRuns},
    },
};

/// Uploads the runs that cover published blocks, and lists them, unless that has been done. Returns
/// whether it had not. It blocks the thread.
pub fn publish(chain: &Chain, archive: &ChainArchive) -> Result<bool, StoreError> {
    let snapshot = chain.snapshot()?;
    let published = &chain.archived().published;
    let mut runs = Vec::new();
    for mut run in load(chain, snapshot.store())?.runs {
        narrow(&mut run, &snapshot)?;
        run.covered = run.covered.shared_with(published);
        let Some(top) = run.covered.iter().next_back() else { continue };
        // Only a final block is sure to stay canonical.
        if let Some(block) = snapshot.blocks(0..top.end, Direction::Down, 1)?.pop() {
            runs.push(HashRun { last: block.header.id, ..run });
        }
    }
    if runs.is_empty() {
        return Ok(false);
    }

    let listed = archive.hash_runs(&Ranges::default())?;
    let is_listed = |run: &HashRun| listed.runs.iter().any(|it| it.checksum == run.checksum);
    for run in runs.iter().filter(|run| !is_listed(run)) {
        archive.upload_hash_run(run, |shard| read_shard(chain, snapshot.store(), run, shard))?;
    }
    // This node may not have indexed all that is published, as when it was a replica before.
    let own = HashRuns { next_id: 0, runs };
    let others = published.without(&own.covered());
    let mut list = own;
    for run in &listed.runs {
        let covered = run.covered.shared_with(&others);
        if !covered.is_empty() && snapshot.is_canonical(&run.last)? {
            list.runs.push(HashRun { covered, ..run.clone() });
        }
    }
    list.runs.sort_by_key(|run| (run.span.start, run.checksum));
    if list == *listed {
        return Ok(false);
    }
    archive.list_hash_runs(list).map(|()| true)
}
