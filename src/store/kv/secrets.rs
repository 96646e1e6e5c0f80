//! `meta`: the node's private keys, made when they are first needed.

use bincode::{Decode, Encode};

use crate::store::{
    StoreError,
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

#[derive(Clone, PartialEq, Eq, Encode, Decode)]
#[cfg_attr(test, derive(Debug))]
pub struct Secrets {
    /// The seed of the key that signs webhooks.
    pub ed25519_seed: [u8; 32],
    /// The HMAC key that signs callback and claim tokens.
    pub token_key: [u8; 32],
}

impl Record for Secrets {}

pub struct SecretsKey;

impl Key for SecretsKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Secrets;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'k').finish()
    }
}

/// Random bytes that are fit for a secret.
pub fn random_secret<const N: usize>() -> Result<[u8; N], StoreError> {
    let mut bytes = [0; N];
    let failed = StoreError::io("get random numbers from the system");
    aws_lc_rs::rand::fill(&mut bytes).map(|()| bytes).map_err(failed)
}
