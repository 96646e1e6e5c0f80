//! A node's configuration, after flags, environment variables and the config file have been merged.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use crate::{
    api,
    chain::{ChainName, ChainSettings},
    ingest::{Endpoint, RemoteOptions, SourceKind, backfill, fire::PartialsChoice},
    maintain::{Retention, archiving, compact},
    store::Resources,
    streams, views,
};

#[derive(Debug)]
pub struct NodeOptions {
    pub data_dir: PathBuf,
    pub http: SocketAddr,
    pub grpc: SocketAddr,
    /// The chain that the shared gRPC port serves to requests that name none, if the user chose
    /// one.
    pub default_chain: Option<ChainName>,
    /// The chains that have settings or a source. Every stored chain is served, listed or not.
    pub chains: Vec<ChainOptions>,
    pub archive: Option<archiving::Options>,
    /// The form into which segments are compacted as they are sealed, if they are.
    pub compaction: Option<compact::Form>,
    pub max_line_bytes: u64,
    pub resources: Resources,
    pub shutdown_timeout: Duration,
    pub api: api::Options,
    pub auth: api::auth::Options,
    /// How many events of the views are kept. `None` switches the views off altogether.
    pub keep_events: Option<u64>,
    /// Whether a replica builds its views from all of the archive.
    pub replays_views: bool,
    pub durable: api::durable::Options,
    pub jsonrpc: api::rpc::Options,
    pub streams: streams::Options,
    pub stream_archiving: StreamArchiving,
    pub subscriptions: streams::subscriptions::Options,
}

/// The settings and the source of one chain.
#[derive(Debug)]
pub struct ChainOptions {
    pub settings: ChainSettings,
    pub finality_depth: Option<u64>,
    pub partials: Option<PartialsChoice>,
    pub source: Option<SourceKind>,
    pub remote: RemoteOptions,
    /// The upstreams to which the JSON-RPC server passes calls on.
    pub proxied_to: Vec<Endpoint>,
    pub backfill: Option<backfill::Options>,
    pub retention: Retention,
    pub views: views::Settings,
    /// A gRPC port that serves this chain to requests that name none.
    pub grpc: Option<SocketAddr>,
}

impl NodeOptions {
    pub fn is_replica(&self) -> bool {
        self.archive.as_ref().is_some_and(|archive| archive.is_replica)
    }
}

/// Whether application streams are kept in the archive too.
#[derive(Debug, Clone, Copy)]
pub enum StreamArchiving {
    /// They are not, but a store that has done so can go on with it later.
    NotAsked,
    Off,
    On(streams::archive::Options),
}
