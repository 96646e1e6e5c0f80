//! Serves `finalized/headers`, `finalized/blocks` and `finalized/logs`. Their offsets and bytes
//! depend on the chain's content alone, so all nodes give the same answers and can share one cache.
//!
//! An offset is the next block number, and a fingerprint of the hash of the block before it.

use std::{ops::Range, sync::Arc};

use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Feed, FeedId, Page, Start, Tail, bad_offset, check_beyond,
    chunking::{CHUNK_BYTES, chunk_of_weighed},
    gone,
    records::{Pages, WINDOW_BITS},
    step,
};
use crate::{
    api::ApiError,
    archive::Projection,
    block::{BlockRef, Header, MAX_NUMBER},
    chain::kind::RecordFilter,
    chain::{Chain, ChainSnapshot, ChainState, PositionError},
    ingest::dbin,
    store::{
        Direction, ReadPool, StoreError,
        kv::{StepKind, StoredBlock},
    },
    streams::{ContentType, Offset},
};

/// This takes the place of the fingerprint when a reader has asked only for a block number.
const ANY_HASH: u64 = 1;
/// The weight of a block apart from its hashes and payload. It places chunk boundaries, so it must
/// never change.
const OVERHEAD_BYTES: u64 = 128;

/// What a finalized stream sends for each block. The numbers go into the [`FeedId`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Headers = 1,
    Blocks = 2,
}

pub struct FinalizedFeed {
    chain: Arc<Chain>,
    changes: watch::Receiver<Arc<ChainState>>,
    content: Content,
    /// If this is set, the stream carries the records that it matches instead of headers.
    filter: Option<Arc<dyn RecordFilter>>,
    id: FeedId,
    tail: Offset,
}

impl FinalizedFeed {
    pub fn new(chain: Arc<Chain>, content: Content, filter: Option<Arc<dyn RecordFilter>>) -> Self {
        let id = FeedId::Chain(
            chain.state().record.journal_id,
            content as u8,
            filter.as_deref().map(RecordFilter::digest),
            chain.state().meta.first().map_or(0, |first| first.number()),
        );
        Self { changes: chain.subscribe(), chain, content, filter, id, tail: Offset::ZERO }
    }
}

/// Returns the offset that follows a block. The fingerprint is never 0 or [`ANY_HASH`].
fn after(block: &BlockRef) -> Offset {
    let fingerprint = xxh3_64(block.hash.as_str().as_bytes()) % (Offset::LIMIT - 2) + 2;
    Offset { high: block.number + 1, low: fingerprint }
}

impl Feed for FinalizedFeed {
    const NEAR: u64 = 128;

    fn id(&self) -> FeedId {
        self.id
    }

    fn content_type(&self) -> ContentType<'_> {
        ContentType(match self.content {
            Content::Headers => ContentType::JSON,
            Content::Blocks => ContentType::DEFAULT,
        })
    }

    fn progress(offset: Offset) -> u64 {
        offset.high
    }

    fn tail(&mut self) -> Result<Tail, ApiError> {
        self.tail = self.changes.borrow_and_update().meta.finalized().map_or(Offset::ZERO, after);
        Ok(Tail { offset: self.tail, closed: false })
    }

    async fn changed(&mut self) {
        // The sender lives in the chain, so the channel cannot be closed.
        let _ = self.changes.changed().await;
    }

    fn check_tail(&self) -> Result<(), ApiError> {
        check_beyond(&self.chain, self.chain.state().meta.finalized())
    }

    /// An offset before the tail is accepted here, and checked when it is loaded.
    async fn locate(&self, start: Start) -> Result<Offset, ApiError> {
        match start {
            Start::Beginning => Ok(Offset::ZERO),
            Start::Block(number) | Start::Offset(Offset { high: number, low: ANY_HASH })
                if number <= MAX_NUMBER =>
            {
                Ok(Offset { high: number, low: ANY_HASH })
            }
            Start::Offset(offset) if offset.high < self.tail.high || offset == self.tail => {
                Ok(offset)
            }
            Start::Offset(offset) if offset.high == self.tail.high => Err(foreign()),
            // A node whose finality is further along may have issued this offset. If this node has
            // the block, the reader waits for it to become final.
            Start::Offset(offset) => {
                let chain = self.chain.clone();
                let before = chain.read_pool_at(offset.high - 1).run(move || {
                    Ok::<_, StoreError>(chain.snapshot()?.locate_height(offset.high - 1))
                });
                let is_ours = matches!(before.await?, Ok(Some(block)) if after(&block) == offset);
                match (is_ours, self.chain.is_replica()) {
                    (true, _) => Ok(offset),
                    (false, true) => Err(ApiError::retry(
                        "REPLICA_BEHIND",
                        PositionError::NotYet(offset.high - 1).to_string(),
                    )),
                    (false, false) => Err(past_the_end()),
                }
            }
            Start::Block(_) => Err(past_the_end()),
            Start::LastBytes(_) => Err(super::no_last_bytes()),
        }
    }

    /// Finding a chunk's boundaries also reads blocks before the offset, so those count too.
    fn read_pool(&self, start: Offset, usual: ReadPool) -> ReadPool {
        let is_in_window = start.high >> WINDOW_BITS == self.tail.high >> WINDOW_BITS;
        let is_near = usual == ReadPool::Live && (self.filter.is_none() || is_in_window);
        let lowest = start.high.saturating_sub(if is_near {
            2 * Self::NEAR
        } else {
            CHUNK_BYTES / OVERHEAD_BYTES
        });
        let for_headers = self.chain.read_pool_for_headers(lowest, usual);
        match (&self.filter, self.content) {
            (Some(_), _) => self.chain.read_pool(lowest..u64::MAX, usual),
            (None, Content::Blocks) => self.chain.read_pool(start.high..u64::MAX, for_headers),
            (None, Content::Headers) => for_headers,
        }
    }

    async fn load(&self, start: Offset, read_pool: ReadPool) -> Result<Page, ApiError> {
        let chain = self.chain.clone();
        let content = self.content;
        let end = self.tail.high;
        if let Some(filter) = self.filter.clone() {
            return read_pool.run(move || page_of_records(&chain, &*filter, start, end)).await;
        }
        read_pool
            .run(move || {
                let (blocks, settled) = select(&chain.snapshot()?, content, start, end)?;
                let next = blocks.last().map_or(start, |last| after(&last.header.id));
                let body = match content {
                    Content::Headers => {
                        step::to_array(blocks.into_iter().map(|b| (StepKind::Final, b.header)))
                    }
                    Content::Blocks => frame(&chain, &blocks)?,
                };
                Ok(Page { body, next, settled })
            })
            .await
    }
}

fn past_the_end() -> ApiError {
    bad_offset("that is past the last finalized block")
}

fn foreign() -> ApiError {
    bad_offset("the offset is from another chain or another stream")
}

impl Content {
    /// Returns a block's number and its weight in this stream.
    fn weigh(self, block: &StoredBlock) -> (u64, u64) {
        let header = &block.header;
        let hashes = header.id.hash.as_str().len() + header.parent.hash.as_str().len();
        let payload = if self == Self::Blocks { block.payload.len } else { 0 };
        (header.number(), OVERHEAD_BYTES + hashes as u64 + payload)
    }
}

/// Returns the blocks of one page, and whether the page is settled.
fn select(
    snapshot: &ChainSnapshot,
    content: Content,
    start: Offset,
    end: u64,
) -> Result<(Vec<StoredBlock>, bool), ApiError> {
    let (_, stored) = first_block(snapshot, start, end)?;
    let end = stored.end;
    let mut blocks = gather(snapshot, content, start.high..end, Direction::Up)?;
    let weigh =
        |blocks: &[StoredBlock]| blocks.iter().map(|b| content.weigh(b)).collect::<Vec<_>>();
    let ahead = weigh(&blocks);
    // If all the remaining blocks fit in one page, they are sent without finding the chunk's start.
    // That spares readers at the tail from reading backwards.
    if ahead.iter().map(|(_, weight)| weight).sum::<u64>() <= CHUNK_BYTES {
        return Ok((blocks, false));
    }

    let behind = weigh(&gather(snapshot, content, stored.start..start.high, Direction::Down)?);
    let chunk = chunk_of_weighed(&behind, &ahead, CHUNK_BYTES);
    blocks.retain(|block| chunk.contains(&block.header.number()));
    let next = blocks.last().map_or(end, |last| last.header.number() + 1);
    Ok((blocks, is_settled(start, chunk.start..next, stored)))
}

fn page_of_records(
    chain: &Arc<Chain>,
    filter: &dyn RecordFilter,
    start: Offset,
    end: u64,
) -> Result<Page, ApiError> {
    let snapshot = chain.snapshot()?;
    let (first, stored) = first_block(&snapshot, start, end)?;
    let (body, chunk) = Pages::new(chain, &snapshot, filter).finalized(&first, &stored)?;
    let last = snapshot
        .blocks(chunk.clone(), Direction::Down, 1)?
        .pop()
        .map_or(first, |block| block.header.id);
    Ok(Page { body, next: after(&last), settled: is_settled(start, chunk, stored) })
}

/// Whether an offset has a fingerprint, which ties it to one chain.
fn names_this_chain(start: Offset) -> bool {
    start != Offset::ZERO && start.low != ANY_HASH
}

/// Checks an offset that is before the tail. It returns the block after that offset, and the
/// contiguous range around that block, cut off at `end`.
fn first_block(
    snapshot: &ChainSnapshot,
    start: Offset,
    end: u64,
) -> Result<(BlockRef, Range<u64>), ApiError> {
    if start != Offset::ZERO {
        snapshot.check_start(start.high).map_err(|error| gone(error.to_string()))?;
    }
    let first = snapshot
        .canonical_from(start.high)?
        .ok_or_else(|| StoreError::corrupt("the finalized block is missing"))?;
    match first.block.header {
        header if names_this_chain(start) && start != after(&header.parent) => Err(foreign()),
        header => {
            let stored = snapshot.meta.contiguous_range_at(header.number()).unwrap_or_default();
            Ok((header.id, stored.start..stored.end.min(end)))
        }
    }
}

/// Whether every node will always cut this page at the same place. If the chunk reaches an end of
/// the stored range, a node with more blocks may cut it elsewhere.
fn is_settled(start: Offset, chunk: Range<u64>, stored: Range<u64>) -> bool {
    names_this_chain(start) && stored.start <= chunk.start && chunk.end < stored.end
}

/// Reads blocks from one end of a range, until they weigh more than a chunk may.
fn gather(
    snapshot: &ChainSnapshot,
    content: Content,
    mut numbers: Range<u64>,
    direction: Direction,
) -> Result<Vec<StoredBlock>, StoreError> {
    let mut blocks = Vec::new();
    let mut weight = 0;
    loop {
        let page = snapshot.blocks(numbers.clone(), direction, blocks.len().max(8))?;
        if page.is_empty() {
            return Ok(blocks);
        }
        for block in page {
            let (number, more) = content.weigh(&block);
            match direction {
                Direction::Up => numbers.start = number + 1,
                Direction::Down => numbers.end = number,
            }
            blocks.push(block);
            weight += more;
            if weight > CHUNK_BYTES {
                return Ok(blocks);
            }
        }
    }
}

/// Encodes each block as in a dbin file: a big-endian length, and then an `sf.bstream.v1.Block`.
fn frame(chain: &Chain, blocks: &[StoredBlock]) -> Result<Vec<u8>, StoreError> {
    let mut body =
        Vec::with_capacity(blocks.iter().map(|b| Content::Blocks.weigh(b).1 as usize).sum());
    // The next page is prefetched too, because it is likely to be asked for and to be as long.
    let numbers =
        blocks.first().zip(blocks.last()).map(|(a, b)| (a.header.number(), b.header.number() + 1));
    let mut prefetcher =
        chain.prefetcher(Projection::PAYLOAD, numbers.map_or(0, |(start, end)| 2 * end - start));
    for block in blocks {
        prefetcher.reach(block.header.number());
        // The `lib` that a source gave varies from node to node. The parent's number does not, and
        // it is valid for every final block.
        let header = Header { lib: block.header.parent.number, ..block.header.clone() };
        dbin::put_block(&mut body, &header, chain.type_url(), chain.payload(block)?);
    }
    Ok(body)
}
