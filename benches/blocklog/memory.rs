//! Peak memory under input that would grow a careless node without bound.

use std::{
    fs::File,
    io::{BufWriter, Write},
};

use anyhow::ensure;

use crate::measure::{self, Run};

const BLOCKS: u64 = 300_000;

pub fn run() -> anyhow::Result<()> {
    let baseline = headers(10 * BLOCKS, true)?;
    println!(
        "{} empty blocks, finality following: {}",
        10 * BLOCKS,
        describe(&baseline, &baseline)
    );
    for count in [BLOCKS, 10 * BLOCKS] {
        let run = headers(count, false)?;
        println!("{count} empty blocks, finality stuck at 0: {}", describe(&run, &baseline));
    }
    println!("a line of over 1 GiB, refused: {}", describe(&long_line()?, &baseline));
    Ok(())
}

fn describe(run: &Run, baseline: &Run) -> String {
    let ratio = run.peak_mib / baseline.peak_mib;
    format!("{:.1} s, peak {:.0} MiB, {ratio:.2} of the first", run.seconds, run.peak_mib)
}

fn headers(count: u64, finality_moves: bool) -> anyhow::Result<Run> {
    let store = measure::scratch()?;
    let path = store.path().join("input");
    let mut input = BufWriter::new(File::create(&path)?);
    writeln!(input, "FIRE INIT 3.0 bench.Block")?;
    for number in 1..=count {
        let (parent, lib) =
            (number - 1, if finality_moves { number.saturating_sub(64) } else { 0 });
        writeln!(input, "FIRE BLOCK {number} {number:064x} {parent} {parent:064x} {lib} 0 ")?;
    }
    input.flush()?;
    let run = measure::process(&measure::backfill(&store, &path))?;
    ensure!(measure::stored_head(&store)? == count, "the backfill did not store every block");
    Ok(run)
}

fn long_line() -> anyhow::Result<Run> {
    let store = measure::scratch()?;
    let path = store.path().join("input");
    let mut input = File::create(&path)?;
    write!(input, "FIRE INIT 3.0 bench.Block\nFIRE BLOCK 1 b 0 a 0 0 ")?;
    let mebibyte = "QUJD".repeat(1 << 18);
    (0..1024).try_for_each(|_| input.write_all(mebibyte.as_bytes()))?;
    writeln!(input)?;
    let run = measure::attempt(&measure::backfill(&store, &path))?;
    ensure!(run.stderr.contains("longer than the limit"), "it was not refused: {}", run.stderr);
    Ok(run)
}
