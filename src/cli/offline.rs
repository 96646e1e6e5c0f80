//! What the commands that work on a stopped node's folder share.

use std::{path::Path, sync::Arc};

use anyhow::bail;
use tracing_subscriber::filter::LevelFilter;

use super::{archive_args, args::FolderArgs, values};
use crate::{
    chain::{Chain, ChainName, Chains},
    store::{OpenError, Store},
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

/// A locked store. It is closed when dropped.
pub struct Offline {
    pub store: Arc<Store>,
    pub chains: Chains,
    named: Option<Arc<Chain>>,
}

impl OfflineArgs {
    pub fn open(&self, will_write: bool) -> anyhow::Result<Offline> {
        super::start_logging(self.log_level);
        let open: fn(&Path) -> Result<Store, OpenError> =
            if will_write { Store::open_existing } else { Store::open_frozen };
        let store = Arc::new(open(&self.folder.data_dir)?);
        let chains = Chains::load_with(store.clone(), archive_args::url(self.archive.as_deref())?)?;
        let mut offline = Offline { store, chains, named: None };
        if let Some(name) = &self.chain {
            offline.named = offline.chains.named(name.as_str()).cloned();
            if offline.named.is_none() {
                bail!("there is no chain {name}. The chains are [{}]", offline.names());
            }
        }
        Ok(offline)
    }
}

impl Offline {
    /// The chain that was named, or else all.
    pub fn chosen(&self) -> &[Arc<Chain>] {
        if self.named.is_some() { self.named.as_slice() } else { self.chains.all() }
    }

    pub fn is_whole_store(&self) -> bool {
        self.named.is_none()
    }

    /// The chain that was named, or else the only one, or else the one named `default`.
    pub fn one(&self) -> anyhow::Result<&Arc<Chain>> {
        match (self.chosen(), self.chains.named(ChainName::DEFAULT)) {
            ([chain], _) | (_, Some(chain)) => Ok(chain),
            ([], None) => bail!("the store has no chains"),
            _ => bail!("name a chain with --chain. The chains are [{}]", self.names()),
        }
    }

    fn names(&self) -> String {
        Vec::from_iter(self.chains.all().iter().map(|chain| chain.name())).join(", ")
    }
}

impl Drop for Offline {
    fn drop(&mut self) {
        self.store.close();
    }
}
