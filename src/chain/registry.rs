//! The chains that share a store. The set is fixed before the node starts serving.

use std::sync::Arc;

use super::{Chain, ChainName, SetupError, handle::Caches, kind::Kinds};
use crate::{
    archive::{ArchiveClient, ArchiveUrl},
    block::MAX_NUMBER,
    store::{
        Batch, Direction, Read, Store, StoreError,
        kv::{ArchiveKey, ChainKey, ChainRecord, ChainRecordKey},
    },
};

pub const MAX_CHAINS: usize = 1024;
const DEFAULT_SEGMENT_SIZE: u64 = 1000;

/// The settings that are stored with a chain. `None` keeps the stored value, or gives a new chain
/// the default.
#[derive(Debug, Clone)]
pub struct ChainSettings {
    pub name: ChainName,
    pub chain_id: Option<u64>,
    pub segment_size: Option<u64>,
}

/// All the chains of one store.
pub struct Chains {
    store: Arc<Store>,
    shared: Arc<Caches>,
    /// The chains in order of creation, which is also the order of their keys.
    chains: Vec<Arc<Chain>>,
}

impl Chains {
    pub fn load(store: Arc<Store>, kinds: Kinds) -> Result<Self, StoreError> {
        Self::load_with(store, kinds, None)
    }

    /// Loads the chains with the archive at `url`. With no URL, it uses the archive that is
    /// recorded in the store, if there is one.
    pub fn load_with(
        store: Arc<Store>,
        kinds: Kinds,
        url: Option<ArchiveUrl>,
    ) -> Result<Self, StoreError> {
        let stored = store.snapshot().get(&ArchiveKey)?.map(|url| url.parse()).transpose();
        let url =
            url.or(stored.map_err(|_| StoreError::corrupt("the archive's URL does not parse"))?);
        let archive_client = url.map(|url| Arc::new(ArchiveClient::new(url, store.budget())));
        let shared = Arc::new(Caches::new(store.budget(), kinds, archive_client));
        let records = store.snapshot().scan(ChainRecordKey::ALL, Direction::Up, usize::MAX)?;
        let load = |record| Chain::load(store.clone(), record, shared.clone()).map(Arc::new);
        let chains = records.into_iter().map(load).collect::<Result<_, _>>()?;
        Ok(Self { store, shared, chains })
    }

    pub fn archive_client(&self) -> Option<&Arc<ArchiveClient>> {
        self.shared.archive_client.as_ref()
    }

    pub fn all(&self) -> &[Arc<Chain>] {
        &self.chains
    }

    /// Returns the chains' names, separated by commas, for use in a message.
    pub fn names(&self) -> String {
        Vec::from_iter(self.chains.iter().map(|chain| chain.name())).join(", ")
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Chain>> {
        self.chains.iter().find(|chain| chain.name() == name)
    }

    /// Finds the chain with this name, or with this chain id in decimal.
    pub fn find(&self, name_or_id: &str) -> Option<&Arc<Chain>> {
        self.named(name_or_id).or_else(|| self.with_id(name_or_id.parse().ok()?))
    }

    fn with_id(&self, chain_id: u64) -> Option<&Arc<Chain>> {
        self.chains.iter().find(|chain| chain.state().record.chain_id == Some(chain_id))
    }

    /// Creates the chain, or checks the settings against the stored ones. Call it before the
    /// chain has a writer.
    pub fn ensure(&mut self, settings: &ChainSettings) -> Result<Arc<Chain>, SetupError> {
        let name = settings.name.as_str();
        if let Some(chain_id) = settings.chain_id
            && self.named(name).is_none_or(|own| own.state().record.chain_id != Some(chain_id))
            && let Some(owner) = self.with_id(chain_id)
        {
            return Err(SetupError::ChainIdTaken { chain_id, owner: owner.name().to_owned() });
        }
        let Some(chain) = self.named(name) else { return self.create(settings) };

        let mut record = chain.state().record.clone();
        for (setting, stored, asked) in [
            ("chain id", record.chain_id, settings.chain_id),
            ("segment size", Some(record.segment_size), settings.segment_size),
        ] {
            if let Some((stored, asked)) = stored.zip(asked).filter(|(a, b)| a != b) {
                return Err(SetupError::Mismatch { name: record.name, setting, stored, asked });
            }
        }
        if record.chain_id.is_none() && settings.chain_id.is_some() {
            record.chain_id = settings.chain_id;
            self.save(&record)?;
            chain.state.send_modify(|state| Arc::make_mut(state).record = record);
        }
        Ok(chain.clone())
    }

    fn create(&mut self, settings: &ChainSettings) -> Result<Arc<Chain>, SetupError> {
        if self.chains.len() >= MAX_CHAINS {
            return Err(SetupError::TooMany(MAX_CHAINS));
        }
        let name = settings.name.as_str();
        if let Some(twin) = self.chains.iter().find(|it| it.name().eq_ignore_ascii_case(name)) {
            let stored = twin.name().to_owned();
            return Err(SetupError::OtherCase { stored, asked: name.to_owned() });
        }
        if !self.chains.is_empty() {
            tracing::info!("adding chain {name} beside [{}]", self.names());
        }
        let next = ChainKey(self.chains.last().map_or(0, |last| last.key.0 + 1));
        let record = ChainRecord {
            key: self.store.unused_chain_key(next)?,
            name: settings.name.to_string(),
            chain_id: settings.chain_id,
            payload_type: None,
            partials: None,
            segment_size: settings.segment_size.unwrap_or(DEFAULT_SEGMENT_SIZE),
            simulated: false,
            journal_id: fastrand::u64(1..=MAX_NUMBER),
        };
        self.save(&record)?;
        let chain = Arc::new(Chain::load(self.store.clone(), record, self.shared.clone())?);
        self.chains.push(chain.clone());
        Ok(chain)
    }

    fn save(&self, record: &ChainRecord) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        batch.put(&ChainRecordKey(record.key), record);
        self.store.commit(batch)
    }
}
