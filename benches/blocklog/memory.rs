//! Peak memory under input that would grow a careless node without bound.

use std::{
    fs::File,
    io::{BufWriter, Write},
};

use anyhow::ensure;

use crate::{
    measure::{self, Run, Size},
    report::{Row, Target},
};

const BLOCKS: u64 = 300_000;

/// One round, since memory hardly varies.
pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    let row = |name, baseline: Option<&Run>, run: Run| {
        Row::new(
            name,
            "MiB",
            Target::None,
            [(baseline.map(|it| it.peak_mib), run.peak_mib)],
            run.peak_mib,
        )
    };
    let following = (size == Size::Own).then(|| headers(BLOCKS, true)).transpose()?;
    let stuck = headers(size.times(BLOCKS), false)?;
    let mut rows =
        vec![row("300,000 blocks, finality stuck against following", following.as_ref(), stuck)];
    if size == Size::Own {
        rows.push(row("A line of over 1 GiB, refused", following.as_ref(), long_line()?));
    }
    Ok(rows)
}

fn headers(count: u64, finality_moves: bool) -> anyhow::Result<Run> {
    let store = measure::scratch()?;
    let path = store.path().join("input");
    let mut input = BufWriter::new(File::create(&path)?);
    writeln!(input, "FIRE INIT 3.0 bench.Block")?;
    for number in 1..=count {
        let parent = number - 1;
        let lib = if finality_moves { number.saturating_sub(64) } else { 0 };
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
