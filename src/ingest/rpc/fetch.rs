//! Asks a node for whole blocks, many at once.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use futures_util::{Stream, StreamExt, TryStreamExt, future::try_join_all, stream};
use prost::Message;
use serde_json::{Value, json, value::RawValue};
use tokio_util::task::AbortOnDropHandle;

use super::{CallError, Client};
use crate::{
    block::{BlockRef, Header},
    ingest::{Endpoint, IngestError, RemoteOptions, remote::Backoff},
    kinds::evm::{
        self,
        rpc::{self, Block, Receipt},
    },
};

/// How often a block is asked for while nodes say that they lack it, or contradict each other.
const ATTEMPTS: u32 = 4;
const BLOCK_RECEIPTS: &str = "eth_getBlockReceipts";

pub type Fetched = (Header, Vec<u8>);

type Raw = Box<RawValue>;

fn text(raw: Raw) -> bytes::Bytes {
    raw.get().to_owned().into()
}

fn position_of(raw: Raw) -> Option<BlockRef> {
    Some(evm::header_of(&rpc::parse_header(&text(raw)).ok()?)?.id)
}

pub struct Node {
    chain_id: std::sync::atomic::AtomicU64,
    pub client: Client,
    concurrency: usize,
    finality_depth: Option<u64>,
    /// How many ways of asking for a block's receipts the node has refused. They are tried in
    /// order: by hash, and then by number.
    refused_ways: AtomicUsize,
    lacks_uncles: AtomicBool,
    lacks_finality: AtomicBool,
}

impl Node {
    pub fn new(endpoint: &Endpoint, options: &RemoteOptions) -> Result<Arc<Self>, IngestError> {
        Ok(Arc::new(Self {
            chain_id: Default::default(),
            client: Client::new(endpoint, options)?,
            concurrency: options.concurrency,
            finality_depth: options.finality_depth,
            refused_ways: AtomicUsize::new(0),
            lacks_uncles: AtomicBool::new(false),
            lacks_finality: AtomicBool::new(false),
        }))
    }

    pub fn failure(&self, cause: impl std::fmt::Display) -> IngestError {
        self.client.endpoint.failure(cause)
    }

    async fn ask(&self, method: &str, params: Value) -> Result<Option<Raw>, IngestError> {
        self.client.call(method, params).await.map_err(|error| self.client.failure(method, error))
    }

    pub async fn chain_id(&self) -> Result<u64, IngestError> {
        let id = self.ask("eth_chainId", json!([])).await?;
        let id = id.and_then(|id| rpc::parse_number(&text(id)).ok());
        id.inspect(|id| self.chain_id.store(*id, Ordering::Relaxed))
            .ok_or_else(|| self.failure("eth_chainId: the answer is not a number"))
    }

    /// The node's block at a tag or a number in hex.
    pub async fn position(&self, tag: &str) -> Result<BlockRef, IngestError> {
        let block = self.ask("eth_getBlockByNumber", json!([tag, false])).await?;
        block.and_then(position_of).ok_or_else(|| self.lacks(tag))
    }

    /// Returns the node's finalized block, or the one at the finality depth if that is set. Returns
    /// `None` if the node knows of no finalized block.
    pub async fn finalized(&self, latest: &BlockRef) -> Result<Option<BlockRef>, IngestError> {
        const METHOD: &str = "eth_getBlockByNumber";
        if let Some(depth) = self.finality_depth {
            return self.position(&tag(latest.number.saturating_sub(depth))).await.map(Some);
        }
        // Nodes refuse an unknown tag in many ways, so a refusal counts only when it is repeated.
        let mut backoff = Backoff::default();
        loop {
            let answer = self.client.call::<Raw>(METHOD, json!(["finalized", false])).await;
            let is_last =
                backoff.failures >= ATTEMPTS - 1 || self.lacks_finality.load(Ordering::Relaxed);
            let block = match answer {
                Err(error) if !error.is_answer() => return Err(self.client.failure(METHOD, error)),
                answer => answer.ok().flatten().and_then(position_of),
            };
            if block.is_some() || is_last {
                self.lacks_finality.store(block.is_none(), Ordering::Relaxed);
                return Ok(block);
            }
            tokio::time::sleep(backoff.next() / 2).await;
        }
    }

    /// Fetches the blocks with these numbers, in order. The caller must check that each is the
    /// parent of the next.
    pub fn blocks(
        self: &Arc<Self>,
        numbers: RangeInclusive<u64>,
    ) -> impl Stream<Item = Result<Fetched, IngestError>> + use<> {
        let node = self.clone();
        let spawn = move |number| {
            let node = node.clone();
            AbortOnDropHandle::new(tokio::spawn(async move {
                with_retries(|| node.block(number)).await
            }))
        };
        let tasks = stream::iter(numbers).map(spawn).buffered(self.concurrency);
        tasks.map(|task| task.unwrap_or(Err(IngestError::Panicked)))
    }

    async fn listed(&self, name: &str) -> Result<Block, IngestError> {
        let block = self.ask("eth_getBlockByNumber", json!([name, true])).await?;
        Block::parse(&text(block.ok_or_else(|| self.lacks(name))?)).map_err(|it| self.failure(it))
    }

    async fn block(&self, number: u64) -> Result<Fetched, IngestError> {
        let block = self.listed(&tag(number)).await?;
        let (receipts, uncles) = tokio::try_join!(self.receipts(&block), self.uncles(&block))?;
        let is_whole =
            receipts.iter().all(|it| block.owns(it)) && block.lacking(&receipts).is_empty();
        if block.header.number != number || !is_whole {
            return Err(self.lacks(number));
        }
        self.encode(block.join(receipts, uncles, self.chain_id.load(Ordering::Relaxed)))
    }

    /// The block that the node is building, if it shows one. Not every node has receipts for it.
    pub async fn pending(&self) -> Option<Fetched> {
        let block = self.listed("pending").await.ok()?;
        let receipts = match block.has_transactions() {
            true => self.ask(BLOCK_RECEIPTS, json!(["pending"])).await.ok().flatten(),
            false => None,
        };
        let receipts = receipts.and_then(|it| Receipt::parse(&text(it)).ok()).unwrap_or_default();
        self.encode(block.join_pending(receipts, self.chain_id.load(Ordering::Relaxed))).ok()
    }

    fn encode(&self, block: evm::pb::Block) -> Result<Fetched, IngestError> {
        let header = block.header.as_ref().and_then(evm::header_of);
        Ok((header.ok_or_else(|| self.lacks(block.number))?, block.encode_to_vec()))
    }

    async fn receipts(&self, block: &Block) -> Result<Vec<Receipt>, IngestError> {
        // A block that lists no transactions but has bloom bits set has logs from an unlisted one.
        if !block.has_transactions() && block.header.logs_bloom.iter().all(|it| *it == 0) {
            return Ok(Vec::new());
        }
        let number = block.header.number;
        let parse = |raw| Receipt::parse(&text(raw)).map_err(|cause| self.failure(cause));
        let ways = [const_hex::encode_prefixed(&block.header.hash), tag(number)];
        for (way, name) in ways.iter().enumerate().skip(self.refused_ways.load(Ordering::Relaxed)) {
            match self.client.call(BLOCK_RECEIPTS, json!([name])).await {
                Ok(Some(receipts)) => return parse(receipts),
                Ok(None) => return Err(self.lacks(format_args!("{number}'s receipts"))),
                Err(error) if error.is_unsupported() || way == 0 && error.is_about_parameters() => {
                    self.refused_ways.fetch_max(way + 1, Ordering::Relaxed);
                }
                // The answer may be too large for this node, for this block alone.
                Err(error) if error.is_answer() => break,
                Err(error) => return Err(self.client.failure(BLOCK_RECEIPTS, error)),
            }
        }
        let hashes = Vec::from_iter(block.lacking(&[]).iter().map(const_hex::encode_prefixed));
        let one = |hash: String| self.ask("eth_getTransactionReceipt", json!([hash]));
        let answers: Vec<_> =
            stream::iter(hashes).map(one).buffered(self.concurrency).try_collect().await?;
        let receipts = answers.into_iter().flatten().map(parse).collect::<Result<Vec<_>, _>>()?;
        Ok(receipts.into_iter().flatten().collect())
    }

    async fn uncles(&self, block: &Block) -> Result<Vec<evm::pb::BlockHeader>, IngestError> {
        const METHOD: &str = "eth_getUncleByBlockHashAndIndex";
        let hash = const_hex::encode_prefixed(&block.header.hash);
        let one = |index| self.client.call::<Raw>(METHOD, json!([hash, tag(index)]));
        match try_join_all((0..block.uncle_count() as u64).map(one)).await {
            Ok(uncles) => {
                Option::from_iter(uncles.into_iter().map(|it| rpc::parse_header(&text(it?)).ok()))
                    .ok_or_else(|| self.lacks(format_args!("{}'s uncles", block.header.number)))
            }
            Err(error) if CallError::is_unsupported(&error) => {
                if !self.lacks_uncles.swap(true, Ordering::Relaxed) {
                    tracing::warn!("the node lacks {METHOD}, so blocks are stored without uncles");
                }
                Ok(Vec::new())
            }
            Err(error) => Err(self.client.failure(METHOD, error)),
        }
    }

    fn lacks(&self, block: impl std::fmt::Display) -> IngestError {
        self.failure(format_args!("the node does not have block {block}"))
    }
}

pub fn tag(number: u64) -> String {
    format!("{number:#x}")
}

/// Retries a failed fetch, because behind a load balancer the next attempt may reach a node that is
/// further along.
async fn with_retries<T, F: Future<Output = Result<T, IngestError>>>(
    attempt: impl Fn() -> F,
) -> Result<T, IngestError> {
    let mut backoff = Backoff::default();
    loop {
        match (attempt().await, backoff.next()) {
            (Err(_), pause) if backoff.failures < ATTEMPTS => tokio::time::sleep(pause / 2).await,
            (outcome, _) => return outcome,
        }
    }
}
