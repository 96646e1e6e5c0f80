//! Which streams and chains a credential reaches, and what it may do there.

use std::sync::Arc;

use axum::http::Extensions;

use super::Principal;
use crate::{
    api::ApiError,
    prefix::{self, Prefix},
    store::kv::{KeyLimits, Operation},
    text::excerpt,
};

/// These apply on top of the scope. The default narrows nothing.
#[derive(Debug, Clone, Default)]
pub struct Permissions {
    pub(super) limits: Option<Arc<KeyLimits>>,
    /// The path of a signed URL. Only the routes of streams take one, and they check it first.
    pub(super) only_stream: Option<Arc<str>>,
}

impl Permissions {
    /// Returns those of a request's sender. Nothing is narrowed without `--auth` or on the control socket.
    pub fn of(request: &Extensions) -> &Self {
        static ALL: Permissions = Permissions { limits: None, only_stream: None };
        request.get::<Principal>().map_or(&ALL, |principal| &principal.permissions)
    }

    /// Returns the limits if they confine the key to some prefixes and chains.
    fn confinement(&self) -> Option<&KeyLimits> {
        self.limits.as_deref().filter(|it| !it.prefixes.is_empty() || !it.chains.is_empty())
    }

    /// Whether what concerns the whole node may be shown, such as its status.
    pub(super) fn may_read_all(&self) -> bool {
        self.confinement().is_none() && self.only_stream.is_none() && self.allows(Operation::Read)
    }

    fn allows(&self, operation: Operation) -> bool {
        let listed = self.limits.as_ref().map_or(&[][..], |limits| &limits.operations);
        listed.is_empty() || listed.contains(&operation)
    }

    /// Returns the prefixes under which an operation may be done, or refuses if it may be done nowhere.
    pub fn prefixes(&self, operation: Operation) -> Result<&[Prefix], ApiError> {
        match self.confinement() {
            _ if !self.allows(operation) => {
                Err(ApiError::forbidden(format!("this credential may not {operation}")))
            }
            Some(limits) if limits.prefixes.is_empty() => {
                Err(ApiError::forbidden("this credential is for chains, and not for streams"))
            }
            confinement => Ok(confinement.map_or(Prefix::ALL, |limits| &limits.prefixes)),
        }
    }

    /// Refuses a signed URL that is for another path.
    pub fn check_signed_path(&self, path: &str) -> Result<(), ApiError> {
        self.only_stream
            .as_deref()
            .is_none_or(|own| own == path)
            .then_some(())
            .ok_or_else(|| out_of_reach(path))
    }

    /// The answer is the same whether or not there is a stream at the path.
    pub fn check_stream(&self, operation: Operation, path: &str) -> Result<(), ApiError> {
        self.check_signed_path(path)?;
        prefix::any_covers(self.prefixes(operation)?, path)
            .then_some(())
            .ok_or_else(|| out_of_reach(path))
    }

    /// Returns the names of the chains that may be read, or `None` if all may.
    pub fn chains(&self) -> Option<&[String]> {
        match self.allows(Operation::Read) {
            true => self.confinement().map(|limits| &limits.chains[..]),
            false => Some(&[]),
        }
    }

    pub fn may_read_chain(&self, name: &str) -> bool {
        self.chains().is_none_or(|names| names.iter().any(|it| it == name))
    }
}

fn out_of_reach(path: &str) -> ApiError {
    ApiError::forbidden(format!("this credential does not reach {}", excerpt(path)))
}
