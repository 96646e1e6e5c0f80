//! `blocklog export`

use std::{
    io::{self, BufWriter, Write},
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use anyhow::ensure;
use clap::ValueEnum;

use super::{offline::OfflineArgs, values};
use crate::{
    maintain::export::{Export, write_whole},
    progress::Progress,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    /// A folder of bundles, with one-block files for the blocks that are not final
    Dbin,
    /// One file of FIRE 3.0 lines, compressed if its name ends in .zst
    Fire,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder or file to write. `-` is standard output
    output: PathBuf,

    /// [default: fire for `-` and for a name with .fire in it, otherwise dbin]
    #[arg(long)]
    format: Option<Format>,

    /// Write only these blocks, both ends included
    #[arg(long, value_name = "FIRST..LAST", value_parser = values::range)]
    range: Option<RangeInclusive<u64>>,

    #[command(flatten)]
    store: OfflineArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let (output, is_stdout) = (&args.output, args.output == Path::new("-"));
    let name = output.file_name().unwrap_or_default().to_string_lossy();
    let implied = if is_stdout || name.contains(".fire") { Format::Fire } else { Format::Dbin };
    let format = args.format.unwrap_or(implied);
    ensure!(format == Format::Fire || !is_stdout, "bundles are written to a folder, not to `-`");

    let (offline, progress) = (args.store.open(false)?, Progress::new("export", true));
    let range = args.range.clone().unwrap_or(0..=u64::MAX);
    let export = Export::new(offline.one()?, &range, &progress)?;
    match format {
        Format::Dbin => export.dbin(output)?,
        Format::Fire if is_stdout => {
            let mut out = BufWriter::new(io::stdout().lock());
            export.fire(&mut out)?;
            return Ok(out.flush()?);
        }
        Format::Fire => {
            write_whole(output, name.ends_with(".zst"), |mut out| export.fire(&mut out))?
        }
    }
    let (first, last) = (export.numbers.start, export.numbers.end - 1);
    drop(progress);
    Ok(writeln!(io::stdout(), "Wrote blocks {first}..{last} to {}.", output.display())?)
}
