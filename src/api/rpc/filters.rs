//! The filters that clients poll. They are kept in memory, so a restart loses them as it does in a node.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    error::RpcError,
    params::Params,
    watch::{Interest, Watch},
};
use crate::{api::auth::Principal, block::BlockRef, chain::Chain, kinds::evm::render::object};

/// The most filters of one client, on a node that runs with `--auth`.
const MAX_OF_ONE_CLIENT: usize = 1000;

pub struct Filter {
    watch: Arc<Watch>,
    owner: Option<Principal>,
    /// The parameters that it was made with.
    params: Params,
    /// It is locked during a poll, so that no change is given twice.
    position: tokio::sync::Mutex<Option<BlockRef>>,
}

pub struct Filters {
    timeout: Duration,
    /// Each filter by its id, and when it was last used.
    all: Mutex<HashMap<String, (Arc<Filter>, Instant)>>,
}

impl Filters {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, all: Mutex::default() }
    }

    /// Frees the room of the filters that have expired.
    pub fn sweep(&self) {
        self.all.lock().retain(|_, (_, used)| used.elapsed() < self.timeout);
    }

    /// Adds a filter, and returns its id.
    pub fn install(
        &self,
        owner: Option<&Principal>,
        watch: Watch,
        params: &Params,
    ) -> Result<String, RpcError> {
        let mut all = self.all.lock();
        let count = |owner: &Principal| {
            let live = all.values().filter(|(_, used)| used.elapsed() < self.timeout);
            live.flat_map(|(it, _)| &it.owner).filter(|other| owner.is_same(other)).count()
        };
        if owner.map_or(0, count) >= MAX_OF_ONE_CLIENT {
            return Err(RpcError::server(format_args!(
                "a client has at most {MAX_OF_ONE_CLIENT} filters"
            )));
        }
        // Fields that mean nothing must not take memory for as long as the filter lasts.
        let mut params =
            Params(params.0.iter().take(1).filter(|it| it.is_object()).cloned().collect());
        for given in params.0.iter_mut().filter_map(|it| it.as_object_mut()) {
            let is_logs = matches!(watch.interest, Interest::Logs(_));
            given.retain(|name, _| {
                is_logs && ["fromBlock", "toBlock", "address", "topics"].contains(&name.as_str())
            });
        }
        let id = watch.id.clone();
        let position = watch.start.clone().into();
        let filter = Filter { watch: Arc::new(watch), owner: owner.cloned(), params, position };
        all.insert(id.clone(), (Arc::new(filter), Instant::now()));
        Ok(id)
    }

    /// Returns a filter, and starts its time to expiry again.
    pub fn find(&self, chain: &Chain, id: &str) -> Result<Arc<Filter>, RpcError> {
        match self.all.lock().get_mut(id) {
            Some((filter, used))
                if used.elapsed() < self.timeout && filter.watch.chain.key == chain.key =>
            {
                *used = Instant::now();
                Ok(filter.clone())
            }
            _ => Err(not_found()),
        }
    }

    pub fn uninstall(&self, chain: &Chain, id: &str) -> bool {
        self.find(chain, id).is_ok() && self.all.lock().remove(id).is_some()
    }
}

/// viem makes a filter again only after this code.
fn not_found() -> RpcError {
    RpcError::server("filter not found")
}

impl Filter {
    /// Appends the changes since the last poll.
    pub async fn changes(&self, out: &mut Vec<u8>) -> Result<(), RpcError> {
        let mut position = self.position.lock().await;
        let changes = self.watch.changes(position.clone(), b',').await?;
        *position = changes.position;
        out.push(b'[');
        out.extend(changes.items);
        object::close(out, b']');
        Ok(())
    }

    /// Returns the parameters for `eth_getLogs`, if it is a filter for logs.
    pub fn log_params(&self) -> Result<Params, RpcError> {
        matches!(self.watch.interest, Interest::Logs(_))
            .then(|| self.params.clone())
            .ok_or_else(not_found)
    }
}
