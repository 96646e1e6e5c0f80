//! `blocklog compact`

use std::{
    io::{self, Write},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, bail};
use bytesize::ByteSize;

use super::{
    Command,
    args::{FormArgs, RetentionArgs},
    client::{Client, block_on},
    config::Config,
    offline::{Offline, OfflineArgs},
    online::{has_node, next_line},
    stream_args::StreamRetentionArgs,
    values,
};
use crate::{
    api::control::{COMPACT, Compaction},
    chain::{Chain, ChainName, ChainWriter},
    clock::Clock,
    index,
    maintain::{
        Retention,
        compact::{Options, Plan, Summary},
    },
    progress::{Progress, Unit},
    ranges::Ranges,
    store::folder_bytes,
    streams::{self, Streams},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Orphans this far below finality keep only their headers and logs
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = values::number(0..=u64::MAX))]
    keep_orphans: u64,

    #[command(flatten)]
    store: OfflineArgs,
    #[command(flatten)]
    form: FormArgs,
    #[command(flatten)]
    retention: RetentionArgs,
    #[command(flatten)]
    streams: StreamRetentionArgs,
}

pub fn run(args: Args, config: &Config) -> anyhow::Result<()> {
    let path = &args.store.folder.data_dir;
    let before = folder_bytes(path);
    let is_online = has_node(path);
    let offline =
        if is_online { args.store.open_to_read()? } else { args.store.open(!args.dry_run)? };
    let ruled = ruled_chain(&args, config, &offline)?;
    let mut lines = Vec::new();
    let mut for_node = Vec::new();
    for chain in offline.chosen() {
        let table = config.chains.iter().find(|it| it.chain.name().as_str() == chain.name());
        let retention = match (ruled, table) {
            (Some((ruled, rules)), _) if ruled.key == chain.key => rules,
            (_, Some(table)) => table.retention.rules(),
            (_, None) => Retention::default(),
        };
        let options =
            Options { retention, orphan_depth: args.keep_orphans, form: args.form.form() };
        let plan = Plan::of(chain, &options)?;
        if args.dry_run {
            lines.push(describe(chain.name(), &plan.summary, true, plan.estimate(chain)?));
        } else if is_online {
            for_node.push((chain.name().to_owned(), options));
        } else {
            compact(chain, &plan)?;
            lines.push(describe(chain.name(), &plan.summary, false, None));
        }
    }
    if offline.is_whole_store() && is_online {
        lines.push("streams: left to the node, which applies its own rules".to_owned());
    } else if offline.is_whole_store() {
        let verb = if args.dry_run { "would drop" } else { "dropped" };
        lines.push(format!("streams: {verb} {} expired", tidy_streams(&offline, &args)?));
    }
    if !args.dry_run && !is_online {
        offline.store.compact_all()?;
    }
    // A checkpoint would keep every old file on the disk.
    drop(offline);
    for job in for_node {
        lines.push(describe(&job.0, &block_on(ask_node(path, &job))?, false, None));
    }
    let size = |bytes| format!("{} ({bytes} bytes)", ByteSize(bytes));
    lines.push(format!("Before: {}", size(before)));
    lines.push(match args.dry_run {
        true => "Nothing was changed.".to_owned(),
        false => format!("After:  {}", size(folder_bytes(path))),
    });
    Ok(writeln!(io::stdout(), "{}", lines.join("\n"))?)
}

fn compact(chain: &Arc<Chain>, plan: &Plan) -> anyhow::Result<()> {
    plan.run(&ChainWriter::open(chain.clone(), None)?.shared(), &Progress::new("compact", true))?;
    index::index_all(chain)?;
    // This drops the entries of the blocks that are gone, and adds none.
    Ok(index::runs::finish(chain, &Ranges::default())?)
}

/// Has the node that holds the folder compact a chain, and shows how far it is.
async fn ask_node(folder: &Path, job: &(String, Options)) -> anyhow::Result<Summary> {
    let client = Client::control(folder)?;
    let mut response = client.post(COMPACT, job).await?;
    let progress = Progress::new("compact", true);
    let mut rest = Vec::new();
    loop {
        let line = next_line(&mut response, &mut rest).await;
        match serde_json::from_str(&line.context("run compact again to go on")?)? {
            Compaction::Working([done, total]) => {
                if progress.counts()[1] != total {
                    progress.begin(Some(total), Unit::Blocks);
                }
                progress.advance(done.saturating_sub(progress.counts()[0]));
            }
            Compaction::Done(summary) => return Ok(summary),
            Compaction::Failed(cause) => bail!("{cause}"),
        }
    }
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

/// `share` is an estimate of how much of their size the blocks keep.
fn describe(chain: &str, summary: &Summary, is_dry_run: bool, share: Option<f64>) -> String {
    let Summary { dropped, orphans, recompressed } = summary;
    let (recompress, drop) = match is_dry_run {
        true => ("would recompress", "drop"),
        false => ("recompressed", "dropped"),
    };
    let mut line = format!("chain {chain}: {recompress} {recompressed} blocks");
    if let Some(share) = share {
        line += &format!(" to about {:.0}% of their size", share * 100.0);
    }
    line += &format!(", and {drop} the payloads of {orphans} orphans");
    if !dropped.is_empty() {
        line += &format!(" and blocks {}..{}", dropped.start, dropped.end - 1);
    }
    line
}

/// Applies expiry and retention to streams, except in a dry run. Returns how many had expired.
fn tidy_streams(offline: &Offline, args: &Args) -> anyhow::Result<usize> {
    // The other limits apply only to requests, and no requests are served here.
    let options = streams::Options { retention: args.streams.rules(), ..Default::default() };
    let streams = Streams::load(offline.store.clone(), options, Clock::system())?;
    let expired = streams.count_expired()?;
    if !args.dry_run {
        block_on(async { Ok(streams.tidy_once().await?) })?;
    }
    Ok(expired)
}
