//! Where reads run: off the async threads, and history behind everything else.

use std::{num::NonZero, sync::LazyLock, thread::available_parallelism};

use tokio::runtime::{Builder, Runtime};

use super::StoreError;
use crate::priority::come_second;

/// Only its pool of blocking threads is used. Two for each core keep them busy while some wait for
/// the disk.
static HISTORY: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_current_thread()
        .max_blocking_threads(2 * available_parallelism().map_or(1, NonZero::get))
        .thread_name("history")
        .on_thread_start(come_second)
        .build()
        .expect("a runtime without drivers needs nothing from the system")
});

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Live,
    /// For readers who are far behind. They get the time that writes and live readers leave.
    History,
}

impl Lane {
    /// The read starts at once, whether or not the future is polled.
    pub fn run<T, E, F>(self, read: F) -> impl Future<Output = Result<T, E>> + use<T, E, F>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
        F: FnOnce() -> Result<T, E> + Send + 'static,
    {
        let task = match self {
            Self::Live => tokio::task::spawn_blocking(read),
            Self::History => HISTORY.spawn_blocking(read),
        };
        async { task.await.map_err(|error| StoreError::Engine(error.to_string().into()))? }
    }
}

/// Runs store reads off the async threads.
pub async fn blocking<T: Send + 'static, E: From<StoreError> + Send + 'static>(
    read: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    Lane::Live.run(read).await
}
