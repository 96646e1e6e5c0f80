//! Who sent a request, and what they may do.

use std::net::IpAddr;

use alloy_primitives::Address;

use super::{Permissions, Validity};
use crate::store::kv::Scope;

/// What rate limits are counted by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Identity {
    Anonymous(IpAddr),
    Key {
        id: u32,
        scope: Scope,
    },
    /// Each signed URL has an allowance of its own, so that one browser cannot use up its key's.
    SignedUrl {
        hash: u64,
        key: u32,
        scope: Scope,
    },
    Operator(Address),
}

/// The sender of a request. With `--auth`, handlers find it among the request's extensions.
#[derive(Debug, Clone)]
pub struct Principal {
    pub(super) identity: Identity,
    /// A principal without a scope may not even read.
    pub(super) scope: Option<Scope>,
    /// Whether the request has yet to be counted towards the rate limit, by waiting for its turn.
    pub(super) must_wait: bool,
    pub permissions: Permissions,
    /// This is `None` unless the credential can end while a request is open.
    pub validity: Option<Validity>,
}

impl Principal {
    pub(super) fn new(identity: Identity, scope: Option<Scope>) -> Self {
        Self {
            identity,
            scope,
            must_wait: false,
            permissions: Permissions::default(),
            validity: None,
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.identity == other.identity
    }

    /// Whether what concerns the whole node may be shown to it.
    pub fn may_read_all(&self) -> bool {
        self.scope.is_some() && self.permissions.may_read_all()
    }
}
