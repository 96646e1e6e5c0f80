//! How many connections the node holds. Past that, a few at a time are told so, and the rest wait in
//! the kernel's backlog.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::descriptors;

const REFUSALS: usize = 32;

pub struct ConnectionLimiter {
    served: Arc<Semaphore>,
    refused: Arc<Semaphore>,
}

/// Given back when dropped.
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
