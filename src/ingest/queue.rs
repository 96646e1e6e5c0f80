//! The items in the queue from a source to its chain's committer, and the limit on their total
//! size.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};

use super::{Event, IngestError, Origin};
use crate::chain::Compressed;

/// Says whether a pipeline carries the events of a live source or of a backfill.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Source,
    Backfill,
    /// A backfill that runs at a lower priority than the rest of a running node.
    Background,
}

/// A compressed payload with its rows, or `None` if the block is already stored intact.
pub(super) type Prepared = Result<Option<Compressed>, IngestError>;

/// A payload that has been prepared, or that a thread of the pool is still to prepare.
pub(super) enum Payload {
    Ready(Prepared),
    Later(Receiver<Prepared>),
}

impl Payload {
    /// Returns the prepared payload. It blocks the thread until that is ready.
    pub(super) fn wait(self) -> Prepared {
        match self {
            Self::Ready(prepared) => prepared,
            Self::Later(receiver) => receiver.recv().map_err(|_| IngestError::Panicked)?,
        }
    }
}

pub(super) enum Item {
    Event(Origin, Event<Payload>, Permit),
    /// The committer answers this once all earlier events are durable.
    Flush(Sender<()>),
    /// Ends the pipeline. It is queued like an event, so that an error is reported only once all
    /// earlier events are durable.
    End(Result<(), IngestError>),
}

/// Bounds the bytes in the queue.
pub(super) struct Budget {
    /// The most bytes that may be in flight. A larger block is admitted when nothing else is.
    limit: usize,
    used: Mutex<usize>,
    freed: Condvar,
}

/// A share of the budget, which is released when the permit is dropped.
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

    /// Takes a share of the budget. It blocks the thread until enough is free.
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
