//! Starts each chain's views. If a chain's source is JSON-RPC, its views may also send `eth_call`
//! requests to its upstreams.

use std::sync::Arc;

use alloy_primitives::Address;
use futures_util::{FutureExt, future::BoxFuture};
use serde_json::json;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{NodeOptions, StartError};
use crate::{
    block::BlockRef,
    chain::Chains,
    ingest::{SourceKind, rpc},
    kinds::evm::rpc::parse_bytes,
    store::Store,
    views::{EthCall, Views},
};

pub fn start(
    options: &NodeOptions,
    store: &Arc<Store>,
    chains: &Chains,
    tasks: &TaskTracker,
    stop: &CancellationToken,
) -> Result<Views, StartError> {
    let mut views =
        Views::load(store.clone(), options.keep_events.unwrap_or(0), options.is_replica())?;
    views.replays_archive = options.replays_views;
    for chain in chains.all().iter().filter(|_| options.keep_events.is_some()) {
        let listed =
            options.chains.iter().find(|listed| listed.settings.name.as_str() == chain.name());
        // An error is ignored here, because the source meets the same one and reports it.
        let eth_call = listed.and_then(|listed| match &listed.source {
            Some(SourceKind::Rpc(endpoints)) => rpc::Caller::new(endpoints, &listed.remote).ok(),
            _ => None,
        });
        let eth_call = eth_call.map(|caller| Arc::new(caller) as Arc<dyn EthCall>);
        let settings = listed.map(|listed| listed.views.clone()).unwrap_or_default();
        views.follow(chain.clone(), settings, eth_call, tasks, stop.clone())?;
    }
    Ok(views)
}

impl EthCall for rpc::Caller {
    fn call<'a>(
        &'a self,
        block: &'a BlockRef,
        contract: Address,
        input: &'a [u8],
    ) -> BoxFuture<'a, Result<Option<Vec<u8>>, String>> {
        // The block is named by its hash, because after a reorg its number may belong to another
        // block.
        let at = json!({"blockHash": format!("0x{}", block.hash)});
        let params = json!([{"to": contract, "data": const_hex::encode_prefixed(input)}, at]);
        let answer = self.forward(None, "eth_call", params).map(|answer| match answer {
            Ok(returned) => {
                Ok(returned.and_then(|text| parse_bytes(text.json()).ok()).map(Vec::from))
            }
            Err(rpc::ForwardError::Refused { .. }) => Ok(None),
            Err(error) => Err(error.to_string()),
        });
        answer.boxed()
    }
}
