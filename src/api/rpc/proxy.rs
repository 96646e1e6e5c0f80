//! Passes calls to a chain's upstreams. Equal calls that are in flight share one, and results that can
//! never change are cached.

use std::{collections::HashMap, sync::Arc};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, WeakShared},
};
use parking_lot::Mutex;
use serde_json::Value;

use super::{error::RpcError, params::Params, read::identity::id_of};
use crate::{
    cache::{ByteCache, byte_cache},
    chain::Chain,
    ingest::rpc::{Caller, ForwardError},
};

/// The most distinct calls that wait for upstreams, over all chains.
const MAX_IN_FLIGHT: usize = 4096;

/// The SHA-256 of a chain's name, a method and its parameters. Clients share answers, so nobody must be
/// able to make two calls with one key.
type Key = [u8; 32];
type Outcome = Result<Bytes, RpcError>;

pub struct Proxy {
    upstreams: HashMap<String, Caller>,
    in_flight: Mutex<HashMap<Key, WeakShared<BoxFuture<'static, Outcome>>>>,
    results: ByteCache<Key, Bytes>,
}

/// Takes a call off the list once it has ended, or once no client waits for it any more.
struct Listed(Arc<Proxy>, Key);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.in_flight.lock().remove(&self.1);
    }
}

impl Proxy {
    pub fn new(upstreams: HashMap<String, Caller>, cache_bytes: usize) -> Self {
        Self { upstreams, in_flight: Mutex::default(), results: byte_cache(cache_bytes) }
    }

    pub fn has_upstream(&self, chain: &Chain) -> bool {
        self.upstreams.contains_key(chain.name())
    }

    /// Returns a call's result as JSON. `is_fixed` says that it may be cached.
    pub async fn call(
        self: &Arc<Self>,
        chain: &Arc<Chain>,
        method: &'static str,
        params: Params,
        is_fixed: bool,
    ) -> Outcome {
        let params = Value::Array(params.0);
        let mut key = Key::default();
        key.copy_from_slice(
            digest(&SHA256, format!("{} {method} {params}", chain.name()).as_bytes()).as_ref(),
        );
        let outcome = {
            let mut in_flight = self.in_flight.lock();
            if let Some(result) = self.results.get(&key) {
                return Ok(result);
            }
            if in_flight.len() >= MAX_IN_FLIGHT && !in_flight.contains_key(&key) {
                let cause = format!("{MAX_IN_FLIGHT} calls are waiting for the upstreams");
                return Err(RpcError::new(RpcError::BUSY, "too many requests").because(cause));
            }
            in_flight.get(&key).and_then(WeakShared::upgrade).unwrap_or_else(|| {
                let (listed, chain) = (Listed(self.clone(), key), chain.clone());
                let call = async move {
                    let Listed(proxy, _) = &listed;
                    let result = proxy.ask(&chain, method, params).await?;
                    if is_fixed && result != "null" {
                        proxy.results.insert(key, result.clone());
                    }
                    Ok(result)
                };
                let call = call.boxed().shared();
                in_flight.extend(call.downgrade().map(|weak| (key, weak)));
                call
            })
        };
        outcome.await
    }

    async fn ask(&self, chain: &Chain, method: &'static str, params: Value) -> Outcome {
        let Some(caller) = self.upstreams.get(chain.name()) else {
            return Err(RpcError::no_method(method).because(format_args!(
                "it needs a node, and chain {} has no upstream. Give it --rpc or --jsonrpc-upstream",
                chain.name()
            )));
        };
        match caller.forward(id_of(chain), method, params).await {
            Ok(result) => {
                Ok(Bytes::copy_from_slice(result.unwrap_or_default().json().raw().as_bytes()))
            }
            Err(ForwardError::Refused { code, message, data }) => {
                Err(RpcError { code, message, data })
            }
            Err(error @ ForwardError::Limited(_)) => Err(RpcError::new(RpcError::BUSY, error)),
            Err(error @ ForwardError::Unreachable(_)) => Err(RpcError::internal(error)),
        }
    }
}
