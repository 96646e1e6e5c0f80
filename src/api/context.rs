//! The state that all frontends share. It holds nothing that belongs to just one of them.

use std::{collections::HashMap, sync::Arc, time::Duration};

use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{
    ApiError, Tls,
    auth::{AccessControl, Permissions},
    connection_limiter::ConnectionLimiter,
    send_budget::SendBudget,
};
use crate::{
    chain::{
        Chain, ChainName, Chains,
        choice::{self, Candidate},
    },
    ingest::{SourceState, SourceStatus},
    maintain::jobs::Jobs,
    memory::Share,
    store::Store,
    streams::archive::StreamArchive,
    text::excerpt,
    views::Views,
};

#[derive(Debug, Clone)]
pub struct Options {
    /// How long a DNA stream may be silent before it gets a heartbeat.
    pub heartbeat: Duration,
    /// How long a source may bring nothing new before the node is not ready. Zero means no limit.
    pub source_timeout: Duration,
    /// How long a client's machine may be unreachable, or read nothing from its socket.
    pub client_timeout: Duration,
    pub max_connections: usize,
    /// The largest body that any frontend takes.
    pub max_body_bytes: usize,
    pub tls: Option<Tls>,
}

impl Options {
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }
}

/// What the node builds for its frontends.
pub struct Parts {
    pub store: Arc<Store>,
    pub chains: Chains,
    /// The status of each chain that has a source, by the chain's name.
    pub sources: HashMap<String, Arc<SourceStatus>>,
    pub views: Views,
    pub jobs: Arc<Jobs>,
    pub access: AccessControl,
    pub grpc_port: u16,
    pub stream_archive: Option<Arc<StreamArchive>>,
}

pub struct Context {
    pub(super) store: Arc<Store>,
    pub(super) chains: Chains,
    sources: HashMap<String, Arc<SourceStatus>>,
    pub(super) views: Views,
    pub(super) jobs: Arc<Jobs>,
    pub(super) access: AccessControl,
    pub(super) grpc_port: u16,
    pub(super) stream_archive: Option<Arc<StreamArchive>>,
    pub(super) options: Options,
    pub(super) send_budget: Arc<SendBudget>,
    /// Has a permit for each byte of request bodies that may be in memory.
    pub(super) body_memory: Arc<Semaphore>,
    pub(super) connection_limiter: ConnectionLimiter,
    /// This is cancelled when the node begins to stop.
    pub(super) draining: CancellationToken,
    pub(super) connections: Gauge,
    pub(super) dna_streams: Gauge,
    pub(super) firehose_streams: Gauge,
    pub(super) long_polls: Gauge,
    pub(super) sse_streams: Gauge,
    pub(super) websockets: Gauge,
}

impl Context {
    pub fn new(parts: Parts, options: Options, draining: CancellationToken) -> Self {
        let Parts { store, chains, sources, views, jobs, access, grpc_port, stream_archive } =
            parts;
        let body_bytes = store.budget().bytes(Share::Requests).max(2 * options.max_body_bytes);
        Self {
            body_memory: Semaphore::new(body_bytes).into(),
            connection_limiter: ConnectionLimiter::new(options.max_connections),
            send_budget: SendBudget::new(store.budget().bytes(Share::Responses)),
            store,
            chains,
            sources,
            views,
            jobs,
            access,
            grpc_port,
            stream_archive,
            websockets: Default::default(),
            options,
            draining,
            connections: Default::default(),
            dna_streams: Default::default(),
            firehose_streams: Default::default(),
            long_polls: Default::default(),
            sse_streams: Default::default(),
        }
    }

    pub(super) fn source(&self, chain: &Chain) -> Arc<SourceStatus> {
        let found = self.sources.get(chain.name()).cloned();
        found.unwrap_or_else(|| Arc::new(SourceStatus::new(SourceState::None)))
    }

    /// Finds a chain by its name or id. The error lists the chains that the sender may read, and tells
    /// nothing of the others.
    pub(super) fn chain(
        &self,
        name_or_id: &str,
        permissions: &Permissions,
    ) -> Result<Arc<Chain>, ApiError> {
        let found = self.chains.find(name_or_id).filter(|it| permissions.may_read_chain(it.name()));
        found.cloned().ok_or_else(|| {
            let (name, listed) = (excerpt(name_or_id), self.list_chains(permissions));
            match permissions.chains() {
                Some(names) if !names.iter().any(|it| it == name_or_id) => {
                    ApiError::forbidden(format!("this credential does not reach chain {name}"))
                }
                _ => ApiError::not_found(format!("there is no chain {name}: {listed}")),
            }
        })
    }

    /// Returns the chain for a request that names none. A key that reaches one chain gets that one.
    pub(super) fn unnamed_chain<'a>(
        &'a self,
        default: Option<&'a ChainName>,
        permissions: &'a Permissions,
    ) -> Option<&'a str> {
        let own = permissions.chains().filter(|names| names.len() == 1).map(|names| &*names[0]);
        let usual = || self.implied_chain().filter(|name| permissions.may_read_chain(name));
        // With no chain to offer, the sender is refused under the name that most nodes use.
        let none =
            permissions.chains().filter(|names| names.is_empty()).map(|_| ChainName::DEFAULT);
        default.map(ChainName::as_str).or(own).or_else(usual).or(none)
    }

    /// Returns the chain that a request gets if neither it nor its port names one.
    pub fn implied_chain(&self) -> Option<&str> {
        let chains = self.chains.all().iter();
        choice::for_reading(
            chains.map(|it| Candidate::of(it, self.sources.contains_key(it.name()))),
        )
    }

    pub(super) fn list_chains(&self, permissions: &Permissions) -> String {
        let names = self.chains.all().iter().map(|chain| chain.name());
        let names = Vec::from_iter(names.filter(|name| permissions.may_read_chain(name)));
        match names[..] {
            [] => "this node holds no chains".to_owned(),
            _ => format!("this node holds {}", names.join(", ")),
        }
    }
}

/// Adds one to a gauge until it is dropped.
pub(super) struct GaugeGuard(Gauge);

impl GaugeGuard {
    pub fn new(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}
