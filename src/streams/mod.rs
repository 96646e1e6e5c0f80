//! Append-only streams, on the same store and writer as the chains.
//!
//! Each stream has a staged state, which decides requests, and a shown state, which readers see.
//! A request is decided and queued under the stream's lock, so many can share one sync, and the
//! store's writer shows the result once it is durable, whether or not the client is still there.
//! An answer that rests on staged state waits for that state to be durable too.

mod append;
mod change;
mod content;
mod create;
mod error;
mod expiry;
mod janitor;
pub mod json;
mod offset;
mod path;
mod read;
mod remove;
mod retention;
mod slot;
pub mod subscriptions;
#[cfg(test)]
mod tests;
mod verify;

use std::{collections::HashSet, sync::Arc, time::Duration};

use parking_lot::Mutex;

pub use self::{
    append::Append,
    content::ContentType,
    create::{Create, Fork},
    error::{AccessError, AppendError, CreateError, ReadError},
    offset::Offset,
    path::{InvalidPath, StreamPath},
    read::Reader,
    slot::StreamState,
    verify::verify,
};
use self::{change::Changes, janitor::Garbage, slot::Slots};
use crate::{
    clock::Clock,
    store::{
        Read, Store, StoreError,
        kv::{LastStreamKey, StreamId},
    },
};

#[derive(Debug, Clone)]
pub struct Options {
    pub max_path_bytes: usize,
    pub max_json_depth: usize,
    pub max_producers: usize,
    pub max_fork_depth: usize,
    /// Retention: appends older than this are dropped.
    pub keep_for: Option<Duration>,
    /// Retention: appends before the last this many bytes of a stream are dropped.
    pub keep_bytes: Option<u64>,
}

pub struct Streams {
    store: Arc<Store>,
    options: Options,
    clock: Clock,
    slots: Slots,
    /// The last id given out. Whoever locks more than one stream takes this first, so that lock
    /// order never matters. It is not held across a sync.
    structure: Mutex<StreamId>,
    changes: Arc<Changes>,
    /// Streams that have outgrown `keep_bytes`.
    oversized: Mutex<HashSet<StreamPath>>,
    garbage: Arc<Mutex<Option<Garbage>>>,
}

impl Streams {
    /// Streams are loaded as they are used, so this takes the same time for any number of them.
    pub fn load(
        store: Arc<Store>,
        options: Options,
        clock: Clock,
    ) -> Result<Arc<Self>, StoreError> {
        let last = store.snapshot().get(&LastStreamKey)?.unwrap_or_default();
        Ok(Arc::new(Self {
            store,
            options,
            clock,
            slots: Slots::default(),
            structure: Mutex::new(last),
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
