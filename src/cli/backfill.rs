//! `blocklog backfill`

use std::{
    ffi::OsString,
    io::{self, Write},
    ops::RangeInclusive,
    sync::Arc,
    time::Instant,
};

use anyhow::ensure;
use bytesize::ByteSize;

use super::{
    args::{ChainArgs, FolderArgs, IngestArgs},
    remote_args::{RemoteArgs, upstreams},
    source_args::backfill_options,
    values,
};
use crate::{
    chain::{ChainState, ChainWriter, Chains},
    index,
    ingest::{
        backfill::{Input, Job},
        fire::FireOptions,
    },
    kinds,
    progress::Progress,
    ranges::span,
    store::Store,
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files or folders of FIRE lines, dbin or era, or URLs of JSON-RPC, Firehose or an era mirror. `-` is standard input
    #[arg(value_name = "INPUT")]
    inputs: Vec<OsString>,

    /// A JSON-RPC node to load from if no INPUT is given. Repeat it to share the work among several
    #[arg(long, value_name = "URL")]
    rpc: Vec<String>,

    /// Take only these blocks, both ends included
    #[arg(long, value_name = "FIRST..LAST", value_parser = values::range)]
    range: Option<RangeInclusive<u64>>,

    /// Declare the input's blocks final
    #[arg(long = "final")]
    finalize: bool,

    /// Also replace the stored blocks that fail their proofs
    #[arg(long)]
    refetch: bool,

    #[command(flatten)]
    folder: FolderArgs,
    #[command(flatten)]
    ingest: IngestArgs,
    #[command(flatten)]
    chain: ChainArgs,
    #[command(flatten)]
    remote: RemoteArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::start_logging(args.ingest.log_level);
    let started = Instant::now();
    let mut options = backfill_options(&args.inputs, &args.range, args.finalize)?;
    let listed = upstreams("--rpc", &args.rpc)?;
    if options.inputs.is_empty() {
        options.inputs = listed.iter().cloned().map(Input::Endpoint).collect();
    }
    ensure!(!options.inputs.is_empty(), "name an INPUT to load from: a file, a folder or a URL");
    let remote = args.remote.options(listed, &options.inputs, args.chain.finality_depth)?;
    let upstreams = remote.upstreams.clone();
    let notice = args.folder.new_store_notice();
    let store = Arc::new(Store::open_within(&args.folder.data_dir, args.ingest.resources())?);
    let mut chains = Chains::load(store.clone(), kinds::ALL)?;
    let is_new = chains.named(args.chain.name().as_str()).is_none();
    let chain = chains.ensure(&args.chain.settings())?;
    let job = Job {
        writer: ChainWriter::open(chain.clone(), args.chain.finality_depth)?.shared(),
        options,
        fire: FireOptions {
            partials: args.chain.partials,
            max_line_bytes: args.ingest.max_line_bytes,
            spill_folder: store.path().to_owned(),
        },
        remote,
        has_source: false,
        refetch: Arc::default(),
    };
    let (outcome, indexed) = match args.refetch {
        // An index must not be built from rows that are about to be replaced, so it is built last.
        true => (super::refetch::run(job, &chain), Ok(())),
        false => index::alongside(&chain, || Ok(job.run(&Progress::new("backfill", true))?)),
    };
    if is_new && outcome.is_err() && chain.state().meta.head().is_none() {
        // The backfill's own error is the one to report.
        let _ = store.remove_chain(chain.key);
    }
    store.close();

    let summary = outcome?;
    indexed?;
    let size = ByteSize(summary.payload_bytes);
    let seconds = started.elapsed().as_secs_f64();
    let mut report = format!("Stored {} blocks ({size}) in {seconds:.1} s", summary.stored);
    if summary.repeats > 0 {
        report += &format!("; {} more were already stored", summary.repeats);
    }
    report += &holdings(&chain.state());
    if summary.unproven > 0 {
        report += &format!("\n{} of the new blocks could not be proven.", summary.unproven);
    }
    for upstream in upstreams.report().iter().filter(|it| !it.calls.is_empty()) {
        report += &format!("\nCalls to {}: {}", upstream.url, super::status::calls(upstream));
    }
    report.extend(notice.map(|notice| format!("\n{notice}")));
    Ok(writeln!(io::stdout(), "{report}")?)
}

fn holdings(state: &ChainState) -> String {
    let meta = &state.meta;
    let mut text = String::new();
    if let Some((first, head)) = meta.first().zip(meta.head()) {
        text +=
            &format!(". Chain {} holds {}..{}", state.record.name, first.number(), head.number());
    }
    if meta.extent.waiting > 0 {
        text += &format!(", and {} blocks wait for a parent", meta.extent.waiting);
    }
    text += ".";
    for hole in &meta.extent.holes {
        text += &format!("\nBlocks {} are missing. {}", span(hole), state.remedy(hole));
    }
    text
}
