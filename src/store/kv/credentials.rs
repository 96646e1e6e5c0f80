//! `meta`: API keys, their limits, and the secret that signs access tokens.

use std::{fmt, ops::Range};

use bincode::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::{
    prefix::Prefix,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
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

/// What can be done to a stream. A chain can only be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Operation {
    Read,
    Append,
    Create,
    Delete,
}

impl Operation {
    /// Returns the scope that covers all of these operations.
    pub fn scope(operations: &[Self]) -> Scope {
        if operations.iter().all(|it| *it == Self::Read) { Scope::Read } else { Scope::Write }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What narrows a key's scope. The default narrows nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct KeyLimits {
    /// A key that lists any prefix or any chain reaches only the prefixes and chains that it lists.
    pub prefixes: Vec<Prefix>,
    pub chains: Vec<String>,
    /// With none listed, the key may do all that its scope allows.
    pub operations: Vec<Operation>,
    /// When the key stops working, in Unix milliseconds.
    pub expires_at: Option<u64>,
}

impl Record for KeyLimits {}

/// (API key id) → the key's limits, if it has any.
pub struct KeyLimitsKey(pub u32);

impl Key for KeyLimitsKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = KeyLimits;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'l').u32(self.0).finish()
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
