//! `meta`: API keys, and the secret that signs access tokens.

use std::ops::Range;

use bincode::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

/// What a credential may do. `Write` includes `Read`.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Read,
    Write,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ApiKey {
    pub id: u32,
    pub name: String,
    pub scope: Scope,
    /// When the key was made, in Unix milliseconds.
    pub created_at: u64,
    /// SHA-256 of the key. The key is random, so a slow hash would add nothing.
    pub hash: [u8; 32],
}

impl Record for ApiKey {}

/// (API key id) → the API key's record.
pub struct ApiKeyKey(pub u32);

impl ApiKeyKey {
    pub const ALL: Range<Self> = Self(0)..Self(u32::MAX);
}

impl Key for ApiKeyKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = ApiKey;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'a').u32(self.0).finish()
    }
}

/// The key of the secret that signs access tokens.
pub struct TokenSecretKey;

impl Record for [u8; 32] {}

impl Key for TokenSecretKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = [u8; 32];

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'j').finish()
    }
}
