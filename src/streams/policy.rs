//! The retention and the quotas that apply to a stream, by its path.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytesize::ByteSize;

use super::{StreamState, list::streams_under};
use crate::{
    prefix::Prefix,
    store::{Snapshot, StoreError},
};

/// A setting with a value for some prefixes, and perhaps one for all other paths.
#[derive(Debug, Clone, Default)]
pub struct ByPrefix<T> {
    pub otherwise: Option<T>,
    /// `None` lifts the limit under that prefix.
    pub prefixes: Vec<(Prefix, Option<T>)>,
}

impl<T: Copy> ByPrefix<T> {
    /// Returns the value of the longest prefix that covers the path.
    pub fn get(&self, path: &str) -> Option<T> {
        let covering = self.prefixes.iter().filter(|(prefix, _)| prefix.covers(path));
        covering.max_by_key(|(prefix, _)| prefix.as_str().len()).map_or(self.otherwise, |it| it.1)
    }

    pub fn values(&self) -> impl Iterator<Item = T> {
        self.prefixes.iter().filter_map(|(_, value)| *value).chain(self.otherwise)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Retention {
    /// Retention drops the appends that are older than this.
    pub keep_for: ByPrefix<Duration>,
    /// Retention drops the appends that come before the last this many bytes of a stream.
    pub keep_bytes: ByPrefix<u64>,
}

impl Retention {
    pub fn is_set(&self) -> bool {
        self.keep_for.values().count() + self.keep_bytes.values().count() > 0
    }

    pub fn applies_to(&self, path: &str) -> bool {
        self.keep_for.get(path).is_some() || self.keep_bytes.get(path).is_some()
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the streams under {prefix} would hold more than their quota of {}. Delete some", ByteSize(*limit))]
pub struct QuotaExceeded {
    prefix: Prefix,
    limit: u64,
}

/// The most bytes that the streams under a prefix may hold together.
pub(super) struct Quota {
    prefix: Prefix,
    limit: u64,
    /// This counts the staged changes too.
    used: AtomicU64,
}

/// Some quotas, which are all of a node's or those that cover one stream.
#[derive(Default)]
pub(super) struct Quotas(Vec<Arc<Quota>>);

impl Quotas {
    /// Adds up what the streams under each prefix hold.
    pub fn load(snapshot: &Snapshot, limits: &[(Prefix, u64)]) -> Result<Self, StoreError> {
        let load = |(prefix, limit): &(Prefix, u64)| {
            let mut used = 0;
            for record in streams_under(snapshot, prefix.as_str()) {
                let record = record?;
                if prefix.covers(&record.path) {
                    used += StreamState::load(snapshot, record)?.size();
                }
            }
            Ok(Arc::new(Quota { prefix: prefix.clone(), limit: *limit, used: used.into() }))
        };
        limits.iter().map(load).collect::<Result<_, _>>().map(Self)
    }

    pub fn covering(&self, path: &str) -> Self {
        Self(self.0.iter().filter(|quota| quota.prefix.covers(path)).cloned().collect())
    }

    /// Counts new bytes towards every quota, or towards none.
    pub fn take(&self, bytes: u64) -> Result<(), QuotaExceeded> {
        for (index, Quota { prefix, limit, used }) in self.0.iter().map(|it| &**it).enumerate() {
            let add = |used: u64| Some(used + bytes).filter(|sum| bytes == 0 || sum <= limit);
            if used.fetch_update(Relaxed, Relaxed, add).is_err() {
                Self(self.0[..index].to_vec()).give_back(bytes);
                return Err(QuotaExceeded { prefix: prefix.clone(), limit: *limit });
            }
        }
        Ok(())
    }

    pub fn give_back(&self, bytes: u64) {
        for quota in &self.0 {
            quota.used.fetch_sub(bytes, Relaxed);
        }
    }
}
