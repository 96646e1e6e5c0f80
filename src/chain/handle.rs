//! A chain as the rest of the node holds it: its published state and its payloads.

use std::sync::{Arc, atomic::AtomicBool};

use bytes::Bytes;
use tokio::sync::watch;

use super::{Tip, payload, view::View};
use crate::{
    block::{BlockRef, Header},
    cache::{ByteCache, byte_cache},
    store::{
        Store, StoreError,
        kv::{ChainKey, ChainRecord, PayloadKey, StoredBlock},
    },
};

/// Payloads this close to the head are decompressed once for all readers.
const SHARED_DEPTH: u64 = 64;
const SHARED_BYTES: u64 = 64 << 20;

pub struct Chain {
    pub store: Arc<Store>,
    pub key: ChainKey,
    name: String,
    pub(super) state: watch::Sender<Arc<ChainState>>,
    pub(super) has_writer: AtomicBool,
    shared: Arc<PayloadCache>,
}

/// What is known about a chain without reading the store. All but `pending` is durable.
#[derive(Debug, Clone)]
pub struct ChainState {
    pub record: ChainRecord,
    pub tip: Tip,
    /// A preview of the head's child.
    pub pending: Option<Arc<Pending>>,
}

/// A block that is still being built. It is never stored and is not a position.
#[derive(Debug, PartialEq, Eq)]
pub struct Pending {
    pub header: Header,
    pub payload: Bytes,
}

impl Chain {
    pub(super) fn load(
        store: Arc<Store>,
        record: ChainRecord,
        shared: Arc<PayloadCache>,
    ) -> Result<Self, StoreError> {
        let (key, name) = (record.key, record.name.clone());
        let tip = Tip::load(&store.snapshot(), key)?;
        let state = watch::Sender::new(Arc::new(ChainState { record, tip, pending: None }));
        Ok(Self { store, key, name, state, has_writer: AtomicBool::new(false), shared })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn state(&self) -> Arc<ChainState> {
        self.state.borrow().clone()
    }

    /// What names its payloads in a protobuf `Any`.
    pub fn type_url(&self) -> String {
        format!(
            "type.googleapis.com/{}",
            self.state().record.payload_type.as_deref().unwrap_or_default()
        )
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<ChainState>> {
        self.state.subscribe()
    }

    /// The chain as it is stored now. [`Chain::state`] is never behind a view that came before it.
    pub fn view(&self) -> Result<View<'_>, StoreError> {
        let view = View::new(self.store.snapshot(), self.key)?;
        // A commit can be read a moment before its writer publishes it. A client must not get a
        // block and then be told that the head is lower, so whoever sees it first publishes it.
        let is_behind = |state: &ChainState| state.tip.extent.revision < view.tip.extent.revision;
        if is_behind(&self.state.borrow())
            && let Some(record) = view.record()?
        {
            self.state.send_if_modified(|state| {
                let behind = is_behind(state);
                if behind {
                    *state = Arc::new(ChainState { record, tip: view.tip.clone(), pending: None });
                }
                behind
            });
        }
        Ok(view)
    }

    /// The block's payload, byte for byte. Blocks.
    pub fn payload(&self, block: &StoredBlock) -> Result<Bytes, StoreError> {
        let id = &block.header.id;
        let load = || {
            let key = PayloadKey(self.key, id.clone());
            let found = self.store.snapshot().with(&key, |f| payload::decompress(block, f))?;
            found.ok_or_else(|| StoreError::corrupt(format!("block {id} has no payload")))
        };
        let head = self.state.borrow().tip.head().map_or(0, Header::number);
        if id.number + SHARED_DEPTH > head {
            self.shared.0.get_or_insert_with(&(self.key, id.clone()), load)
        } else {
            load()
        }
    }
}

/// Decompressed payloads near the heads of all chains.
pub(super) struct PayloadCache(ByteCache<(ChainKey, BlockRef), Bytes>);

impl PayloadCache {
    pub(super) fn new() -> Self {
        Self(byte_cache(SHARED_BYTES))
    }
}
