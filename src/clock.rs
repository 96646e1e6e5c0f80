//! The time of day. It is passed to the code that needs it, so that tests of expiry need not sleep.

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> u64 + Send + Sync>);

impl Clock {
    pub fn system() -> Self {
        let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(Arc::new(move || now().as_millis() as u64))
    }

    #[cfg(test)]
    pub fn reading(millis: Arc<std::sync::atomic::AtomicU64>) -> Self {
        Self(Arc::new(move || millis.load(std::sync::atomic::Ordering::SeqCst)))
    }

    /// Returns the time in Unix milliseconds.
    pub fn now(&self) -> u64 {
        (self.0)()
    }
}

/// Formats Unix milliseconds as RFC 3339.
pub fn format_millis(millis: u64) -> String {
    let millis = i64::try_from(millis).unwrap_or(i64::MAX);
    format!("{:.3}", jiff::Timestamp::from_millisecond(millis).unwrap_or(jiff::Timestamp::MAX))
}
