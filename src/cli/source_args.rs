//! The flags that say where a chain's blocks come from.

use std::{ffi::OsString, ops::RangeInclusive, time::Duration};

use anyhow::{anyhow, bail, ensure};
use clap::Args;

use super::{
    remote_args::{RemoteArgs, upstreams},
    values,
};
use crate::ingest::{Endpoint, RemoteOptions, SourceKind, backfill};

// URLs are taken as text and parsed later, because clap would print a bad one with its key.
#[derive(Debug, Args)]
#[command(next_help_heading = "Source")]
pub struct SourceArgs {
    /// Read FIRE lines from standard input
    #[arg(long)]
    stdin: bool,

    /// Follow a simulated EVM chain
    #[arg(long)]
    demo: bool,

    /// Follow an EVM node over JSON-RPC, at a URL or an IPC path. Repeat it for failover
    #[arg(long, value_name = "URL")]
    rpc: Vec<String>,

    /// A node for the JSON-RPC calls that the store cannot answer. It may be repeated [default: --rpc]
    #[arg(long, value_name = "URL")]
    jsonrpc_upstream: Vec<String>,

    /// Follow a Firehose endpoint, or another blocklog's gRPC port
    #[arg(long, value_name = "URL")]
    firehose: Option<String>,

    /// Where an empty chain starts [default: --rpc's finalized block, --firehose's first block]
    #[arg(long, value_name = "N", value_parser = values::number::<u64>(0..=crate::block::MAX_NUMBER))]
    from_block: Option<u64>,

    /// Also poll --rpc for its pending block
    #[arg(long)]
    pending: bool,

    /// The pause between polls of --rpc
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = values::interval)]
    poll_interval: Duration,

    /// Load this file, folder or URL in the background. It may be repeated
    #[arg(long, value_name = "INPUT")]
    backfill: Vec<OsString>,

    /// Take only these blocks of --backfill, both ends included
    #[arg(long, value_name = "FIRST..LAST", value_parser = values::range)]
    backfill_range: Option<RangeInclusive<u64>>,

    /// Declare the blocks of --backfill final
    #[arg(long)]
    backfill_final: bool,

    #[command(flatten)]
    remote: RemoteArgs,

    /// Run an instrumented node and read its FIRE lines
    #[arg(last = true, value_name = "NODE COMMAND", help_heading = "Source")]
    command: Vec<OsString>,
}

impl SourceArgs {
    /// The settings that each name a source.
    pub const KEYS: [&str; 5] = ["stdin", "demo", "rpc", "firehose", "command"];

    /// Whether a source or a backfill is named, so that something feeds the chain.
    pub fn is_given(&self) -> bool {
        self.stdin
            || self.demo
            || !self.rpc.is_empty()
            || self.firehose.is_some()
            || !self.command.is_empty()
            || !self.backfill.is_empty()
    }

    pub fn kind(&self) -> anyhow::Result<Option<SourceKind>> {
        let firehose = self.firehose.as_deref().map(Endpoint::parse).transpose();
        let firehose = firehose.map_err(|cause| anyhow!("--firehose: {cause}"))?;
        let mut given = [
            self.stdin.then_some(SourceKind::Stdin),
            self.demo.then_some(SourceKind::Demo),
            Some(upstreams("--rpc", &self.rpc)?).filter(|all| !all.is_empty()).map(SourceKind::Rpc),
            firehose.map(SourceKind::Firehose),
            (!self.command.is_empty()).then(|| SourceKind::Command(self.command.clone())),
        ]
        .into_iter()
        .flatten();
        match (given.next(), given.next()) {
            (kind, None) => Ok(kind),
            _ => bail!(
                "a chain takes one source: --stdin, --demo, --rpc, --firehose or a node command"
            ),
        }
    }

    /// Returns the upstreams to which the JSON-RPC server passes calls on.
    pub fn proxied_to(&self) -> anyhow::Result<Vec<Endpoint>> {
        match &self.jsonrpc_upstream[..] {
            [] => upstreams("--rpc", &self.rpc),
            given => upstreams("--jsonrpc-upstream", given),
        }
    }

    /// Warns of the settings that were given without the source or backfill that they are for.
    pub fn warn_of_unused(&self, chain: &str) {
        let has_backfill = !self.backfill.is_empty();
        let has_endpoint = !self.rpc.is_empty() || self.firehose.is_some();
        for (flag, is_unused, needed) in [
            ("--from-block", self.from_block.is_some() && !has_endpoint, "--rpc or --firehose"),
            ("--pending", self.pending && self.rpc.is_empty(), "--rpc"),
            ("--backfill-range", self.backfill_range.is_some() && !has_backfill, "--backfill"),
            ("--backfill-final", self.backfill_final && !has_backfill, "--backfill"),
        ] {
            if is_unused {
                tracing::warn!(chain, "{flag} has no effect without {needed}");
            }
        }
    }

    pub fn remote(
        &self,
        inputs: &[backfill::Input],
        finality_depth: Option<u64>,
    ) -> anyhow::Result<RemoteOptions> {
        let listed = Endpoint::without_repeats(
            [upstreams("--rpc", &self.rpc)?, self.proxied_to()?].concat(),
        );
        let mut options = self.remote.options(listed, inputs, finality_depth)?;
        options.from_block = self.from_block;
        options.pending = self.pending;
        options.poll_interval = self.poll_interval;
        options.credentials.only_for =
            self.firehose.as_deref().and_then(|url| Endpoint::parse(url).ok());
        Ok(options)
    }

    pub fn backfill(&self) -> anyhow::Result<Option<backfill::Options>> {
        ensure!(
            self.backfill.iter().all(|input| input != "-"),
            "--backfill cannot read standard input"
        );
        let options =
            || backfill_options(&self.backfill, &self.backfill_range, self.backfill_final);
        (!self.backfill.is_empty()).then(options).transpose()
    }
}

pub fn backfill_options(
    inputs: &[OsString],
    range: &Option<RangeInclusive<u64>>,
    finalize: bool,
) -> anyhow::Result<backfill::Options> {
    let inputs = inputs.iter().cloned().map(backfill::Input::parse).collect::<Result<_, _>>()?;
    Ok(backfill::Options { inputs, range: range.clone().unwrap_or(0..=u64::MAX), finalize })
}
