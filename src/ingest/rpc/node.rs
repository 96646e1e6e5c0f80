//! One upstream as a source or a backfill uses it, and the small questions that it is asked.

use std::{
    collections::HashMap,
    fmt::Display,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{sync::Notify, time::Instant};

use super::{
    client::{Attempts, CallError, Client},
    health::Health,
};
use crate::{
    block::BlockRef,
    ingest::{Endpoint, IngestError, RemoteOptions},
    json::Document,
    kinds::evm::{self, rpc},
};

pub const BY_NUMBER: &str = "eth_getBlockByNumber";
/// A chain that skips numbers is taken to skip at most this many in a row.
pub const MAX_SKIPPED: u64 = 1000;
/// A `null` more often means that the node lacks the block, so fewer of those are passed over.
pub const MAX_NULLS: u64 = 32;
/// Behind a load balancer only some nodes may lack a method, so it is tried again after this long.
const UNSUPPORTED_TIME: Duration = Duration::from_secs(300);

pub struct Node {
    /// Its place in its pool.
    pub place: usize,
    pub client: Client,
    pub health: Arc<Mutex<Health>>,
    /// Wakes the task that watches it.
    pub wake: Notify,
    /// How many blocks it is being asked for.
    pub load: AtomicUsize,
    attempts: Attempts,
    /// When it last said that it does not take a method, or a form of its parameters.
    unsupported: Mutex<HashMap<(&'static str, usize), Instant>>,
}

impl Node {
    /// With `has_peers`, a failed call is not repeated, because another upstream can be asked.
    pub fn new(
        place: usize,
        endpoint: &Endpoint,
        options: &RemoteOptions,
        has_peers: bool,
    ) -> Result<Self, IngestError> {
        Ok(Self {
            place,
            client: Client::new(options.upstreams.get(endpoint), options)?,
            health: Arc::default(),
            wake: Notify::new(),
            load: AtomicUsize::new(0),
            attempts: if has_peers { Attempts::One } else { Attempts::Several },
            unsupported: Mutex::default(),
        })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.client.upstream().endpoint
    }

    pub fn failure(&self, cause: impl Display) -> IngestError {
        self.client.upstream().failure(cause)
    }

    pub fn lacks(&self, block: impl Display) -> IngestError {
        self.failure(format_args!("the node does not have block {block}"))
    }

    pub fn not_understood(&self, method: &str) -> impl FnOnce(String) -> IngestError {
        move |cause| self.client.failure(method, &CallError::Malformed(cause))
    }

    pub async fn call(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<Document>, CallError> {
        self.client.call(method, params, self.attempts).await
    }

    pub async fn ask(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<Document>, IngestError> {
        self.call(method, params).await.map_err(|error| self.client.failure(method, &error))
    }

    /// Makes the first of several equivalent calls that the node takes. Returns `None` if it takes
    /// none of them.
    pub async fn call_any(
        &self,
        ways: &[(&'static str, Value)],
    ) -> Option<(&'static str, Result<Option<Document>, CallError>)> {
        for (way, (method, params)) in ways.iter().enumerate() {
            let since = self.unsupported.lock().get(&(*method, way)).copied();
            if since.is_some_and(|since| since.elapsed() < UNSUPPORTED_TIME) {
                continue;
            }
            match self.call(method, params.clone()).await {
                Err(error)
                    if error.is_unsupported()
                        || way + 1 < ways.len() && error.is_about_parameters() =>
                {
                    self.unsupported.lock().insert((method, way), Instant::now());
                }
                outcome => return Some((method, outcome)),
            }
        }
        None
    }

    /// Asks for the chain id, and records it or the failure.
    pub async fn identify(&self) -> Result<u64, IngestError> {
        const METHOD: &str = "eth_chainId";
        let id = self.ask(METHOD, json!([])).await.and_then(|id| {
            let id = id.ok_or_else(|| self.failure("eth_chainId: the answer is null"))?;
            rpc::parse_number(id.json()).map_err(self.not_understood(METHOD))
        });
        match &id {
            Ok(id) => {
                let mut health = self.health.lock();
                health.chain_id = Some(*id);
                health.is_in_doubt = false;
            }
            Err(error) => self.note_outage(error),
        }
        id
    }

    /// Has its chain id asked for again, because whatever answers next may be another node.
    pub fn doubt_identity(&self) {
        self.health.lock().is_in_doubt = true;
        self.wake.notify_one();
    }

    /// Records that it does not answer. Whatever answers next may be another node.
    pub fn note_outage(&self, error: &IngestError) {
        let mut health = self.health.lock();
        health.outage = Some(error.to_string());
        health.chain_id = None;
        self.wake.notify_one();
    }

    pub async fn latest(&self) -> Result<BlockRef, IngestError> {
        self.position_of(self.ask(BY_NUMBER, json!(["latest", false])).await?, "latest")
    }

    /// Returns the node's block with this number, or the one before it if the chain skips it.
    pub async fn at_or_below(&self, number: u64) -> Result<BlockRef, IngestError> {
        for number in (number.saturating_sub(MAX_SKIPPED)..=number).rev() {
            match self.call(BY_NUMBER, json!([tag(number), false])).await {
                Ok(None) => return self.below_null(number).await,
                Ok(header) => return self.position_of(header, number),
                Err(error) if error.is_skipped_number() => {}
                Err(error) => return Err(self.client.failure(BY_NUMBER, &error)),
            }
        }
        Err(self.lacks(number))
    }

    /// A `null` may stand for a skipped number or for a block that the node lacks. The parent of
    /// the next block tells which.
    async fn below_null(&self, number: u64) -> Result<BlockRef, IngestError> {
        let head = self.health.lock().head.as_ref().map_or(0, |head| head.number);
        for above in number + 1..=head.min(number + MAX_NULLS) {
            if let Ok(Some(text)) = self.call(BY_NUMBER, json!([tag(above), false])).await {
                let header =
                    rpc::parse_header(text.json()).map_err(self.not_understood(BY_NUMBER))?;
                let parent = self.by_hash(&const_hex::encode(header.parent_hash)).await?;
                return Some(parent)
                    .filter(|it| it.number <= number)
                    .ok_or_else(|| self.lacks(number));
            }
        }
        Err(self.lacks(number))
    }

    pub async fn by_hash(&self, hash: &str) -> Result<BlockRef, IngestError> {
        let hash = format!("0x{hash}");
        self.position_of(self.ask("eth_getBlockByHash", json!([hash, false])).await?, hash)
    }

    /// Returns the node's finalized block, or `None` if it says that it has none. Any other
    /// refusal is an error, because it may be a rate limit.
    pub async fn finalized(&self) -> Result<Option<BlockRef>, IngestError> {
        match self.client.call(BY_NUMBER, json!(["finalized", false]), Attempts::Probe).await {
            Ok(None) => Ok(None),
            Ok(header) => self.position_of(header, "finalized").map(Some),
            Err(error) if error.denies_finality() => Ok(None),
            Err(error) => Err(self.failure(format_args!(
                "it does not give its finalized block ({error}). If it has none, set --finality-depth"
            ))),
        }
    }

    pub fn position_of(
        &self,
        header: Option<Document>,
        name: impl Display,
    ) -> Result<BlockRef, IngestError> {
        let header = header.ok_or_else(|| self.lacks(&name))?;
        let header = rpc::parse_header(header.json()).map_err(self.not_understood(BY_NUMBER))?;
        let has_hash = !evm::proof::is_zero(&header.hash);
        evm::header_of(&header).filter(|_| has_hash).map(|it| it.id).ok_or_else(|| self.lacks(name))
    }
}

pub fn tag(number: u64) -> String {
    format!("{number:#x}")
}
