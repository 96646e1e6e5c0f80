//! Limits how many connections the node holds. Beyond the limit, a few clients at a time are
//! accepted only to be refused, and the rest wait in the kernel's backlog.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::descriptors;

const REFUSALS: usize = 32;

pub struct ConnectionLimiter {
    served: Arc<Semaphore>,
    refused: Arc<Semaphore>,
}

/// Counts one connection towards the limit until it is dropped.
pub struct ConnectionPermit {
    pub is_served: bool,
    _permit: Option<OwnedSemaphorePermit>,
}

impl ConnectionLimiter {
    pub fn new(most: usize) -> Self {
        let served = Semaphore::new(most.min(descriptors::for_clients())).into();
        Self { served, refused: Semaphore::new(REFUSALS).into() }
    }

    pub async fn take(&self) -> ConnectionPermit {
        let (is_served, permit) = tokio::select! {
            biased;
            permit = self.served.clone().acquire_owned() => (true, permit),
            permit = self.refused.clone().acquire_owned() => (false, permit),
        };
        ConnectionPermit { is_served, _permit: permit.ok() }
    }
}
