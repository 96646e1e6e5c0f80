//! Protocol state, scope and triage, derived from each chain by a reader like any other.
//!
//! A block's changes, its undo record, its events and the new position are one batch. So after a
//! crash or a reorg the views hold just what a replay of the canonical chain would give. Their only
//! clock is block time.

mod addition;
mod ahead;
mod apply;
mod calls;
mod deployments;
pub mod describe;
mod events;
pub mod families;
mod family;
mod follower;
mod identify;
mod log;
pub mod names;
mod protocols;
pub mod scope;
mod settings;
pub mod shapes;
mod shared;
pub mod state;
mod storage;
#[cfg(test)]
mod tests;
pub mod tokens;
mod transaction;
mod triage;
pub mod units;
mod universe;
mod update;

use std::{collections::HashMap, io, sync::Arc, thread};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::follower::Follower;
pub use self::{
    calls::EthCall,
    events::EventLog,
    settings::{Directory, Settings},
    universe::estimate as universe_estimate,
};
use crate::{
    block::BlockRef,
    chain::Chain,
    priority::set_idle_priority,
    store::{
        Store, StoreError,
        kv::{ChainKey, ViewHead, ViewSetup},
    },
};

/// Views that are within this many blocks of the head are only following it.
const LIVE_LAG: u64 = 8;

/// What `/status` shows of a chain's views.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    /// The number of the first block that the views were built from.
    pub start: Option<u64>,
    /// The number of the first block whose history and events are kept.
    pub history_start: Option<u64>,
    pub position: Option<BlockRef>,
    /// How far the views are behind the head.
    pub lag_blocks: u64,
    /// How many blocks could not be decoded. They were skipped, so the state may be out of date.
    pub undecodable_blocks: u64,
    pub error: Option<String>,
}

/// One chain's views, as the rest of the node sees them.
pub struct Handle {
    settings: Settings,
    directory: Mutex<Option<Arc<Directory>>>,
    setup: Mutex<Option<ViewSetup>>,
    head: Mutex<Option<ViewHead>>,
    error: Mutex<Option<String>>,
}

impl Handle {
    /// Returns the settings, with the chain's id.
    pub fn settings(&self, chain: &Chain) -> Settings {
        Settings { chain_id: chain.state().record.chain_id, ..self.settings.clone() }
    }

    /// Returns the known contracts and tokens. They depend on the chain's id, which a source may bring.
    pub fn directory(&self, chain: &Chain) -> Arc<Directory> {
        let mut directory = self.directory.lock();
        directory.take_if(|it| it.chain_id != chain.state().record.chain_id);
        directory.get_or_insert_with(|| Arc::new(self.settings(chain).directory())).clone()
    }

    /// Returns how far the views are behind the head, if that is more than is usual for live ones.
    pub fn behind(&self, chain: &Chain) -> Option<u64> {
        Some(self.report(chain).lag_blocks).filter(|lag| *lag > LIVE_LAG)
    }

    pub fn report(&self, chain: &Chain) -> Report {
        let head = self.head.lock().clone();
        let setup = self.setup.lock().clone();
        let meta = &chain.state().meta;
        let next = head.as_ref().map(|head| head.position.number + 1);
        let next = next.or(meta.first().map(|first| first.number())).unwrap_or(0);
        Report {
            start: setup.as_ref().map(|setup| setup.start),
            history_start: setup.map(|setup| setup.history_start),
            lag_blocks: meta.head().map_or(0, |head| (head.number() + 1).saturating_sub(next)),
            undecodable_blocks: head.as_ref().map_or(0, |head| head.undecodable_blocks),
            position: head.map(|head| head.position),
            error: self.error.lock().clone(),
        }
    }
}

pub struct Views {
    pub events: Arc<EventLog>,
    handles: HashMap<ChainKey, Arc<Handle>>,
    /// Whether a replica reads all history from the archive to build its views.
    pub replays_archive: bool,
}

impl Views {
    pub fn load(store: Arc<Store>, keep_events: u64, is_replica: bool) -> Result<Self, StoreError> {
        Ok(Self {
            events: Arc::new(EventLog::load(store, keep_events, is_replica)?),
            handles: HashMap::new(),
            replays_archive: false,
        })
    }

    /// Follows a chain on a thread of its own, which `tasks` waits for, until it is told to stop.
    pub fn follow(
        &mut self,
        chain: Arc<Chain>,
        settings: Settings,
        eth_call: Option<Arc<dyn EthCall>>,
        tasks: &TaskTracker,
        stop: CancellationToken,
    ) -> io::Result<()> {
        let handle = Arc::new(Handle {
            settings,
            directory: Mutex::default(),
            setup: Mutex::default(),
            head: Mutex::default(),
            error: Mutex::default(),
        });
        self.handles.insert(chain.key, handle.clone());
        if chain.archive.is_some() {
            tokio::spawn(stop.clone().run_until_cancelled_owned(shared::keep_up(chain.clone())));
        }
        let (events, replays_archive) = (self.events.clone(), self.replays_archive);
        let follower = Follower { chain, handle, events, eth_call, replays_archive };
        let runtime = tokio::runtime::Handle::current();
        let running = tasks.token();
        let run = move || {
            set_idle_priority();
            runtime.block_on(stop.run_until_cancelled(follower.run()));
            drop((follower, running));
        };
        thread::Builder::new().name("views".into()).spawn(run).map(drop)
    }

    /// Returns a chain's views, or `None` if the node keeps no views.
    pub fn of(&self, chain: &Chain) -> Option<&Arc<Handle>> {
        self.handles.get(&chain.key)
    }
}
