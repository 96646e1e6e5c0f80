//! What the commands that work on a data folder share.

use std::{path::Path, sync::Arc};

use anyhow::bail;
use tracing_subscriber::filter::LevelFilter;

use super::{
    archive_args,
    args::FolderArgs,
    online::{Checkpoint, has_node},
    values,
};
use crate::{
    archive::ArchiveUrl,
    chain::{
        Chain, ChainName, Chains,
        choice::{self, Candidate},
    },
    kinds,
    priority::set_idle_priority,
    progress::Progress,
    shell,
    store::Store,
};

#[derive(Debug, clap::Args)]
pub struct OfflineArgs {
    #[command(flatten)]
    pub folder: FolderArgs,

    /// The chain to work on
    #[arg(long, value_name = "NAME")]
    chain: Option<ChainName>,

    /// Where the store's archive is now [default: where the node last had it]
    #[arg(long, value_name = "URL")]
    archive: Option<String>,

    /// How much to log: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = values::log_level)]
    log_level: LevelFilter,
}

/// A locked store, or a checkpoint of a running node's. It is closed when dropped.
pub struct Offline {
    pub store: Arc<Store>,
    pub chains: Chains,
    named: Option<Arc<Chain>>,
    // It is declared last, so that its files outlast the store.
    checkpoint: Option<Checkpoint>,
}

impl OfflineArgs {
    /// Returns `--archive` as it was given, for use in a suggested command. The store does not
    /// remember the flag.
    pub fn archive_flag(&self) -> String {
        let flag = |url: &String| format!(" --archive {}", shell::quote(url.as_bytes()));
        self.archive.as_ref().map(flag).unwrap_or_default()
    }

    pub fn open(&self, will_write: bool) -> anyhow::Result<Offline> {
        super::start_logging(self.log_level);
        let archive = archive_args::url(self.archive.as_deref())?;
        Offline::open(&self.folder.data_dir, will_write, archive, self.chain.as_ref())
    }

    /// Opens the store read-only. If a node holds it, this opens a checkpoint, and lowers the priority of
    /// the command.
    pub fn open_to_read(&self) -> anyhow::Result<Offline> {
        let path = &self.folder.data_dir;
        if !has_node(path) {
            return self.open(false);
        }
        super::start_logging(self.log_level);
        let archive = archive_args::url(self.archive.as_deref())?;
        let checkpoint = Checkpoint::take(path)?;
        set_idle_priority();
        let store = Store::open_checkpoint(checkpoint.path(), path)?;
        Offline::load(store, Some(checkpoint), archive, self.chain.as_ref())
    }
}

impl Offline {
    pub fn open(
        path: &Path,
        will_write: bool,
        archive: Option<ArchiveUrl>,
        name: Option<&ChainName>,
    ) -> anyhow::Result<Self> {
        let open = if will_write { Store::open_existing } else { Store::open_frozen };
        Self::load(open(path)?, None, archive, name)
    }

    fn load(
        store: Store,
        checkpoint: Option<Checkpoint>,
        archive: Option<ArchiveUrl>,
        name: Option<&ChainName>,
    ) -> anyhow::Result<Self> {
        let store = Arc::new(store);
        let chains = Chains::load_with(store.clone(), kinds::ALL, archive)?;
        let mut offline = Self { store, chains, named: None, checkpoint };
        if let Some(name) = name {
            offline.named = offline.chains.named(name.as_str()).cloned();
            if offline.named.is_none() {
                bail!("there is no chain {name}. The chains are [{}]", offline.chains.names());
            }
        }
        Ok(offline)
    }

    /// Makes the progress of a job, which a running node shows too.
    pub fn progress(&self, job: &'static str, chain: &Chain) -> Arc<Progress> {
        let progress = Arc::new(Progress::new(job, true));
        self.checkpoint.iter().for_each(|checkpoint| checkpoint.show(chain.name(), &progress));
        progress
    }

    /// The chain that was named, or else all.
    pub fn chosen(&self) -> &[Arc<Chain>] {
        if self.named.is_some() { self.named.as_slice() } else { self.chains.all() }
    }

    pub fn is_whole_store(&self) -> bool {
        self.named.is_none()
    }

    /// The chain that was named, or else the one that a client would get.
    pub fn one(&self) -> anyhow::Result<&Arc<Chain>> {
        self.found(choice::for_reading(self.candidates()))
    }

    /// The chain that was named, or else the only one that has blocks.
    pub fn one_to_change(&self) -> anyhow::Result<&Arc<Chain>> {
        self.found(choice::for_changing(self.candidates()))
    }

    fn candidates(&self) -> impl Iterator<Item = Candidate<'_>> {
        self.chosen().iter().map(|chain| Candidate::of(chain, false))
    }

    fn found(&self, name: Option<&str>) -> anyhow::Result<&Arc<Chain>> {
        match name.and_then(|name| self.chains.named(name)) {
            Some(chain) => Ok(chain),
            None if self.chains.all().is_empty() => bail!("the store has no chains"),
            None => bail!("name a chain with --chain. The chains are [{}]", self.chains.names()),
        }
    }
}

impl Drop for Offline {
    fn drop(&mut self) {
        self.store.close();
    }
}

/// Lists, on indented lines, the URL paths under which caches may hold a chain's final blocks for
/// good.
pub fn cached_paths(chain: &Chain) -> String {
    paths(chain, "finalized")
}

/// The same for its accepted streams, which go stale only if a block's content is replaced.
pub fn accepted_paths(chain: &Chain) -> String {
    paths(chain, "accepted")
}

fn paths(chain: &Chain, streams: &str) -> String {
    let id = chain.state().record.chain_id.map(|id| id.to_string());
    let names = [Some(chain.name()), id.as_deref()].into_iter().flatten();
    names.map(|name| format!("  /v1/stream/chains/{name}/{streams}/*\n")).collect()
}
