//! The document that `/status` and `blocklog status` show. An unknown position is `null`.

use std::sync::{Arc, atomic::Ordering};

use serde::{Deserialize, Serialize};

use crate::{
    block::BlockRef,
    chain::{Chain, Chains},
    ingest::{SourceState, SourceStatus, backfill, rpc::UpstreamReport},
    maintain::jobs,
    ranges::Ranges,
    store::{Store, kv::Partials},
    streams, views,
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// Why the store refuses writes, if it does.
    pub store_error: Option<String>,
    pub chains: Vec<ChainStatus>,
    /// This is `None` if no node is running.
    #[serde(default)]
    pub node: Option<NodeStatus>,
    /// The compactions, checks and exports that are under way.
    #[serde(default)]
    pub jobs: Vec<jobs::Report>,
    /// This is `None` unless a node runs with `--archive-streams`.
    #[serde(default)]
    pub stream_archive: Option<streams::archive::Report>,
}

/// What a client needs to know to connect.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub grpc_port: u16,
    pub tls: bool,
    pub auth: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ChainStatus {
    pub name: String,
    pub chain_id: Option<u64>,
    pub payload_type: Option<String>,
    pub simulated: bool,
    pub partials: Option<String>,
    pub first: Option<BlockRef>,
    pub finalized: Option<BlockRef>,
    pub head: Option<BlockRef>,
    pub head_timestamp_ms: Option<u64>,
    pub pending: Option<BlockRef>,
    /// The ranges that are missing between stored blocks, with both ends included.
    pub holes: Vec<[u64; 2]>,
    /// How many stored blocks have a parent that has not arrived.
    pub waiting_blocks: u64,
    /// What keeps the head from reaching the waiting blocks, and the remedy.
    pub gap: Option<String>,
    /// The lowest and highest sealed numbers. A segment that touches a hole is not sealed.
    pub sealed: Option<[u64; 2]>,
    pub reorgs: u64,
    pub source: Source,
    /// The node's background backfill, if it was given one.
    #[serde(default)]
    pub backfill: Option<backfill::Report>,
    #[serde(default)]
    pub views: Option<views::Report>,
    #[serde(default)]
    pub archive: Option<Archive>,
    /// This is `None` for a chain whose blocks were never checked as they came in.
    #[serde(default)]
    pub proofs: Option<Proofs>,
    /// The JSON-RPC nodes that the source and the backfill call.
    #[serde(default)]
    pub upstreams: Vec<UpstreamReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Proofs {
    /// The checks that have held on the chain, and so are required.
    pub checks: Vec<String>,
    /// How many canonical blocks were stored although not every check held.
    pub unproven_blocks: u64,
}

impl Proofs {
    pub fn of(chain: &Chain) -> Option<Self> {
        let proofs = &chain.state().proofs;
        (**proofs != Default::default()).then(|| Self {
            checks: proofs.evidence.checks().map(str::to_owned).collect(),
            unproven_blocks: proofs.unproven.unwrap_or_default(),
        })
    }
}

/// The state of a chain's archive. Its ranges include both ends.
#[derive(Debug, Serialize, Deserialize)]
pub struct Archive {
    pub url: String,
    pub replica: bool,
    /// The blocks that the archive held when it was last asked.
    pub published: Vec<[u64; 2]>,
    /// The blocks that this node reads from the archive, because it has no local copy.
    pub evicted: Vec<[u64; 2]>,
    pub error: Option<String>,
}

impl Archive {
    fn of(chain: &Chain) -> Option<Self> {
        let archive = chain.archive.as_ref()?;
        let record = chain.archived();
        let spans = |ranges: &Ranges| ranges.iter().map(|it| [it.start, it.end - 1]).collect();
        Some(Self {
            url: archive.client.url.to_string(),
            replica: record.is_replica,
            published: spans(&record.published),
            evicted: spans(&record.evicted),
            error: archive.failure().map(|failure| failure.cause),
        })
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Source {
    pub state: SourceState,
    pub error: Option<String>,
    pub skipped_lines: u64,
    pub restarts: u64,
    /// This counts the blocks stored since start-up, without repeats.
    #[serde(default)]
    pub ingested_blocks: u64,
    #[serde(default)]
    pub ingested_bytes: u64,
}

impl Status {
    pub fn of(
        store: &Store,
        chains: &Chains,
        source: impl Fn(&Chain) -> Arc<SourceStatus>,
    ) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            store_error: store.refusal().map(|error| error.to_string()),
            chains: chains
                .all()
                .iter()
                .map(|chain| ChainStatus::of(chain, &source(chain)))
                .collect(),
            node: None,
            jobs: Vec::new(),
            stream_archive: None,
        }
    }
}

impl ChainStatus {
    pub fn of(chain: &Chain, source: &SourceStatus) -> Self {
        // The source is read before the chain, so that one shown as ended or failed comes with its
        // last block.
        let (state, error) = source.get();
        let backfill = source.backfill.get().map(|task| task.report());
        let upstreams = source.upstreams();
        let source = Source {
            state,
            error,
            skipped_lines: source.skipped_lines.load(Ordering::Relaxed),
            restarts: source.restarts.load(Ordering::Relaxed),
            ingested_blocks: source.blocks.load(Ordering::Relaxed),
            ingested_bytes: source.payload_bytes.load(Ordering::Relaxed),
        };
        let state = chain.state();
        let record = &state.record;
        let meta = &state.meta;
        let sealed = meta.extent.sealed.iter().next().zip(meta.extent.sealed.iter().next_back());
        let partials = record.partials.map(|partials| match partials {
            Partials::Flash => "flash".to_owned(),
            Partials::Chunks => "chunks".to_owned(),
        });
        Self {
            name: record.name.clone(),
            chain_id: record.chain_id,
            payload_type: record.payload_type.clone(),
            simulated: record.simulated,
            partials,
            first: meta.first().map(|first| first.id.clone()),
            finalized: meta.finalized().cloned(),
            head: meta.head().map(|head| head.id.clone()),
            head_timestamp_ms: meta.head().map(|head| head.timestamp_millis()),
            pending: state.pending.as_ref().map(|pending| pending.header.id.clone()),
            holes: meta.extent.holes.iter().map(|hole| [*hole.start(), *hole.end()]).collect(),
            waiting_blocks: meta.extent.waiting,
            gap: state.describe_gap(),
            sealed: sealed.map(|(lowest, highest)| [lowest.start, highest.end - 1]),
            reorgs: meta.extent.reorgs,
            source,
            backfill,
            views: None,
            archive: Archive::of(chain),
            proofs: Proofs::of(chain),
            upstreams,
        }
    }
}
