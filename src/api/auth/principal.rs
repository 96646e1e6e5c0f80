//! Who sent a request, and what they may do.

use std::net::IpAddr;

use alloy_primitives::Address;
use tokio_util::sync::CancellationToken;

use crate::store::kv::Scope;

/// What rate limits are counted by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Identity {
    Anonymous(IpAddr),
    Key { id: u32, scope: Scope },
    Operator(Address),
}

/// The sender of a request. With `--auth`, handlers find it among the request's extensions.
#[derive(Debug, Clone)]
pub struct Principal {
    pub(super) identity: Identity,
    /// A principal without a scope may not even read.
    pub(super) scope: Option<Scope>,
    /// This is cancelled when the principal's API key is revoked.
    pub revoked: Option<CancellationToken>,
}

impl Principal {
    pub fn is_same(&self, other: &Self) -> bool {
        self.identity == other.identity
    }

    pub fn may_read(&self) -> bool {
        self.scope.is_some()
    }
}
