//! Append-only streams, on the same store and writer as the chains.
//!
//! Each stream has a staged state, which decides requests, and a committed state, which readers
//! see. A request is decided and queued under the stream's lock, and the lock is released before
//! the sync, so many requests can share one sync. The store's writer updates the committed state
//! once the change is durable, whether or not the client is still there. An answer that depends on
//! staged state also waits until that state is durable.

mod append;
pub mod archive;
mod change;
mod content;
mod create;
mod error;
mod expiry;
mod janitor;
pub mod json;
pub mod list;
mod offset;
mod path;
mod policy;
mod precondition;
mod producers;
mod read;
mod remove;
mod retention;
mod slot;
pub mod subscriptions;
#[cfg(test)]
mod tests;
mod verify;

use std::{collections::HashSet, sync::Arc};

use parking_lot::Mutex;

pub use self::{
    append::Append,
    content::ContentType,
    create::{Create, Fork},
    error::{AccessError, AppendError, CreateError, DeleteError, ReadError},
    offset::Offset,
    path::{InvalidPath, StreamPath},
    policy::{ByPrefix, QuotaExceeded, Retention},
    precondition::{Expected, Precondition, PreconditionFailed},
    read::Reader,
    slot::StreamState,
    verify::verify,
};
use self::{change::Changes, janitor::Garbage, policy::Quotas, slot::Slots};
use crate::{
    clock::Clock,
    prefix::Prefix,
    store::{
        Read, Store, StoreError,
        kv::{LastStreamKey, StreamId},
    },
};

/// The limits and retention settings of streams.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub max_path_bytes: usize,
    pub max_json_depth: usize,
    pub max_producers: Option<usize>,
    pub max_fork_depth: usize,
    pub retention: Retention,
    /// The most bytes that the streams under each prefix may hold together.
    pub quotas: Vec<(Prefix, u64)>,
}

/// All application streams of a node.
pub struct Streams {
    store: Arc<Store>,
    options: Options,
    clock: Clock,
    slots: Slots,
    quotas: Quotas,
    /// The lock for creating and removing streams, which also guards the last id given out. Code
    /// that locks more than one stream takes this first, so the order of those locks cannot cause a
    /// deadlock. It is not held across a sync.
    structure: Mutex<StreamId>,
    /// The streams that this process has created are those with an id above this.
    last_inherited: StreamId,
    /// A random number that stands for this process in timelines.
    writer: u64,
    changes: Arc<Changes>,
    /// The streams that have outgrown `keep_bytes` and wait to be trimmed.
    oversized: Mutex<HashSet<StreamPath>>,
    garbage: Arc<Mutex<Option<Garbage>>>,
}

impl Streams {
    /// Opens the streams of a store. Each is loaded when it is first used, so this takes the same
    /// time however many there are, apart from those under a quota.
    pub fn load(
        store: Arc<Store>,
        options: Options,
        clock: Clock,
    ) -> Result<Arc<Self>, StoreError> {
        let last = store.snapshot().get(&LastStreamKey)?.unwrap_or_default();
        // Two copies of a store must not give out the same ids, even if the clock is behind them.
        let skipped_to = StreamId(last.0 + fastrand::u64(..1 << 20));
        let quotas = Quotas::load(&store.snapshot(), &options.quotas)?;
        Ok(Arc::new(Self {
            store,
            options,
            clock,
            slots: Slots::default(),
            quotas,
            structure: Mutex::new(skipped_to),
            last_inherited: last,
            writer: fastrand::u64(1..),
            changes: Arc::default(),
            oversized: Mutex::default(),
            garbage: Arc::default(),
        }))
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }
}
