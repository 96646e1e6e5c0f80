//! The tokens in signed URLs. Each stands for a part of an API key: one stream, some operations and a
//! short time. Nothing is stored for one, and it ends when its key is revoked.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{AccessControl, Authenticator, Permissions, Principal, Validity, principal::Identity};
use crate::{
    api::ApiError,
    clock::Clock,
    store::kv::{KeyLimits, Operation},
};

pub(super) const PREFIX: &str = "signed_";
/// It keeps these tokens and the operators' from being taken for each other.
const AUDIENCE: &str = "stream";

#[derive(Serialize, Deserialize)]
struct Claims {
    aud: String,
    /// In Unix seconds.
    exp: u64,
    /// The key's id, and when it was made.
    key: (u32, u64),
    path: String,
    operations: Vec<Operation>,
}

impl AccessControl {
    /// Returns a token for one stream, and when it expires in Unix milliseconds. The caller has checked
    /// the sender's permissions, which also apply whenever the token is used.
    pub fn sign(
        &self,
        sender: Option<&Principal>,
        path: String,
        operations: Vec<Operation>,
        lifetime: Duration,
    ) -> Result<(String, u64), ApiError> {
        let found = match sender.map(|sender| sender.identity) {
            Some(Identity::Key { id, .. }) => self.keys.get(id),
            _ => None,
        };
        let (auth, found) = self.auth.as_ref().zip(found).ok_or_else(|| {
            ApiError::forbidden("a URL is signed with an API key, on a node that runs with --auth")
        })?;
        if found.key.scope < Operation::scope(&operations) {
            return Err(ApiError::forbidden("this needs a key with write scope"));
        }
        let exp = Clock::system().now().div_ceil(1000) + lifetime.as_secs();
        let key = (found.key.id, found.key.created_at);
        let claims = Claims { aud: AUDIENCE.to_owned(), exp, key, path, operations };
        let expires_at = found.limits.expires_at.unwrap_or(u64::MAX).min(exp * 1000);
        Ok((format!("{PREFIX}{}", auth.tokens.encode(&claims)), expires_at))
    }

    pub(super) fn identify_url(
        &self,
        auth: &Authenticator,
        token: &str,
    ) -> Result<Principal, &'static str> {
        let claims = auth.tokens.decode::<Claims>(token, AUDIENCE, "the signed URL has expired")?;
        let Claims { exp, key: (id, created_at), path, operations, .. } = claims;
        let found = self.keys.get(id).filter(|found| found.key.created_at == created_at);
        let found = found.ok_or("the API key that signed this URL was revoked")?;

        let scope = Operation::scope(&operations);
        let expires_at = Some(found.limits.expires_at.unwrap_or(u64::MAX).min(exp * 1000));
        let limits = KeyLimits { operations, ..(*found.limits).clone() };
        Ok(Principal {
            permissions: Permissions {
                limits: Some(Arc::new(limits)),
                only_stream: Some(path.into()),
            },
            validity: Some(Validity { expires_at, ..found.validity }),
            ..Principal::new(
                Identity::SignedUrl { hash: xxh3_64(token.as_bytes()), key: id, scope },
                Some(scope),
            )
        })
    }
}
