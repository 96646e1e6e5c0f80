//! What the gRPC services share: the choice of chain, opening a stream, and error codes.

pub(super) mod call;
pub(super) mod frames;
pub(super) mod pump;

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, timeout_at};
use tonic::{Code, Status, metadata::MetadataMap};

use super::Context;
use crate::{
    chain::kind::{InvalidFilter, RowsError},
    chain::{Chain, ChainName, PositionError},
    store::{ReadPool, StoreError},
    wire::CHAIN_KEY,
};

/// The limit is high because filters of many megabytes are usual.
pub(super) const MAX_REQUEST_BYTES: usize = 64 << 20;

/// How long a request waits for this node to reach its cursor.
pub(super) const CURSOR_WAIT: Duration = Duration::from_secs(2);

/// The state of one gRPC port. The frontends implement their services for it.
#[derive(Clone)]
pub(super) struct Port {
    pub context: Arc<Context>,
    /// The chain for requests that name none, if the port has one.
    pub default_chain: Option<ChainName>,
}

impl Port {
    /// Returns the chain that the request names, or else the port's default, or else the node's.
    pub fn chain(&self, metadata: &MetadataMap) -> Result<Arc<Chain>, Status> {
        if let Some(name) = metadata.get(CHAIN_KEY) {
            let name = String::from_utf8_lossy(name.as_bytes());
            return self.context.chain(&name).map_err(Status::not_found);
        }
        let name = self.default_chain.as_ref().map(ChainName::as_str);
        match name.or_else(|| self.context.implied_chain()) {
            Some(name) => self.context.chain(name).map_err(Status::not_found),
            None if self.context.chains.all().is_empty() => {
                Err(Status::not_found(self.context.list_chains()))
            }
            None => Err(Status::invalid_argument(format!(
                "name a chain with the metadata key {CHAIN_KEY}: {}",
                self.context.list_chains()
            ))),
        }
    }
}

/// Opens a stream after the position with this number. A replica may be a moment behind the node
/// that the client comes from, so it tries again as its chain changes.
pub(super) async fn open_at<R: Send + Sync + 'static, T: Send + 'static>(
    chain: Arc<Chain>,
    number: Option<u64>,
    request: R,
    open: fn(Arc<Chain>, &R) -> Result<T, Status>,
) -> Result<T, Status> {
    let request = Arc::new(request);
    let deadline = Instant::now() + CURSOR_WAIT;
    let mut changes = chain.subscribe();
    let read_pool = number.map_or(ReadPool::Live, |number| chain.read_pool_at(number));
    loop {
        changes.borrow_and_update();
        let own = chain.clone();
        let request = request.clone();
        let opened = read_pool.run(move || open(own, &request)).await;
        let is_early =
            chain.is_replica() && opened.as_ref().is_err_and(|it| it.code() == Code::Unavailable);
        if !is_early
            || Instant::now() > deadline
            || timeout_at(deadline, changes.changed()).await.is_err()
        {
            return opened;
        }
    }
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        match &error {
            StoreError::Absent(cause) => return Self::failed_precondition(cause.to_string()),
            StoreError::Transient(_) => return Self::unavailable(error.to_string()),
            _ => {}
        }
        tracing::error!("a call failed: {error}");
        match error {
            StoreError::Corrupt(_) => Self::data_loss(error.to_string()),
            _ => Self::internal(error.to_string()),
        }
    }
}

impl From<PositionError> for Status {
    fn from(error: PositionError) -> Self {
        match error {
            PositionError::Store(error) => error.into(),
            PositionError::NotYet(_) => {
                Self::unavailable(format!("cannot start at that cursor: {error}"))
            }
            _ => Self::invalid_argument(format!("cannot start at that cursor: {error}")),
        }
    }
}

impl From<InvalidFilter> for Status {
    fn from(error: InvalidFilter) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

impl From<RowsError> for Status {
    fn from(error: RowsError) -> Self {
        match error {
            RowsError::Store(error) => error.into(),
            RowsError::Undecodable { .. } => Self::failed_precondition(error.to_string()),
            RowsError::WrongKind(_) | RowsError::TooMuch(_) => {
                Self::invalid_argument(error.to_string())
            }
        }
    }
}
