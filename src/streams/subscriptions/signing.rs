//! The node's keys: Ed25519 for webhooks, and an HMAC for the tokens that workers call back with.

use aws_lc_rs::{
    digest, hmac,
    signature::{Ed25519KeyPair, KeyPair},
};
use base64_simd::URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};

use crate::store::{
    Batch, Read, Store, StoreError,
    kv::{Secrets, SecretsKey, SubscriptionRecord, random_secret},
};

pub struct Signer {
    key: Ed25519KeyPair,
    key_id: String,
    token_key: hmac::Key,
}

impl Signer {
    pub(super) fn load(store: &Store) -> Result<Self, StoreError> {
        let stored = store.snapshot().get(&SecretsKey)?;
        let secrets = stored.map_or_else(|| create(store), Ok)?;
        let key = Ed25519KeyPair::from_seed_unchecked(&secrets.ed25519_seed)
            .map_err(|_| StoreError::corrupt("the webhook signing key is not valid"))?;
        // The key's RFC 7638 thumbprint.
        let x = BASE64.encode_to_string(key.public_key());
        let canonical = format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{x}"}}"#);
        let thumbprint = digest::digest(&digest::SHA256, canonical.as_bytes());
        let key_id = format!("ds_{}", BASE64.encode_to_string(thumbprint));
        Ok(Self { key, key_id, token_key: hmac::Key::new(hmac::HMAC_SHA256, &secrets.token_key) })
    }

    pub fn key_id(&self) -> &str {
        &self.key_id
    }

    /// Returns the public key as a JSON Web Key Set, with which receivers check webhooks.
    pub fn key_set(&self) -> Value {
        let x = BASE64.encode_to_string(self.key.public_key());
        json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": self.key_id, "use": "sig", "alg": "EdDSA", "x": x}]})
    }

    /// The value of `Webhook-Signature`.
    pub(super) fn sign(&self, body: &str, unix_seconds: u64) -> String {
        let signature = self.key.sign(format!("{unix_seconds}.{body}").as_bytes());
        format!(
            "t={unix_seconds},kid={},ed25519={}",
            self.key_id,
            BASE64.encode_to_string(signature)
        )
    }

    /// Makes a worker's token. It is valid for one generation, so it is of no use in a later wake.
    pub(super) fn token(&self, subscription: &SubscriptionRecord, generation: u64) -> String {
        let tag = hmac::sign(&self.token_key, claims(subscription, generation).as_bytes());
        format!("{generation}.{}", BASE64.encode_to_string(tag))
    }

    /// Returns the generation that a token is for, or `None` if the token is not genuine.
    pub(super) fn verify(&self, subscription: &SubscriptionRecord, token: &str) -> Option<u64> {
        let (generation, tag) = token.split_once('.')?;
        let generation = generation.parse().ok()?;
        let tag = BASE64.decode_to_vec(tag).ok()?;
        hmac::verify(&self.token_key, claims(subscription, generation).as_bytes(), &tag).ok()?;
        Some(generation)
    }
}

/// The text that a token signs. It includes the time of creation, so that a token does not work for
/// a later subscription with the same id.
fn claims(subscription: &SubscriptionRecord, generation: u64) -> String {
    format!("{generation} {} {}", subscription.created_at, subscription.id)
}

fn create(store: &Store) -> Result<Secrets, StoreError> {
    let secrets = Secrets { ed25519_seed: random_secret()?, token_key: random_secret()? };
    let mut batch = Batch::default();
    batch.put(&SecretsKey, &secrets);
    store.commit(batch).map(|()| secrets)
}
