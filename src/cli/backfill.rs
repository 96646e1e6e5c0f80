//! `blocklog backfill`

use std::{
    io::{self, Write},
    ops::RangeInclusive,
    path::PathBuf,
    sync::Arc,
    time::Instant,
};

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};

use super::{
    args::{ChainArgs, FolderArgs, IngestArgs},
    values,
};
use crate::{
    chain::{ChainWriter, Chains},
    evm,
    ingest::{backfill, fire::FireOptions},
    store::Store,
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files of FIRE lines, plain, zstd or gzip, in order. `-` is standard input
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,

    /// Take only these blocks, both ends included
    #[arg(long, value_name = "FIRST..LAST", value_parser = values::range)]
    range: Option<RangeInclusive<u64>>,

    /// Declare the input's blocks final
    #[arg(long = "final")]
    finalize: bool,

    #[command(flatten)]
    folder: FolderArgs,
    #[command(flatten)]
    ingest: IngestArgs,
    #[command(flatten)]
    chain: ChainArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::start_logging(args.ingest.log_level);
    let started = Instant::now();
    let total = backfill::total_bytes(&args.inputs)?;
    let store = Arc::new(Store::open(&args.folder.data_dir)?);
    let chain = Chains::load(store.clone())?.ensure(&args.chain.settings())?;
    let writer = ChainWriter::open(chain.clone(), args.chain.finality_depth)?;
    let options = backfill::Options {
        inputs: args.inputs,
        range: args.range.unwrap_or(0..=u64::MAX),
        finalize: args.finalize,
        fire: FireOptions {
            partials: args.chain.partials,
            max_line_bytes: args.ingest.max_line_bytes,
            spill_folder: store.path().to_owned(),
        },
    };

    let bar = progress_bar(total)?;
    let (outcome, indexed) =
        evm::index::alongside(&chain, || backfill::run(writer, options, |bytes| bar.inc(bytes)));
    bar.finish_and_clear();
    store.close();

    let summary = outcome?;
    indexed?;
    let (size, seconds) = (ByteSize(summary.payload_bytes), started.elapsed().as_secs_f64());
    let mut report = format!("Stored {} blocks ({size}) in {seconds:.1} s", summary.stored);
    if summary.repeats > 0 {
        report += &format!("; {} more were already stored", summary.repeats);
    }
    let tip = &chain.state().tip;
    if let Some((first, head)) = tip.first().zip(tip.head()) {
        report += &format!(". Chain {} holds {}..{}", chain.name(), first.number(), head.number());
    }
    if tip.extent.waiting > 0 {
        report += &format!(", and {} blocks wait for a parent", tip.extent.waiting);
    }
    Ok(writeln!(io::stdout(), "{report}.")?)
}

/// It draws itself only on a terminal.
fn progress_bar(total: Option<u64>) -> anyhow::Result<ProgressBar> {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read, {bytes_per_sec}"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?))
}
