//! `blocklog backfill` of real blocks, against `zstd -3 -T2` on their payloads alone.
//!
//! blocklog starts with no store, parses and decodes the lines, and syncs what it writes. zstd
//! reads bare payloads and writes nothing. Both read from the page cache.

use std::{fs::File, process::Command};

use anyhow::ensure;

use crate::{
    chains::{FIRST, Mainnet},
    measure::{self, Size},
    report::{Row, Target},
};

/// Enough for a whole segment, so that building its index is part of the time.
const PASSES: u64 = 47;

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    let mainnet = Mainnet::load()?;
    let scratch = measure::scratch()?;
    let lines = scratch.path().join("blocks.fire");
    let bare = scratch.path().join("payloads");
    let blocks = mainnet.blocks(size.times(PASSES));
    mainnet.write_lines(0..blocks, &mut File::create(&lines)?)?;
    if size == Size::Own {
        mainnet.write_payloads(blocks, &mut File::create(&bare)?)?;
    }

    let megabytes = mainnet.megabytes(blocks);
    let mut peak = 0f64;
    let zstd = || {
        Ok(megabytes
            / measure::process(Command::new("zstd").args(["-3", "-T2", "-qc"]).arg(&bare))?.seconds)
    };
    let own = || {
        let store = measure::scratch()?;
        let run = measure::process(&measure::backfill(&store, &lines))?;
        ensure!(
            measure::stored_head(&store)? == FIRST + blocks - 1,
            "the backfill did not store every block"
        );
        peak = peak.max(run.peak_mib);
        Ok(megabytes / run.seconds)
    };
    let rounds = size.rounds(zstd, own)?;
    Ok(vec![Row::new("Backfill, with rows and index", "MB/s", Target::AtLeast(0.5), rounds, peak)])
}
