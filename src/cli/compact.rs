//! `blocklog compact`

use std::io::{self, Write};

use bytesize::ByteSize;

use super::{
    Command,
    args::RetentionArgs,
    client::block_on,
    config::Config,
    offline::{Offline, OfflineArgs},
    stream_args::StreamRetentionArgs,
    values,
};
use crate::{
    chain::{Chain, ChainName},
    clock::Clock,
    maintain::{
        Retention,
        compact::{Options, Plan},
    },
    progress::Progress,
    store::folder_bytes,
    streams::{self, Streams},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// The zstd level, from 1 to 22
    #[arg(long, value_name = "N", default_value_t = 19, value_parser = values::number::<i32>(1..=22))]
    level: i32,

    /// Orphans this far below finality keep only their headers and logs
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = values::number(0..=u64::MAX))]
    keep_orphans: u64,

    #[command(flatten)]
    store: OfflineArgs,
    #[command(flatten)]
    retention: RetentionArgs,
    #[command(flatten)]
    streams: StreamRetentionArgs,
}

pub fn run(args: Args, config: &Config) -> anyhow::Result<()> {
    let path = &args.store.folder.data_dir;
    let before = folder_bytes(path);
    let offline = args.store.open(!args.dry_run)?;
    let ruled = ruled_chain(&args, config, &offline)?;
    let mut lines = Vec::new();
    for chain in offline.chosen() {
        let table = config.chains.iter().find(|it| it.chain.name().as_str() == chain.name());
        let retention = match (ruled, table) {
            (Some((ruled, rules)), _) if ruled.key == chain.key => rules,
            (_, Some(table)) => table.retention.rules(),
            (_, None) => Retention::default(),
        };
        let options = Options { retention, orphan_depth: args.keep_orphans };
        let plan = Plan::of(chain, &options)?;
        if !args.dry_run {
            plan.run(chain, args.level, &Progress::new("compact", true))?;
        }
        lines.push(describe(chain, &plan, &args)?);
    }
    if offline.is_whole_store() {
        let verb = if args.dry_run { "would drop" } else { "dropped" };
        lines.push(format!("streams: {verb} {} expired", tidy_streams(&offline, &args)?));
    }
    let size = |bytes| format!("{} ({bytes} bytes)", ByteSize(bytes));
    lines.push(format!("Before: {}", size(before)));
    if args.dry_run {
        lines.push("Nothing was changed.".to_owned());
    } else {
        offline.store.compact_all()?;
        drop(offline);
        lines.push(format!("After:  {}", size(folder_bytes(path))));
    }
    Ok(writeln!(io::stdout(), "{}", lines.join("\n"))?)
}

/// The chain that the retention flags are for, with the rules that `serve` would give it. Dropping
/// blocks cannot be undone, so they never apply to more than one chain.
fn ruled_chain<'a>(
    args: &Args,
    config: &Config,
    offline: &'a Offline,
) -> anyhow::Result<Option<(&'a Chain, Retention)>> {
    if !args.retention.rules().is_set() {
        return Ok(None);
    }
    if !offline.is_whole_store() {
        return Ok(Some((offline.one_to_change()?, args.retention.rules())));
    }
    let default = offline.chains.named(ChainName::DEFAULT).filter(|_| config.is_about_default);
    let chain = default.map_or_else(|| offline.one_to_change(), Ok)?;
    match config.flags_for(chain.name())?.command {
        Command::Compact(args) => Ok(Some((chain, args.retention.rules()))),
        _ => unreachable!("the command is the same"),
    }
}

fn describe(chain: &Chain, plan: &Plan, args: &Args) -> anyhow::Result<String> {
    let (recompress, drop) = match args.dry_run {
        true => ("would recompress", "drop"),
        false => ("recompressed", "dropped"),
    };
    let mut line = format!("chain {}: {recompress} {} blocks", chain.name(), plan.recompressed());
    if args.dry_run
        && let Some(share) = plan.estimate(chain, args.level)?
    {
        line += &format!(" to about {:.0}% of their size", share * 100.0);
    }
    line += &format!(", and {drop} the payloads of {} orphans", plan.orphans);
    if !plan.dropped.is_empty() {
        line += &format!(" and blocks {}..{}", plan.dropped.start, plan.dropped.end - 1);
    }
    Ok(line)
}

/// Applies expiry and retention to streams, except in a dry run. Returns how many had expired.
fn tidy_streams(offline: &Offline, args: &Args) -> anyhow::Result<usize> {
    // These limits apply only to requests, and no requests are served here.
    let options = streams::Options {
        max_path_bytes: 0,
        max_json_depth: 0,
        max_producers: 0,
        max_fork_depth: 0,
        keep_for: args.streams.stream_keep_for,
        keep_bytes: args.streams.stream_keep_bytes,
    };
    let streams = Streams::load(offline.store.clone(), options, Clock::system())?;
    let expired = streams.count_expired()?;
    if !args.dry_run {
        block_on(async { Ok(streams.tidy_once().await?) })?;
    }
    Ok(expired)
}
