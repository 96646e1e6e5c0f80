//! `blocklog backfill --refetch`

use std::{
    io::{self, Write},
    sync::Arc,
};

use anyhow::ensure;

use super::offline::{accepted_paths, cached_paths};
use crate::{
    chain::Chain,
    ingest::backfill::{Job, Summary},
    maintain::{refetch, verify::audit},
    progress::Progress,
    ranges::{Ranges, half_open},
};

/// Runs a backfill that also replaces the stored blocks in its range which fail their proofs.
pub fn run(mut job: Job, chain: &Chain) -> anyhow::Result<Summary> {
    let waivers = job.remote.waivers.clone();
    let wanted = Arc::new(refetch::prepare(chain, &half_open(&job.options.range), &waivers)?);
    job.refetch = wanted.clone();
    let outcome = job.run(&Progress::new("backfill", true));

    // Whatever has been replaced is reported, even if the backfill then failed.
    let replaced = refetch::replaced(chain)?;
    let mut out = io::stdout().lock();
    if replaced.is_empty() {
        writeln!(out, "No block was replaced, so no cached response became stale.")?;
    } else {
        writeln!(
            out,
            "Replaced {} blocks: {}.\nClients that have read them hold wrong data. Cached responses \
             that hold any of them are stale, and were sent as immutable. Purge these from every \
             cache:\n{}{}",
            replaced.count(),
            replaced.excerpt(),
            cached_paths(chain),
            accepted_paths(chain).trim_end(),
        )?;
    }
    if refetch::publish(chain, &replaced)? {
        writeln!(
            out,
            "Their segments were archived again. Start every replica again in an empty folder."
        )?;
    }
    refetch::finish(chain)?;
    let summary = outcome?;

    let mut left = Ranges::default();
    for numbers in wanted.numbers.without(&replaced).iter() {
        // A damaged block may have been restored as it was.
        let found =
            audit(chain, &numbers, &waivers, &Progress::new("proofs", false))?.unwrap_or_default();
        left.add(&found.failing());
        left.add(&found.damaged);
    }
    ensure!(
        left.is_empty(),
        "blocks {} still fail, because the input has nothing better for them. Try another source. A block \
 that is stored with its calls needs one that has them, or --allow-unproven traces",
        left.excerpt()
    );
    Ok(summary)
}
