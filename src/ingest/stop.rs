//! The signal with which a source or a backfill is asked to stop.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio_util::sync::CancellationToken;

/// A request to stop. Threads can sleep on it, and futures can wait for its token.
#[derive(Debug, Default)]
pub(super) struct Stop {
    set: Mutex<bool>,
    changed: Condvar,
    /// A token that is cancelled when the request is made.
    pub token: CancellationToken,
}

impl Stop {
    pub fn set(&self) {
        *self.set.lock() = true;
        self.changed.notify_all();
        self.token.cancel();
    }

    pub fn is_set(&self) -> bool {
        *self.set.lock()
    }

    /// Sleeps until the request is made or the timeout passes, and returns whether it was made.
    pub fn wait(&self, timeout: Duration) -> bool {
        let mut set = self.set.lock();
        self.changed.wait_while_for(&mut set, |set| !*set, timeout);
        *set
    }
}
