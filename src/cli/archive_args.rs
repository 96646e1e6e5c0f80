//! The flags about object storage.

use anyhow::{anyhow, ensure};
use clap::Args;

use super::values;
use crate::{archive::ArchiveUrl, ingest::SourceKind, maintain::archiving, node::ChainOptions};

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
}

/// Parses `--archive`. The flag is taken as text, because clap would print a bad URL with its key.
pub fn url(text: Option<&str>) -> anyhow::Result<Option<ArchiveUrl>> {
    text.map(str::parse).transpose().map_err(|cause| anyhow!("--archive: {cause}"))
}

impl ArchiveArgs {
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
