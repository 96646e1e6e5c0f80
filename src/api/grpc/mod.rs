//! What the gRPC services share: the choice of chain, opening a stream, and error codes.

pub(super) mod call;
pub(super) mod frames;
pub(super) mod pump;

use std::{sync::Arc, time::Duration};

use axum::http::StatusCode;
use tokio::time::{Instant, timeout_at};
use tonic::{Code, Request, Status};

use super::{Context, auth::Permissions};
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
    pub fn chain<T>(&self, request: &Request<T>) -> Result<Arc<Chain>, Status> {
        let context = &self.context;
        let permissions = Permissions::of(request.extensions());
        let named =
            request.metadata().get(CHAIN_KEY).map(|it| String::from_utf8_lossy(it.as_bytes()));
        let unnamed = || context.unnamed_chain(self.default_chain.as_ref(), permissions);
        match named.as_deref().or_else(unnamed) {
            Some(name) => context.chain(name, permissions).map_err(|error| match error.status() {
                StatusCode::FORBIDDEN => Status::permission_denied(error.message()),
                _ => Status::not_found(error.message()),
            }),
            None if context.chains.all().is_empty() => {
                Err(Status::not_found(context.list_chains(permissions)))
            }
            None => Err(Status::invalid_argument(format!(
                "name a chain with the metadata key {CHAIN_KEY}: {}",
                context.list_chains(permissions)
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
