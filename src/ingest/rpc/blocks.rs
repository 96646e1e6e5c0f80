//! Fetches a run of blocks, many at once, and returns them in order.

use std::{
    collections::VecDeque,
    ops::RangeInclusive,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use tokio_util::task::AbortOnDropHandle;

use super::{
    inquiry::Found,
    node::{MAX_NULLS, MAX_SKIPPED},
    pool::{Pool, Purpose},
};
use crate::{
    block::{BlockRef, Header},
    ingest::{IngestError, judge::Accepted},
};

/// Small blocks are asked for further ahead, so that they fill batches. The payloads that are
/// waited for then take up to about this much.
const WINDOW_BYTES: usize = 8 << 20;
/// The most blocks in flight for each request that may be.
const MAX_BLOCKS_PER_REQUEST: usize = 16;

type Task = AbortOnDropHandle<Result<Found, IngestError>>;

pub struct Blocks {
    pool: Arc<Pool>,
    chain_id: u64,
    /// The number of the first task.
    next: u64,
    last: u64,
    /// The highest number to ask for, which is `last` unless numbers have had no block.
    reach: u64,
    /// The upstreams' head. If the run ends with numbers that have no block, it goes on towards
    /// this, because only a later block can show that the chain skips them.
    head: u64,
    tasks: VecDeque<Task>,
    previous: Option<BlockRef>,
}

impl Blocks {
    pub fn new(pool: &Arc<Pool>, chain_id: u64, numbers: RangeInclusive<u64>, head: u64) -> Self {
        let (next, last) = numbers.into_inner();
        Self {
            pool: pool.clone(),
            chain_id,
            next,
            last,
            reach: last,
            head,
            tasks: VecDeque::new(),
            previous: None,
        }
    }

    /// Returns the next block. The caller must check that it is the child of the one before.
    pub async fn next(&mut self) -> Result<Option<Accepted>, IngestError> {
        let first = self.next;
        if first > self.last {
            return Ok(None);
        }
        let mut nulls = 0;
        while self.next - first <= MAX_SKIPPED && nulls <= MAX_NULLS {
            self.fill();
            let Some(task) = self.tasks.pop_front() else { break };
            self.next += 1;
            match task.await.unwrap_or(Err(IngestError::Panicked))? {
                Found::Block(mut block) => {
                    if block.header.number() > first {
                        block.header.parent = self.parent_below(first, &block.header).await?;
                    }
                    self.previous = Some(block.header.id.clone());
                    self.reach = self.last;
                    return Ok(Some(block));
                }
                Found::Null => nulls += 1,
                Found::Skipped => {}
            }
            // It looks twice as far each time.
            self.reach = self.reach.max(self.head.min(2 * self.next - first - 1));
        }
        Err(self.lacks(first))
    }

    fn fill(&mut self) {
        let Pool { nodes, options, purpose, payload_bytes, .. } = &*self.pool;
        let requests =
            options.concurrency * if *purpose == Purpose::Backfill { nodes.len() } else { 1 };
        let fitting = WINDOW_BYTES.checked_div(payload_bytes.load(Relaxed)).unwrap_or_default();
        let window = match nodes.iter().any(|node| node.client.batches()) {
            true => fitting.clamp(requests, requests * MAX_BLOCKS_PER_REQUEST),
            false => requests,
        };
        let numbers = self.next + self.tasks.len() as u64..=self.reach;
        for number in numbers.take(window.saturating_sub(self.tasks.len())) {
            let pool = self.pool.clone();
            let chain_id = self.chain_id;
            let task = tokio::spawn(async move { pool.block(number, chain_id).await });
            self.tasks.push_back(AbortOnDropHandle::new(task));
        }
    }

    /// Returns the parent of a block that follows numbers with no block. It fails unless that
    /// parent lies below `first`, which shows that the chain skips those numbers.
    async fn parent_below(&self, first: u64, header: &Header) -> Result<BlockRef, IngestError> {
        let hash = &header.parent.hash;
        if let Some(previous) = self.previous.clone().filter(|previous| previous.hash == *hash) {
            return Ok(previous);
        }
        for node in self.pool.order(header.number(), self.chain_id) {
            if let Ok(parent) = node.by_hash(hash.as_str()).await
                && parent.number < first
                && parent.hash == *hash
            {
                return Ok(parent);
            }
        }
        Err(self.lacks(first))
    }

    fn lacks(&self, number: u64) -> IngestError {
        let asked = self.pool.order(number, self.chain_id);
        asked.first().map_or_else(|| self.pool.outage(), |node| node.lacks(number))
    }
}
