//! Who sent a request, and what they may do.

use std::net::IpAddr;

use alloy_primitives::Address;
use tokio_util::sync::CancellationToken;

use crate::store::kv::Scope;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Identity {
    Anonymous(IpAddr),
    Key { id: u32, scope: Scope },
    Operator(Address),
}

/// Who sent a request. Handlers find it among the request's extensions, if the node is guarded.
#[derive(Debug, Clone)]
pub struct Principal {
    pub(super) identity: Identity,
    /// `None` may not even read.
    pub(super) scope: Option<Scope>,
    /// Cancelled when its key is revoked.
    pub revoked: Option<CancellationToken>,
}

impl Principal {
    pub fn may_read(&self) -> bool {
        self.scope.is_some()
    }
}
