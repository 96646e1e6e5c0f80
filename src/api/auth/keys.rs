//! API keys. Only their hashes are stored, so a key is shown once, when it is made.

use std::{collections::HashMap, sync::Arc};

use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::{
    clock::{self, Clock},
    shell,
    store::{
        Batch, Direction, Read, Store, StoreError,
        kv::{ApiKey, ApiKeyKey, Scope, random_secret},
    },
    text::excerpt,
};

pub const PREFIX: &str = "blocklog_";
const MAX_KEYS: usize = 10_000;
const MAX_NAME_BYTES: usize = 128;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("a store holds at most {MAX_KEYS} keys. Revoke one first")]
    TooMany,
    #[error("a key's name has at most {MAX_NAME_BYTES} bytes")]
    LongName,
    #[error("there is no key with the id {id}. See: {command}")]
    Unknown { id: String, command: String },
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct KeyInfo {
    pub id: String,
    pub name: String,
    pub scope: Scope,
    pub created_at: String,
    /// The secret itself, which is present only in the answer to its creation.
    pub key: Option<String>,
}

impl From<&ApiKey> for KeyInfo {
    fn from(key: &ApiKey) -> Self {
        let id = format!("{:08x}", key.id);
        let created_at = clock::format_millis(key.created_at);
        Self { id, name: key.name.clone(), scope: key.scope, created_at, key: None }
    }
}

/// A key that has not been revoked.
#[derive(Clone)]
pub(super) struct ActiveKey {
    pub key: Arc<ApiKey>,
    /// This is cancelled when the key is revoked, which ends the streams that are open with it.
    pub revoked: CancellationToken,
}

impl From<ApiKey> for ActiveKey {
    fn from(key: ApiKey) -> Self {
        Self { key: Arc::new(key), revoked: CancellationToken::new() }
    }
}

pub struct Keys {
    store: Arc<Store>,
    by_hash: RwLock<HashMap<[u8; 32], ActiveKey>>,
    /// Serializes changes. It is held across their sync, so it is separate from the lock that
    /// requests take.
    changing: Mutex<()>,
}

impl Keys {
    pub fn load(store: Arc<Store>) -> Result<Self, StoreError> {
        let keys = store.snapshot().scan(ApiKeyKey::ALL, Direction::Up, usize::MAX)?;
        let by_hash = keys.into_iter().map(|key| (key.hash, ActiveKey::from(key)));
        Ok(Self { by_hash: RwLock::new(by_hash.collect()), store, changing: Mutex::new(()) })
    }

    pub(super) fn find(&self, key: &str) -> Option<ActiveKey> {
        self.by_hash.read().get(&hash(key)).cloned()
    }

    fn all(&self) -> Vec<Arc<ApiKey>> {
        self.by_hash.read().values().map(|active| active.key.clone()).collect()
    }

    pub fn list(&self) -> Vec<KeyInfo> {
        let mut keys = self.all();
        keys.sort_by_key(|key| (key.created_at, key.id));
        keys.iter().map(|key| KeyInfo::from(&**key)).collect()
    }

    /// Makes a key and stores its hash. It blocks the thread.
    pub fn create(&self, name: String, scope: Scope) -> Result<KeyInfo, KeyError> {
        let _changing = self.changing.lock();
        let others = self.all();
        if others.len() >= MAX_KEYS {
            return Err(KeyError::TooMany);
        }
        if name.len() > MAX_NAME_BYTES {
            return Err(KeyError::LongName);
        }
        let mut ids = std::iter::repeat_with(|| fastrand::u32(..u32::MAX));
        let id = ids.find(|id| others.iter().all(|other| other.id != *id)).unwrap_or_default();
        let kind = if scope == Scope::Write { "write" } else { "read" };
        let text = format!("{PREFIX}{kind}_{id:08x}_{}", const_hex::encode(random_secret::<24>()?));
        let key = ApiKey { id, name, scope, created_at: Clock::system().now(), hash: hash(&text) };
        let mut batch = Batch::default();
        batch.put(&ApiKeyKey(id), &key);
        self.store.commit(batch)?;
        let info = KeyInfo { key: Some(text), ..KeyInfo::from(&key) };
        self.by_hash.write().insert(key.hash, ActiveKey::from(key));
        Ok(info)
    }

    /// Deletes a key, and ends the streams that are open with it. It blocks the thread.
    pub fn revoke(&self, id: &str) -> Result<KeyInfo, KeyError> {
        let _changing = self.changing.lock();
        // The id is a key's third part, so a key that has leaked can be named as it is.
        let id = id.strip_prefix(PREFIX).and_then(|rest| rest.split('_').nth(1)).unwrap_or(id);
        let key = self.all().into_iter().find(|key| u32::from_str_radix(id, 16) == Ok(key.id));
        let key = key.ok_or_else(|| KeyError::Unknown {
            id: excerpt(id),
            command: shell::command("key list", self.store.path()),
        })?;
        let mut batch = Batch::default();
        batch.delete(&ApiKeyKey(key.id));
        self.store.commit(batch)?;
        if let Some(ActiveKey { revoked, .. }) = self.by_hash.write().remove(&key.hash) {
            revoked.cancel();
        }
        Ok(KeyInfo::from(&*key))
    }
}

fn hash(key: &str) -> [u8; 32] {
    digest(&SHA256, key.as_bytes()).as_ref().try_into().expect("SHA-256 has 32 bytes")
}
