//! JSON web tokens, which operators get by signing in and signed URLs carry. They outlive a restart.

use std::time::Duration;

use alloy_primitives::{Address, keccak256};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, errors::ErrorKind};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::options::AuthOptions;
use crate::{
    clock::Clock,
    store::{
        Batch, Read, Store, StoreError,
        kv::{TokenSecretKey, random_secret},
    },
};

#[derive(Serialize, Deserialize)]
struct Claims {
    sub: Address,
    aud: String,
    iat: u64,
    exp: u64,
}

pub struct Tokens {
    secret: [u8; 32],
    pub lifetime: Duration,
    pub node_address: Address,
}

impl Tokens {
    pub fn load(store: &Store, options: &AuthOptions) -> Result<Self, StoreError> {
        let stored = store.snapshot().get(&TokenSecretKey)?;
        let secret = stored.map_or_else(|| create(store), Ok)?;
        let node_address =
            options.node_address.unwrap_or_else(|| Address::from_word(keccak256(secret)));
        Ok(Self { secret, lifetime: options.token_lifetime, node_address })
    }

    pub fn issue(&self, wallet: Address) -> String {
        let iat = Clock::system().now() / 1000;
        let aud = self.node_address.to_string();
        self.encode(&Claims { sub: wallet, aud, iat, exp: iat + self.lifetime.as_secs() })
    }

    /// Checks a token, and returns the wallet that it was issued to.
    pub fn verify(&self, token: &str) -> Result<Address, &'static str> {
        let audience = self.node_address.to_string();
        Ok(self.decode::<Claims>(token, &audience, "the token has expired. Sign in again")?.sub)
    }

    pub(super) fn encode(&self, claims: &impl Serialize) -> String {
        EncodingKey::from_secret(&self.secret)
            .and_then(|key| jsonwebtoken::encode(&Header::new(Algorithm::HS256), claims, &key))
            .expect("HMAC cannot fail")
    }

    /// Checks a token's signature, audience and expiry. `expired` is the error for the last.
    pub(super) fn decode<T: DeserializeOwned>(
        &self,
        token: &str,
        audience: &str,
        expired: &'static str,
    ) -> Result<T, &'static str> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.leeway = 0;
        validation.set_audience(&[audience]);
        let key = DecodingKey::from_secret(&self.secret);
        match key.and_then(|key| jsonwebtoken::decode(token, &key, &validation)) {
            Ok(token) => Ok(token.claims),
            Err(error) if *error.kind() == ErrorKind::ExpiredSignature => Err(expired),
            Err(_) => Err("the credential is neither an API key nor a token of this node"),
        }
    }
}

fn create(store: &Store) -> Result<[u8; 32], StoreError> {
    let secret = random_secret()?;
    let mut batch = Batch::default();
    batch.put(&TokenSecretKey, &secret);
    store.commit(batch).map(|()| secret)
}
