//! Caches pages in the form in which they are sent, for all readers.
//!
//! Readers who want the same page at once wait for one load. That is what makes a thousand live
//! readers cost one read and one encoding, and it serves hot history from memory as well.

use std::sync::Arc;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::encoding::{Form, is_worth_compressing, unfinished};
use crate::{
    api::{
        ApiError,
        durable::feed::{Feed, FeedId, Page, Tail},
        send_budget::SendBudget,
    },
    cache::{ByteCache, Weigh, byte_cache},
    store::ReadPool,
    streams::Offset,
};

/// Encoding more than this is done off the async threads.
const INLINE_BYTES: usize = 16 << 10;

pub struct Chunk {
    pub body: Bytes,
    pub form: Form,
    pub next: Offset,
    pub settled: bool,
    /// A hash of a chain's page before it was encoded.
    pub digest: u64,
}

impl Weigh for Arc<Chunk> {
    fn bytes(&self) -> usize {
        self.body.len()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    feed: FeedId,
    start: Offset,
    form: Form,
    /// A settled page is the same whatever the tail, so its key has none.
    tail: Option<Tail>,
}

pub struct ChunkCache(ByteCache<Key, Arc<Chunk>>);

impl ChunkCache {
    pub fn new(capacity_bytes: usize) -> Self {
        Self(byte_cache(capacity_bytes))
    }

    /// Returns the chunk at a located offset, or `None` if there is nothing to send yet.
    pub(super) async fn get<F: Feed>(
        &self,
        send_budget: &Arc<SendBudget>,
        feed: &F,
        start: Offset,
        tail: Tail,
        form: Form,
    ) -> Result<Option<Arc<Chunk>>, ApiError> {
        if F::progress(start) >= F::progress(tail.offset) {
            return feed.check_tail().map(|()| None);
        }
        let settled = Key { feed: feed.id(), start, form, tail: None };
        // Another reader, who saw a later tail than ours, may have cached a settled page that
        // reaches past our tail.
        let is_within = |chunk: &Arc<Chunk>| F::progress(chunk.next) < F::progress(tail.offset);
        if let Some(chunk) = self.0.get(&settled).filter(is_within) {
            Box::pin(read_pool::<F>(start, tail).pace()).await;
            return Ok(Some(chunk));
        }
        let current = Key { tail: Some(tail), ..settled };
        let chunk = match self.0.get(&current) {
            Some(chunk) => chunk,
            // The future is boxed, so that a reader who only waits for data does not pay for its
            // size.
            None => {
                let loading = load(send_budget, feed, start, tail, form);
                Box::pin(self.0.get_or_insert_async(&current, loading)).await?
            }
        };
        if chunk.settled {
            self.0.insert(settled, chunk.clone());
            self.0.remove(&current);
        }
        Ok(Some(chunk).filter(|chunk| chunk.next != start))
    }
}

fn read_pool<F: Feed>(start: Offset, tail: Tail) -> ReadPool {
    if F::progress(tail.offset) - F::progress(start) > F::NEAR {
        ReadPool::History
    } else {
        ReadPool::Live
    }
}

async fn load<F: Feed>(
    send_budget: &Arc<SendBudget>,
    feed: &F,
    start: Offset,
    tail: Tail,
    mut form: Form,
) -> Result<Arc<Chunk>, ApiError> {
    let read_pool = feed.read_pool(start, read_pool::<F>(start, tail));
    let _permit =
        if read_pool == ReadPool::Live { None } else { Some(send_budget.permit(read_pool).await) };
    let Page { mut body, mut next, settled } = feed.load(start, read_pool).await?;
    if form == Form::TextEvent && !(tail.closed && next == tail.offset) {
        let held = unfinished(&body);
        body.truncate(body.len() - held);
        next = feed.hold_back(next, held);
    }
    // A filter may leave nothing of a page, and a data event is never empty.
    let is_chain = matches!(feed.id(), FeedId::Chain(..));
    if form == Form::TextEvent && is_chain && body == b"[]" {
        body.clear();
    }
    if body.is_empty()
        || form.content_encoding().is_some() && !is_worth_compressing(&body, is_chain)
    {
        form = Form::Plain;
    }
    let is_quick = body.len() <= INLINE_BYTES || form == Form::Plain && !is_chain;
    let finish = move || {
        let digest = if is_chain { xxh3_64(&body) } else { 0 };
        let mut body = form.encode(body, next);
        body.shrink_to_fit();
        Ok(Arc::new(Chunk { body: body.into(), form, next, settled, digest }))
    };
    if is_quick { finish() } else { read_pool.run(finish).await }
}
