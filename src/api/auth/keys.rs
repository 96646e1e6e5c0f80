//! API keys. Only their hashes are stored, so a key is shown once, when it is made.

use std::{collections::HashMap, sync::Arc};

use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::{Permissions, Principal, Validity, principal::Identity};
use crate::{
    clock::{self, Clock},
    shell,
    store::{
        Batch, Direction, Read, Store, StoreError,
        kv::{ApiKey, ApiKeyKey, KeyLimits, KeyLimitsKey, Scope, random_secret},
    },
    text::excerpt,
};

pub const PREFIX: &str = "blocklog_";
const MAX_KEYS: usize = 10_000;
const MAX_NAME_BYTES: usize = 128;
const MAX_LISTED: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("a store holds at most {MAX_KEYS} keys. Revoke one first")]
    TooMany,
    #[error("a key's name has at most {MAX_NAME_BYTES} bytes")]
    LongName,
    #[error("a key lists at most {MAX_LISTED} prefixes and {MAX_LISTED} chains")]
    LongList,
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
    #[serde(default)]
    pub limits: KeyLimits,
    /// The secret itself, which is present only in the answer to its creation.
    pub key: Option<String>,
}

/// A key that has not been revoked. It may have expired.
#[derive(Clone)]
pub(super) struct ActiveKey {
    pub key: Arc<ApiKey>,
    pub limits: Arc<KeyLimits>,
    pub validity: Validity,
}

impl ActiveKey {
    fn new(key: ApiKey, limits: KeyLimits) -> Self {
        let validity = Validity { expires_at: limits.expires_at, ..Validity::default() };
        Self { key: Arc::new(key), limits: Arc::new(limits), validity }
    }

    fn info(&self) -> KeyInfo {
        let ApiKey { id, name, scope, created_at, .. } = &*self.key;
        KeyInfo {
            id: format!("{id:08x}"),
            name: name.clone(),
            scope: *scope,
            created_at: clock::format_millis(*created_at),
            limits: (*self.limits).clone(),
            key: None,
        }
    }

    pub fn principal(self) -> Principal {
        let ApiKey { id, scope, .. } = *self.key;
        Principal {
            permissions: Permissions { limits: Some(self.limits), only_stream: None },
            validity: Some(self.validity),
            ..Principal::new(Identity::Key { id, scope }, Some(scope))
        }
    }
}

pub struct Keys {
    store: Arc<Store>,
    by_id: RwLock<HashMap<u32, ActiveKey>>,
    /// Serializes changes. It is held across their sync, so it is separate from the lock that
    /// requests take.
    changing: Mutex<()>,
}

impl Keys {
    pub fn load(store: Arc<Store>) -> Result<Self, StoreError> {
        let snapshot = store.snapshot();
        let mut by_id = HashMap::new();
        for key in snapshot.scan(ApiKeyKey::ALL, Direction::Up, usize::MAX)? {
            let limits = snapshot.get(&KeyLimitsKey(key.id))?.unwrap_or_default();
            by_id.insert(key.id, ActiveKey::new(key, limits));
        }
        drop(snapshot);
        Ok(Self { by_id: RwLock::new(by_id), store, changing: Mutex::new(()) })
    }

    pub(super) fn find(&self, key: &str) -> Option<ActiveKey> {
        self.get(u32::from_str_radix(id_text(key)?, 16).ok()?)
            .filter(|found| found.key.hash == hash(key))
    }

    pub(super) fn get(&self, id: u32) -> Option<ActiveKey> {
        self.by_id.read().get(&id).cloned()
    }

    pub fn list(&self) -> Vec<KeyInfo> {
        let mut keys = Vec::from_iter(self.by_id.read().values().cloned());
        keys.sort_by_key(|it| (it.key.created_at, it.key.id));
        keys.iter().map(ActiveKey::info).collect()
    }

    /// Makes a key and stores its hash. It blocks the thread.
    pub fn create(
        &self,
        name: String,
        scope: Scope,
        limits: KeyLimits,
    ) -> Result<KeyInfo, KeyError> {
        let _changing = self.changing.lock();
        if self.by_id.read().len() >= MAX_KEYS {
            return Err(KeyError::TooMany);
        }
        if name.len() > MAX_NAME_BYTES {
            return Err(KeyError::LongName);
        }
        if limits.prefixes.len().max(limits.chains.len()) > MAX_LISTED {
            return Err(KeyError::LongList);
        }
        let mut ids = std::iter::repeat_with(|| fastrand::u32(..u32::MAX));
        let id = ids.find(|id| self.get(*id).is_none()).unwrap_or_default();
        let kind = if scope == Scope::Write { "write" } else { "read" };
        let text = format!("{PREFIX}{kind}_{id:08x}_{}", const_hex::encode(random_secret::<24>()?));
        let key = ApiKey { id, name, scope, created_at: Clock::system().now(), hash: hash(&text) };
        let mut batch = Batch::default();
        batch.put(&ApiKeyKey(id), &key);
        if limits != KeyLimits::default() {
            batch.put(&KeyLimitsKey(id), &limits);
        }
        self.store.commit(batch)?;
        let active = ActiveKey::new(key, limits);
        let info = KeyInfo { key: Some(text), ..active.info() };
        self.by_id.write().insert(id, active);
        Ok(info)
    }

    /// Deletes a key, and ends the streams that are open with it. It blocks the thread.
    pub fn revoke(&self, id: &str) -> Result<KeyInfo, KeyError> {
        // A key that has leaked can be named as it is.
        let id = id_text(id).unwrap_or(id);
        let found = u32::from_str_radix(id, 16).ok().and_then(|id| self.get(id));
        let found = found.ok_or_else(|| KeyError::Unknown {
            id: excerpt(id),
            command: shell::command("key list", self.store.path()),
        })?;
        // The key stops working even if the write then waits or fails.
        found.validity.revoked.cancel();
        let _changing = self.changing.lock();
        let mut batch = Batch::default();
        batch.delete(&ApiKeyKey(found.key.id));
        batch.delete(&KeyLimitsKey(found.key.id));
        self.store.commit(batch)?;
        self.by_id.write().remove(&found.key.id);
        Ok(found.info())
    }
}

/// The id is a key's third part.
fn id_text(key: &str) -> Option<&str> {
    key.strip_prefix(PREFIX)?.split('_').nth(1)
}

fn hash(key: &str) -> [u8; 32] {
    digest(&SHA256, key.as_bytes()).as_ref().try_into().expect("SHA-256 has 32 bytes")
}
