//! What travels from a source to its chain's committer, and the limit on its size.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};

use super::{Event, IngestError, Origin};
use crate::chain::Compressed;

/// Whose events a pipeline carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Source,
    Backfill,
    /// A backfill that runs at a lower priority than the rest of a running node.
    Background,
}

/// A compressed payload with its rows, or `None` for a block that is stored already.
pub(super) type Prepared = Result<Option<Compressed>, IngestError>;

/// A payload that is prepared already, or will be by a thread of the pool.
pub(super) enum Payload {
    Ready(Prepared),
    Later(Receiver<Prepared>),
}

impl Payload {
    pub(super) fn wait(self) -> Prepared {
        match self {
            Self::Ready(prepared) => prepared,
            Self::Later(receiver) => receiver.recv().map_err(|_| IngestError::Panicked)?,
        }
    }
}

pub(super) enum Item {
    Event(Origin, Event<Payload>, Permit),
    /// Answered once all that came before it is durable.
    Flush(Sender<()>),
    /// Travels in order too, so that a fault shows only once all that came before it is durable.
    End(Result<(), IngestError>),
}

/// Bounds the bytes in the queue.
pub(super) struct Budget {
    /// Payload bytes between the source and the writer. One larger block is let through alone.
    limit: usize,
    used: Mutex<usize>,
    freed: Condvar,
}

/// A share of the bytes in flight, given back on drop.
pub(super) struct Permit {
    budget: Arc<Budget>,
    pub bytes: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: Mutex::new(0), freed: Condvar::new() })
    }

    pub fn used(&self) -> usize {
        *self.used.lock()
    }

    /// Takes a share, and blocks the thread until there is room for it.
    pub fn acquire(self: &Arc<Self>, bytes: usize) -> Permit {
        let mut used = self.used.lock();
        self.freed.wait_while(&mut used, |used| *used > 0 && *used + bytes > self.limit);
        *used += bytes;
        Permit { budget: self.clone(), bytes }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *self.budget.used.lock() -= self.bytes;
        self.budget.freed.notify_one();
    }
}
