//! The JSON-RPC nodes of one chain. Its source, its backfill and its views share each one's rate
//! and count of calls.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use super::{health::Health, pacer::Pacer};
use crate::ingest::{Endpoint, IngestError};

/// A setting for all upstreams, or for those on one host.
#[derive(Debug, Clone)]
pub struct Scoped<T> {
    /// A host, with or without its port.
    pub host: Option<String>,
    pub value: T,
}

#[derive(Debug, Clone, Default)]
pub struct UpstreamSettings {
    /// The upstreams that `--rpc` names, in order of preference.
    pub listed: Vec<Endpoint>,
    pub headers: Vec<Scoped<(HeaderName, HeaderValue)>>,
    /// The most calls a second.
    pub max_rates: Vec<Scoped<f64>>,
}

/// Every upstream that a chain has used.
#[derive(Debug, Default)]
pub struct Upstreams {
    pub settings: UpstreamSettings,
    all: Mutex<Vec<Arc<Upstream>>>,
}

pub struct Upstream {
    pub(super) endpoint: Endpoint,
    pub(super) headers: HeaderMap,
    pub(super) pacer: Mutex<Pacer>,
    calls: Mutex<BTreeMap<&'static str, u64>>,
    failed_calls: AtomicU64,
    failed_proofs: AtomicU64,
    /// The view that is shown, which is the live source's if there is one.
    health: Mutex<Option<Arc<Mutex<Health>>>>,
}

/// What `/status` shows of an upstream.
#[derive(Debug, Serialize, Deserialize)]
pub struct UpstreamReport {
    /// Its scheme, host and port.
    pub url: String,
    pub state: UpstreamState,
    pub error: Option<String>,
    pub head: Option<u64>,
    /// The calls a second that it is held to, if a limit was found or set.
    pub rate_limit: Option<f64>,
    pub calls: BTreeMap<String, u64>,
    pub failed_calls: u64,
    /// How many of its answers were refused for failing a check.
    pub failed_proofs: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UpstreamState {
    Active,
    Standby,
    Lagging,
    /// It has given a bad answer, so the others are preferred for a while.
    Suspended,
    /// It does not answer, or is on another chain.
    Down,
}

impl Upstreams {
    pub fn new(settings: UpstreamSettings) -> Arc<Self> {
        let upstreams = Self { settings, all: Mutex::default() };
        upstreams.settings.listed.iter().for_each(|endpoint| drop(upstreams.get(endpoint)));
        Arc::new(upstreams)
    }

    /// Returns the upstream at this endpoint, and adds it if it is new.
    pub fn get(&self, endpoint: &Endpoint) -> Arc<Upstream> {
        let mut all = self.all.lock();
        if let Some(known) = all.iter().find(|it| it.endpoint == *endpoint) {
            return known.clone();
        }
        let UpstreamSettings { listed, headers, max_rates } = &self.settings;
        // A header may hold a key, which must not reach a backfill's other endpoint unasked.
        let takes_all = listed.is_empty() || listed.contains(endpoint);
        let is_for = |host: &Option<String>| host.as_ref().is_some_and(|it| endpoint.is_at(it));
        let general = headers.iter().filter(|it| it.host.is_none() && takes_all);
        let mut map = HeaderMap::new();
        for Scoped { value: (name, value), .. } in
            general.chain(headers.iter().filter(|it| is_for(&it.host)))
        {
            map.insert(name, value.clone());
        }
        let own = max_rates.iter().rfind(|it| is_for(&it.host));
        let cap = own.or(max_rates.iter().rfind(|it| it.host.is_none())).map(|it| it.value);
        let upstream = Arc::new(Upstream {
            endpoint: endpoint.clone(),
            headers: map,
            pacer: Mutex::new(Pacer::new(cap)),
            calls: Mutex::default(),
            failed_calls: AtomicU64::new(0),
            failed_proofs: AtomicU64::new(0),
            health: Mutex::default(),
        });
        all.push(upstream.clone());
        upstream
    }

    /// Drops an endpoint that has turned out to be no JSON-RPC node.
    pub(in crate::ingest) fn forget(&self, endpoint: &Endpoint) {
        self.all.lock().retain(|it| it.endpoint != *endpoint);
    }

    pub fn report(&self) -> Vec<UpstreamReport> {
        self.all.lock().iter().map(|upstream| upstream.report()).collect()
    }
}

impl Upstream {
    /// Makes the error for a failure that may be temporary.
    pub(super) fn failure(&self, cause: impl fmt::Display) -> IngestError {
        IngestError::Remote(self.endpoint.origin(), self.scrub(cause))
    }

    /// Removes any part of the URL or of a header that may be a key.
    pub(super) fn scrub(&self, cause: impl fmt::Display) -> String {
        self.endpoint.scrub(cause, self.header_words())
    }

    /// Whether a text holds something that [`scrub`](Self::scrub) would remove.
    pub(super) fn has_secret_in(&self, text: &[u8]) -> bool {
        let text = String::from_utf8_lossy(text);
        self.endpoint.without_secrets(text.to_string(), self.header_words()) != text
    }

    fn header_words(&self) -> impl Iterator<Item = &str> {
        let values = self.headers.values().filter_map(|value| value.to_str().ok());
        values.flat_map(|value| value.split([' ', '=', ';', ',', ':']))
    }

    pub(super) fn show(&self, health: &Arc<Mutex<Health>>, is_live: bool) {
        let mut shown = self.health.lock();
        if is_live || shown.is_none() {
            *shown = Some(health.clone());
        }
    }

    /// Whether the live source has found it to be up and in step, or has not looked.
    pub fn seems_well(&self) -> bool {
        matches!(self.health().state(), UpstreamState::Active | UpstreamState::Standby)
    }

    /// Whether it has been found to be on another chain.
    pub fn is_foreign(&self) -> bool {
        self.health().mismatch.is_some()
    }

    pub(super) fn count_calls(&self, methods: impl Iterator<Item = &'static str>) {
        let mut calls = self.calls.lock();
        methods.for_each(|method| *calls.entry(method).or_default() += 1);
    }

    pub(super) fn count_failed_call(&self) {
        self.failed_calls.fetch_add(1, Relaxed);
    }

    pub(super) fn count_failed_proof(&self) {
        self.failed_proofs.fetch_add(1, Relaxed);
    }

    fn health(&self) -> Health {
        self.health.lock().as_ref().map(|health| health.lock().clone()).unwrap_or_default()
    }

    fn report(&self) -> UpstreamReport {
        let health = self.health();
        let error = health.mismatch.as_deref().or(health.outage.as_deref()).or(health.suspension());
        UpstreamReport {
            url: self.endpoint.to_string(),
            state: health.state(),
            error: error.map(str::to_owned),
            head: health.head.as_ref().map(|head| head.number),
            rate_limit: self.pacer.lock().rate().map(|rate| (rate * 10.0).round() / 10.0),
            calls: self
                .calls
                .lock()
                .iter()
                .map(|(method, count)| (method.to_string(), *count))
                .collect(),
            failed_calls: self.failed_calls.load(Relaxed),
            failed_proofs: self.failed_proofs.load(Relaxed),
        }
    }
}

impl Health {
    fn state(&self) -> UpstreamState {
        match self {
            _ if self.outage.is_some() || self.mismatch.is_some() => UpstreamState::Down,
            Self { is_lagging: true, .. } => UpstreamState::Lagging,
            _ if self.suspension().is_some() => UpstreamState::Suspended,
            Self { is_active: true, .. } => UpstreamState::Active,
            _ => UpstreamState::Standby,
        }
    }
}

impl fmt::Debug for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.endpoint, f)
    }
}
