//! Flags that several commands share.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use tracing_subscriber::filter::LevelFilter;

use super::values;
use crate::{
    chain::{ChainName, ChainSettings},
    ingest::fire::PartialsChoice,
    maintain::{Retention, compact::Form},
    memory::MemoryBudget,
    store::{Resources, Store},
};

pub const DEFAULT_DATA_DIR: &str = "./blocklog-data";

#[derive(Debug, Args)]
pub struct FolderArgs {
    /// The folder that holds the store
    #[arg(long, value_name = "DIR", default_value = DEFAULT_DATA_DIR)]
    pub data_dir: PathBuf,
}

impl FolderArgs {
    /// What to say once a store has been made, if there is none yet. The folder may be mistyped.
    pub fn new_store_notice(&self) -> Option<String> {
        let path = std::path::absolute(&self.data_dir).unwrap_or_else(|_| self.data_dir.clone());
        (!Store::exists(&path)).then(|| format!("Made a new store in {}.", path.display()))
    }
}

#[derive(Debug, Args)]
pub struct IngestArgs {
    /// The longest FIRE line to accept
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = values::size)]
    pub max_line_bytes: u64,

    /// The memory that caches and buffers are sized to stay within
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    memory_budget: MemoryBudget,

    /// Take no new data while the disk has less free [default: 1GiB, or a tenth of a small disk]
    #[arg(long, value_name = "SIZE", value_parser = values::capacity)]
    min_free_space: Option<u64>,

    /// How much to log: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = values::log_level)]
    pub log_level: LevelFilter,
}

impl IngestArgs {
    pub fn resources(&self) -> Resources {
        Resources { budget: self.memory_budget, min_free_bytes: self.min_free_space }
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Chain")]
pub struct ChainArgs {
    /// The chain's name in the store and in URLs [default: default, or with no source the only chain]
    #[arg(long, value_name = "NAME")]
    pub chain: Option<ChainName>,

    /// The chain's EVM chain id, stored with the chain
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    pub chain_id: Option<u64>,

    /// What partial_idx means in protocol 3.1: auto, flash or chunks. Stored with the chain
    #[arg(long, value_name = "MEANING", value_parser = values::partials)]
    pub partials: Option<PartialsChoice>,

    /// Treat blocks this far below the head as final, whatever the source says
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    pub finality_depth: Option<u64>,

    /// Block numbers in a segment, fixed when the chain is created [default: 1000]
    #[arg(long, value_name = "N", value_parser = values::number::<u64>(1..=10_000))]
    pub segment_size: Option<u64>,
}

impl ChainArgs {
    pub fn name(&self) -> ChainName {
        self.chain.clone().unwrap_or_default()
    }

    pub fn settings(&self) -> ChainSettings {
        ChainSettings {
            name: self.name(),
            chain_id: self.chain_id,
            segment_size: self.segment_size,
        }
    }

    /// Whether any flag names the chain or sets its id, finality depth or segment size.
    pub fn is_given(&self) -> bool {
        self.chain.is_some()
            || self.chain_id.or(self.finality_depth).or(self.segment_size).is_some()
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Retention")]
pub struct RetentionArgs {
    /// Drop final blocks that are this many numbers or more behind the head [default: keep all]
    #[arg(long, value_name = "N", value_parser = values::number::<u64>(1..=u64::MAX))]
    keep_blocks: Option<u64>,

    /// Drop final blocks that are this much older than the head, such as 30d [default: keep all]
    #[arg(long, value_name = "TIME", value_parser = values::age)]
    keep_for: Option<Duration>,
}

impl RetentionArgs {
    pub fn rules(&self) -> Retention {
        Retention { blocks: self.keep_blocks, age: self.keep_for }
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Compaction")]
pub struct FormArgs {
    /// The zstd level of compacted blocks, from 1 to 22
    #[arg(long, value_name = "N", default_value_t = 11, value_parser = values::number::<i32>(1..=22))]
    level: i32,

    /// Keep in compacted payloads what could be computed again. They are larger, and quicker to read
    #[arg(long)]
    plain_payloads: bool,
}

impl FormArgs {
    pub fn form(&self) -> Form {
        Form { level: self.level, is_plain: self.plain_payloads }
    }
}
