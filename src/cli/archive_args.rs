//! The flags about object storage.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use clap::{Args, ValueEnum};

use super::values;
use crate::{
    archive::ArchiveUrl,
    ingest::SourceKind,
    maintain::archiving,
    node::{ChainOptions, StreamArchiving},
    streams::archive::{Mode, Options},
};

#[derive(Debug, Args)]
#[command(next_help_heading = "Archive")]
pub struct ArchiveArgs {
    /// Upload sealed segments to s3://BUCKET/PREFIX, gs://…, az://… or file:///FOLDER
    #[arg(long, value_name = "URL")]
    archive: Option<String>,

    /// Keep no more than this of archived segments on disk, and read the rest from --archive
    #[arg(long, value_name = "SIZE", value_parser = values::capacity)]
    local_budget: Option<u64>,

    /// Serve history from --archive and follow the primary at --firehose. Write to neither
    #[arg(long)]
    replica: bool,

    /// Keep application streams and API keys in --archive too, so that another node can take them over
    #[arg(long, value_name = "MODE", ignore_case = true)]
    archive_streams: Option<StreamsChoice>,

    /// With async, how far the archive may be behind. A node that takes over waits this long
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = lag)]
    archive_streams_lag: Duration,

    /// Replace this folder's streams and API keys with the archive's, if they have parted
    #[arg(long)]
    take_over_streams: bool,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum StreamsChoice {
    /// Acknowledge a write once the archive has it
    Sync,
    /// Acknowledge a write once the local disk has it
    Async,
    /// Make this folder forget that its streams were archived
    Off,
}

fn lag(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(60);
    let lag = Some(values::duration(text)?).filter(|lag| allowed.contains(lag));
    lag.ok_or_else(|| "expected a time from 100ms to 60s".to_owned())
}

/// Parses `--archive`. The flag is taken as text, because clap would print a bad URL with its key.
pub fn url(text: Option<&str>) -> anyhow::Result<Option<ArchiveUrl>> {
    text.map(str::parse).transpose().map_err(|cause| anyhow!("--archive: {cause}"))
}

impl ArchiveArgs {
    pub fn streams(&self) -> anyhow::Result<StreamArchiving> {
        let mode = match self.archive_streams {
            Some(StreamsChoice::Sync) => Mode::Sync,
            Some(StreamsChoice::Async) => Mode::Async,
            choice => {
                ensure!(
                    !self.take_over_streams,
                    "--take-over-streams needs --archive-streams sync or async"
                );
                return Ok(choice.map_or(StreamArchiving::NotAsked, |_| StreamArchiving::Off));
            }
        };
        ensure!(self.archive.is_some(), "--archive-streams needs --archive");
        ensure!(
            !self.replica,
            "a replica has no application streams, so give --archive-streams to the primary"
        );
        let (max_lag, replaces_local) = (self.archive_streams_lag, self.take_over_streams);
        Ok(StreamArchiving::On(Options { mode, max_lag, replaces_local }))
    }

    pub fn options(
        &self,
        chains: &mut [ChainOptions],
    ) -> anyhow::Result<Option<archiving::Options>> {
        let Some(url) = url(self.archive.as_deref())? else {
            ensure!(!self.replica, "--replica needs --archive");
            ensure!(self.local_budget.is_none(), "--local-budget needs --archive");
            return Ok(None);
        };
        ensure!(
            !self.replica || !chains.is_empty(),
            "--replica needs --firehose, with the primary's gRPC port"
        );
        for chain in chains {
            let name = chain.settings.name.as_str();
            ensure!(!chain.retention.is_set(), archiving::refuse_retention(name));
            if self.replica {
                ensure!(
                    matches!(chain.source, Some(SourceKind::Firehose(_))),
                    "--replica needs --firehose, with the primary's gRPC port, for chain {name}"
                );
                ensure!(
                    chain.backfill.is_none()
                        && chain.finality_depth.or(chain.remote.from_block).is_none(),
                    "a replica holds just what its primary does, so give --backfill, --from-block \
                     and --finality-depth to the primary"
                );
                chain.remote.credentials.chain.get_or_insert_with(|| name.to_owned());
            }
        }
        Ok(Some(archiving::Options {
            url,
            is_replica: self.replica,
            local_budget: self.local_budget,
        }))
    }
}
