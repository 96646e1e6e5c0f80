//! `blocklog compact`

use std::{
    io::{self, Write},
    sync::Arc,
};

use bytesize::ByteSize;

use super::{
    args::RetentionArgs,
    client::block_on,
    config::ListedChain,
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

pub fn run(args: Args, listed: &[ListedChain]) -> anyhow::Result<()> {
    let path = &args.store.folder.data_dir;
    let before = folder_bytes(path);
    let offline = args.store.open(!args.dry_run)?;
    let table_of =
        |chain: &Chain| listed.iter().find(|it| it.chain.name().as_str() == chain.name());
    // Dropping blocks cannot be undone, so the flags never apply to more than one chain.
    let is_listed = |chain: &&Arc<Chain>| table_of(chain).is_some() && offline.is_whole_store();
    // With no --chain, the table of the chain named `default` is part of the flags.
    let ruled = match offline.chains.named(ChainName::DEFAULT).filter(is_listed) {
        _ if !args.retention.rules().is_set() => None,
        Some(default) => Some(default),
        None => Some(offline.one_to_change()?),
    };
    let mut lines = Vec::new();
    for chain in offline.chosen() {
        let retention = match table_of(chain) {
            _ if ruled.is_some_and(|ruled| ruled.key == chain.key) => args.retention.rules(),
            Some(listed) => listed.retention.rules(),
            None => Retention::default(),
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

/// Returns how many streams had expired.
fn tidy_streams(offline: &Offline, args: &Args) -> anyhow::Result<usize> {
    // The limits are on requests, and there are none.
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
