//! Ethereum JSON-RPC under `/rpc`, over HTTP and WebSocket.
//!
//! What the store has is answered in `read`. State, and history that the store lacks, go to the
//! chain's upstreams through `proxy`. Filters and subscriptions are positions that `watch` moves on.

mod call;
mod error;
mod filters;
mod http;
mod log_filter;
mod methods;
mod missing;
mod params;
mod proxy;
mod read;
mod session;
mod subscriptions;
mod watch;
mod websocket;

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::http::Method;
use tokio::sync::Semaphore;

pub use self::http::handle;
use self::{filters::Filters, proxy::Proxy, read::BlockCache};
use super::{
    Context,
    auth::{Access, Meter},
};
use crate::{cache::byte_cache, chain::ChainName, ingest::rpc::Caller, memory::Share};

const ROOT: &str = "/rpc";
/// The most bytes in a request's body or a WebSocket message, as in geth.
const MAX_REQUEST_BYTES: usize = 5 << 20;

#[derive(Debug, Clone)]
pub struct Options {
    /// The size beyond which `eth_getLogs` and `trace_filter` ask for a smaller range.
    pub max_result_bytes: usize,
    /// How long a filter lasts without being polled.
    pub filter_timeout: Duration,
    /// Whether signed transactions are passed to the upstreams.
    pub allows_sending: bool,
}

/// What this frontend shares among requests.
pub struct Rpc {
    context: Arc<Context>,
    options: Options,
    /// The chain that `/rpc` serves, if the user chose one.
    default_chain: Option<ChainName>,
    /// Clients ask for a block, then its receipts, and often for each of its transactions.
    blocks: BlockCache,
    proxy: Arc<Proxy>,
    filters: Filters,
    /// The room for filters and subscriptions, of which each takes a share by its size.
    watch_room: Arc<Semaphore>,
}

impl Rpc {
    /// `upstreams` has an entry for each chain that has any, by the chain's name.
    pub fn new(
        context: Arc<Context>,
        options: Options,
        default_chain: Option<ChainName>,
        upstreams: HashMap<String, Caller>,
    ) -> Self {
        let cache_bytes = context.store.budget().bytes(Share::RpcCaches) / 2;
        Self {
            blocks: byte_cache(cache_bytes),
            proxy: Arc::new(Proxy::new(upstreams, cache_bytes)),
            filters: Filters::new(options.filter_timeout),
            watch_room: Semaphore::new(watch::ROOM).into(),
            context,
            options,
            default_chain,
        }
    }
}

pub fn is_own(path: &str) -> bool {
    path.strip_prefix(ROOT).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Every request is a read, although it is a POST. Many clients can be given nothing but a URL, so
/// the credential may be in that.
pub fn access(_: &Method, path: &str) -> Option<Access> {
    is_own(path).then_some(Access {
        takes_query_token: true,
        takes_path_key: true,
        meter: Meter::JsonRpc,
        ..Access::READ.checking_permissions()
    })
}
