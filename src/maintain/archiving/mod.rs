//! Keeps a store in step with its archive. A primary uploads final blocks, a replica adopts the
//! history that was uploaded, and both evict local data that is safely archived.

mod agree;
mod archiver;
mod evict;
mod pages;
mod restore;
mod upload;

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

pub use self::{
    archiver::Archiver,
    restore::{check, check_rewind, forget_derived, make_local, truncate, upload_again},
};
use super::MaintainError;
use crate::{
    archive::{ArchiveUrl, ChainArchive},
    chain::{Chain, ChainSettings, Chains},
    kinds,
    store::{
        Batch, Read, Store, StoreError,
        kv::{ArchiveKey, Archived, ArchivedKey},
    },
};

/// How long a new replica waits for a primary that started with it.
const CATALOG_TIME_LIMIT: Duration = Duration::from_secs(5);

/// How a node uses its archive.
#[derive(Debug, Clone)]
pub struct Options {
    pub url: ArchiveUrl,
    pub is_replica: bool,
    /// How many bytes of archived segments also stay in the store. With `None`, nothing is evicted.
    pub local_budget: Option<u64>,
}

/// Loads a node's chains, and records the archive's URL in the store.
///
/// If no archive is given, a store that has evicted blocks goes on reading them from the recorded
/// one. Any other store forgets its archive.
pub fn load(store: &Arc<Store>, options: Option<&Options>) -> Result<Chains, StoreError> {
    let chains =
        Chains::load_with(store.clone(), kinds::ALL, options.map(|options| options.url.clone()))?;
    let Some(client) = chains.archive_client() else { return Ok(chains) };
    let mut batch = Batch::default();
    client.serve_clients();
    if let Some(options) = options {
        // Only a new archive is prepared. If the folder of a known one is missing, that may be a
        // missing mount, so it must not be created again.
        let url = options.url.to_string();
        let is_new = store.snapshot().get(&ArchiveKey)?.as_ref() != Some(&url);
        if is_new {
            client.prepare(!options.is_replica)?;
            batch.put(&ArchiveKey, &url);
            store.commit(batch)?;
        }
        chains.all().iter().try_for_each(|chain| start_audit(chain))?;
        return Ok(chains);
    }
    if chains.all().iter().any(|chain| !chain.archived().evicted.is_empty()) {
        tracing::warn!(
            "reading evicted blocks from {}, and uploading none: no --archive was given",
            client.url
        );
        chains.all().iter().try_for_each(|chain| start_audit(chain))?;
        return Ok(chains);
    }
    batch.delete(&ArchiveKey);
    chains.all().iter().for_each(|chain| batch.delete(&ArchivedKey(chain.key)));
    store.commit(batch)?;
    Chains::load(store.clone(), kinds::ALL)
}

/// Starts the audit thread, so that the chain's status shows whether its archived blocks can be
/// read.
fn start_audit(chain: &Chain) -> Result<(), StoreError> {
    let Some(archive) = &chain.archive else { return Ok(()) };
    let remedy = match chain.is_replica() {
        true => "Restore what is lost, or repair it on the primary".to_owned(),
        false => format!(
            "Restore what is lost, or stop the node and run: {}",
            chain.state().command("verify --repair")
        ),
    };
    let started = archive.start_audit(chain.name(), remedy);
    started.map_err(StoreError::io("start a thread"))
}

/// Returns a replica's chain. If it has no blocks yet, it is set up from the archive's catalog. A
/// chain whose blocks were not stored by a replica is refused.
pub fn ensure_replica(
    chains: &mut Chains,
    settings: &ChainSettings,
) -> Result<Arc<Chain>, MaintainError> {
    let name = settings.name.as_str();
    let stored = chains.named(name).filter(|chain| chain.state().meta.head().is_some());
    if stored.is_some_and(|chain| !chain.is_replica()) {
        return Err(MaintainError::Refused(format!(
            "chain {name} was not stored by a replica. Start a replica in an empty --data-dir"
        )));
    }
    let (Some(client), None) = (chains.archive_client(), stored) else {
        return Ok(chains.ensure(settings)?);
    };
    let archive = ChainArchive::new(client.clone(), name, Archived::default());
    let started = Instant::now();
    let mut catalog = archive.load()?;
    while catalog.generation == 0 {
        if started.elapsed() > CATALOG_TIME_LIMIT {
            return Err(MaintainError::Refused(format!(
                "{} has no chain {name}. Start the primary with this --archive first, and give the \
                 replica its --chain",
                client.url
            )));
        }
        thread::sleep(CATALOG_TIME_LIMIT / 20);
        catalog = archive.load()?;
    }
    let segment_size = settings.segment_size.or(Some(catalog.segment_size));
    let chain = chains.ensure(&ChainSettings { segment_size, ..settings.clone() })?;
    agree::check_settings(&chain, &catalog)?;
    if let Some(archive) = &chain.archive {
        archive.adopt(Arc::unwrap_or_clone(catalog))?;
    }
    Ok(chain)
}

/// Returns the error for setting retention on an archived chain. Retention would drop blocks that
/// the archive still serves, or has yet to receive.
pub fn refuse_retention(chain: &str) -> MaintainError {
    MaintainError::Refused(format!(
        "chain {chain} is archived, so --keep-blocks and --keep-for do not apply. Bound the disk \
         with --local-budget"
    ))
}
