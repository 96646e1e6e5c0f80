//! `blocklog backfill` of real blocks, against `zstd -3 -T2` on their payloads alone.
//!
//! blocklog starts with no store, parses and decodes the lines, and syncs what it writes. zstd
//! reads bare payloads and writes nothing. Both read from the page cache.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::Path,
    process::Command,
};

use anyhow::{Context, ensure};

use crate::{
    data,
    measure::{self, Rounds, verdict},
};

/// The real blocks hold 30 MB of payloads.
const PASSES: usize = 10;
const ROUNDS: usize = 5;
const FIRST: u64 = 20_000_000;

struct Outcome {
    seconds: f64,
    ratio: f64,
    peak_mib: f64,
}

pub fn run() -> anyhow::Result<()> {
    let file = data::real(data::ETHEREUM).context("this workload needs the real blocks")?;
    let payloads: Vec<_> = data::blocks(&file).into_iter().map(|(_, payload)| payload).collect();
    let small = compare(&payloads, PASSES)?;
    let large = compare(&payloads, 10 * PASSES)?;

    let (growth, peak) = (large.seconds / small.seconds, small.peak_mib.max(large.peak_mib));
    verdict("speed as a share of zstd's", small.ratio, "0.7 or more", small.ratio >= 0.7);
    verdict("time for ten times the input", growth, "11 times or less", growth <= 11.0);
    verdict("peak MiB at either size", peak, "under 512", peak < 512.0);
    Ok(())
}

fn compare(payloads: &[Vec<u8>], passes: usize) -> anyhow::Result<Outcome> {
    let scratch = measure::scratch()?;
    let (lines, bare) = (scratch.path().join("blocks.fire"), scratch.path().join("payloads"));
    let head = write_inputs(payloads, passes, &lines, &bare)?;

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let zstd =
            measure::process(Command::new("zstd").args(["-3", "-T2", "-q", "-c"]).arg(&bare))?;
        let store = measure::scratch()?;
        let ours = measure::process(&measure::backfill(&store, &lines))?;
        ensure!(measure::stored_head(&store)? == head, "the backfill did not store every block");
        rounds.push((zstd, ours));
    }

    let zstd: Rounds = rounds.iter().map(|(zstd, _)| zstd.seconds).collect();
    let ours: Rounds = rounds.iter().map(|(_, ours)| ours.seconds).collect();
    let ratio: Rounds = rounds.iter().map(|(zstd, ours)| zstd.seconds / ours.seconds).collect();
    let peak: Rounds = rounds.iter().map(|(_, ours)| ours.peak_mib).collect();
    println!(
        "{} blocks, {:.0} MB of payloads",
        head - FIRST + 1,
        bare.metadata()?.len() as f64 / 1e6
    );
    println!("  zstd {zstd} s, backfill {ours} s, ratio {ratio}, peak {peak:.0} MiB");
    Ok(Outcome { seconds: ours.median(), ratio: ratio.median(), peak_mib: peak.max() })
}

/// Repeats the payloads under new numbers and hashes. Returns the last number.
pub fn write_inputs(
    payloads: &[Vec<u8>],
    passes: usize,
    lines: &Path,
    bare: &Path,
) -> anyhow::Result<u64> {
    let (mut lines, mut bare) = (BufWriter::new(File::create(lines)?), File::create(bare)?);
    let encoded: Vec<_> =
        payloads.iter().map(|p| base64_simd::STANDARD.encode_to_string(p)).collect();
    let count = passes * payloads.len();
    writeln!(lines, "FIRE INIT 3.0 sf.ethereum.type.v2.Block")?;
    for (number, (payload, text)) in
        (FIRST..).zip(payloads.iter().zip(&encoded).cycle().take(count))
    {
        let (parent, lib, nanos) = (number - 1, number - 64, number * 12_000_000_000);
        writeln!(
            lines,
            "FIRE BLOCK {number} {number:064x} {parent} {parent:064x} {lib} {nanos} {text}"
        )?;
        bare.write_all(payload)?;
    }
    lines.flush()?;
    Ok(FIRST + count as u64 - 1)
}
