//! `blocklog status`: asks the node that holds the data folder, or else reads the folder.

use std::{
    io::{self, Write},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Context;

use super::client::{Client, NodeArgs, block_on};
use crate::{
    api::ops::{ChainStatus, Status},
    block::BlockRef,
    chain::{ChainName, Chains},
    ingest::{SourceState, SourceStatus, backfill::Report, rpc::UpstreamReport},
    kinds,
    store::Store,
    text,
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print the same JSON as GET /status
    #[arg(long)]
    json: bool,

    /// Show only this chain
    #[arg(long, value_name = "NAME")]
    chain: Option<ChainName>,

    #[command(flatten)]
    node: NodeArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut status = match args.node.connect()? {
        Some(client) => block_on(fetch(&client))?,
        None => {
            let store = Arc::new(Store::open_read_only(&args.node.folder.data_dir)?);
            let no_source = Arc::new(SourceStatus::new(SourceState::None));
            Status::of(&store, &Chains::load(store.clone(), kinds::ALL)?, |_| no_source.clone())
        }
    };
    if let Some(name) = &args.chain {
        status.chains = vec![pick(status.chains, name)?];
        status.jobs.retain(|job| job.chain == name.as_str());
    }

    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&status)?)?);
    }
    let mut lines: Vec<_> =
        status.store_error.iter().map(|error| format!("error: {error}")).collect();
    if status.chains.is_empty() {
        lines.push("There are no chains yet.".to_owned());
    }
    lines.extend(status.chains.iter().flat_map(describe));
    lines.extend(status.stream_archive.iter().map(|it| {
        let mode = format!("{:?}", it.mode).to_lowercase();
        let error = it.error.as_ref().map(|error| format!(". error: {error}")).unwrap_or_default();
        format!("streams: {mode} to {}, {} ms behind{error}", it.url, it.lag_ms)
    }));
    lines.extend(status.jobs.iter().map(|it| {
        format!(
            "{} of chain {}: {} of {} blocks",
            it.job, it.chain, it.done_blocks, it.total_blocks
        )
    }));
    Ok(lines.iter().try_for_each(|line| writeln!(out, "{}", text::printable(line.as_bytes())))?)
}

pub async fn fetch(client: &Client) -> anyhow::Result<Status> {
    let response = client.get("/status", Duration::ZERO).await?;
    response.json().await.ok().context("the answer is not a blocklog node's status. Check --url")
}

pub fn pick(chains: Vec<ChainStatus>, name: &ChainName) -> anyhow::Result<ChainStatus> {
    let names = names(&chains);
    let found = chains.into_iter().find(|chain| chain.name == name.as_str());
    found.with_context(|| format!("there is no chain {name}. The chains are [{names}]"))
}

pub fn names(chains: &[ChainStatus]) -> String {
    Vec::from_iter(chains.iter().map(|chain| text::excerpt(&chain.name))).join(", ")
}

fn describe(chain: &ChainStatus) -> Vec<String> {
    let facts = [
        chain.simulated.then(|| "simulated".to_owned()),
        chain.chain_id.map(|id| format!("chain id {id}")),
        chain.payload_type.clone(),
    ];
    let facts: Vec<_> = facts.into_iter().flatten().collect();
    let position = |block: &Option<BlockRef>| {
        Some(block.as_ref().map_or("none".to_owned(), |b| format!("{}  {}", b.number, b.hash)))
    };
    let time =
        |millis| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(millis));
    let span = |[first, last]: &[u64; 2]| format!("{first}..{last}");
    let spans =
        |all: &[_]| (!all.is_empty()).then(|| Vec::from_iter(all.iter().map(span)).join(", "));
    let archive = chain.archive.as_ref();
    let rows = [
        ("first", position(&chain.first)),
        ("finalized", position(&chain.finalized)),
        ("head", position(&chain.head)),
        ("head time", chain.head_timestamp_ms.map(|millis| time(millis).to_string())),
        ("sealed", chain.sealed.as_ref().map(span)),
        (
            "archive",
            archive
                .map(|it| format!("{}{}", it.url, if it.replica { ", as a replica" } else { "" })),
        ),
        ("archived", archive.and_then(|it| spans(&it.published))),
        ("evicted", archive.and_then(|it| spans(&it.evicted))),
        ("archive", archive.and_then(|it| Some(format!("error: {}", it.error.as_ref()?)))),
        ("reorgs", Some(chain.reorgs.to_string())),
        ("waiting", (chain.waiting_blocks > 0).then(|| format!("{} blocks", chain.waiting_blocks))),
        ("holes", spans(&chain.holes)),
        ("gap", chain.gap.clone()),
        (
            "proofs",
            chain.proofs.as_ref().map(|proofs| match &proofs.checks[..] {
                [] => "no check has held".to_owned(),
                checks => checks.join(", "),
            }),
        ),
        ("unproven", chain.proofs.as_ref().map(|it| format!("{} blocks", it.unproven_blocks))),
        ("source", Some(format!("{:?}", chain.source.state).to_lowercase())),
        ("error", chain.source.error.clone()),
        (
            "views",
            chain.views.as_ref().map(|views| match &views.error {
                Some(error) => format!("{} blocks behind: {error}", views.lag_blocks),
                None => format!("{} blocks behind", views.lag_blocks),
            }),
        ),
        ("backfill", chain.backfill.as_ref().map(backfill)),
    ];
    let title = match facts[..] {
        [] => chain.name.clone(),
        _ => format!("{} ({})", chain.name, facts.join(", ")),
    };
    let upstreams = chain.upstreams.iter().map(|it| ("upstream", Some(upstream(it))));
    let rows = rows
        .into_iter()
        .chain(upstreams)
        .filter_map(|(label, value)| Some(format!("  {label:<10} {}", value?)));
    std::iter::once(title).chain(rows).collect()
}

fn upstream(report: &UpstreamReport) -> String {
    let mut text = format!("{}, {}", report.url, format!("{:?}", report.state).to_lowercase());
    text.extend(report.rate_limit.map(|rate| format!(", at most {rate} calls a second")));
    if !report.calls.is_empty() {
        text += &format!(": {}", calls(report));
    }
    text.extend(report.error.iter().map(|error| format!(". {error}")));
    text
}

/// Lists how often each method was called.
pub fn calls(report: &UpstreamReport) -> String {
    Vec::from_iter(report.calls.iter().map(|(method, count)| format!("{count} {method}")))
        .join(", ")
}

fn backfill(report: &Report) -> String {
    let mut text = format!("{:?}", report.state).to_lowercase();
    if let Some((share, seconds)) = report.progress.zip(report.eta_seconds) {
        let left = humantime::format_duration(Duration::from_secs(seconds));
        text += &format!(", {:.1}%, {left} left", share * 100.0);
    }
    text.extend(report.error.iter().map(|error| format!(": {error}")));
    text
}
