//! For how long a credential works. What is open with it ends then too.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::clock::Clock;

/// The clock may be changed during a sleep, so no sleep is longer than this.
const MAX_SLEEP_MS: u64 = 60_000;

#[derive(Debug, Clone, Default)]
pub struct Validity {
    /// This is cancelled when the API key is revoked.
    pub(super) revoked: CancellationToken,
    /// In Unix milliseconds.
    pub(super) expires_at: Option<u64>,
}

impl Validity {
    /// Returns why the credential no longer works, if it does not.
    pub fn fault(&self) -> Option<&'static str> {
        if self.revoked.is_cancelled() {
            return Some("the key was revoked");
        }
        self.expires_at
            .filter(|at| *at <= Clock::system().now())
            .map(|_| "the credential has expired")
    }

    /// Waits until the credential no longer works, and returns why. For `None` it waits for ever.
    pub async fn ended(validity: Option<Self>) -> &'static str {
        let Some(validity) = validity else { return std::future::pending().await };
        loop {
            if let Some(fault) = validity.fault() {
                return fault;
            }
            let Some(at) = validity.expires_at else {
                validity.revoked.cancelled().await;
                continue;
            };
            let left = at.saturating_sub(Clock::system().now()).min(MAX_SLEEP_MS);
            let _ = tokio::time::timeout(Duration::from_millis(left), validity.revoked.cancelled())
                .await;
        }
    }
}
