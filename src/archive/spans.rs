//! A cache of the byte ranges of objects that have been fetched or requested. The oldest are
//! evicted first, so prefetched data stays for as long as it takes to fill the cache once.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, atomic::AtomicUsize},
};

use bytes::Bytes;
use object_store::path::Path;
use parking_lot::Mutex;

use super::{
    bucket::{Answer, Bucket, wait},
    format::Span,
};
use crate::store::StoreError;

/// The memory overhead that is charged for each range, on top of its bytes.
const ENTRY_BYTES: u64 = 512;

/// An object's id, and where the range starts.
type Key = (u64, u64);

#[derive(Default)]
struct Cached {
    /// Each range's end and its bytes. No range lies within another, so it is enough to look at the
    /// nearest one that starts at or below an offset.
    ranges: BTreeMap<Key, (u64, Answer<Bytes>)>,
    /// The keys from oldest to newest, each with its size. The size counts towards `bytes` until
    /// the key leaves this queue, even if its range was removed earlier.
    order: VecDeque<(Key, u64)>,
    bytes: u64,
}

pub struct SpanCache {
    bucket: Arc<Bucket>,
    cached: Mutex<Cached>,
    pub capacity: u64,
    /// How many readers are prefetching now. They share the capacity.
    pub readers: AtomicUsize,
}

impl Cached {
    /// Finds the range that contains this offset. A range whose request failed is removed instead.
    fn at(&mut self, id: u64, offset: u64) -> Option<(Span, Answer<Bytes>)> {
        let (&key, (end, answer)) = self.ranges.range((id, 0)..=(id, offset)).next_back()?;
        if matches!(answer.get(), Some(Err(_))) {
            self.ranges.remove(&key);
            return self.at(id, offset);
        }
        (offset < *end).then(|| (key.1..*end, answer.clone()))
    }
}

impl SpanCache {
    pub fn new(bucket: Arc<Bucket>, capacity: usize) -> Self {
        Self {
            bucket,
            cached: Default::default(),
            capacity: capacity as u64,
            readers: Default::default(),
        }
    }

    /// Starts to fetch a run of whole cells, leaving out any at its start that are cached or
    /// already requested.
    pub fn expect(&self, id: u64, path: &Path, mut span: Span) {
        let mut cached = self.cached.lock();
        while !span.is_empty() {
            match cached.at(id, span.start) {
                Some((found, _)) => span.start = found.end,
                None => return drop(self.start(&mut cached, id, path, span)),
            }
        }
    }

    /// Returns a cell's bytes, which are fewer than asked for if the object is truncated. It blocks
    /// the thread.
    pub fn get(&self, id: u64, path: &Path, span: &Span) -> Result<Bytes, StoreError> {
        let mut cached = self.cached.lock();
        let found = cached.at(id, span.start).filter(|(found, _)| span.end <= found.end);
        let (found, answer) = found
            .unwrap_or_else(|| (span.clone(), self.start(&mut cached, id, path, span.clone())));
        drop(cached);
        let bytes = wait(&answer)?;
        let within = |offset: u64| bytes.len().min((offset - found.start) as usize);
        Ok(bytes.slice(within(span.start)..within(span.end)))
    }

    /// Drops the range that contains a damaged cell, so that the next reader fetches it again.
    pub fn forget(&self, id: u64, offset: u64) {
        let mut cached = self.cached.lock();
        if let Some((found, _)) = cached.at(id, offset) {
            cached.ranges.remove(&(id, found.start));
        }
    }

    fn start(&self, cached: &mut Cached, id: u64, path: &Path, span: Span) -> Answer<Bytes> {
        let key = (id, span.start);
        let weight = span.end - span.start + ENTRY_BYTES;
        let answer = self.bucket.range(self.bucket.read_retry(), path.clone(), span.clone());
        cached
            .ranges
            .extract_if(key..(id, span.end), |_, (end, _)| *end <= span.end)
            .for_each(drop);
        cached.ranges.insert(key, (span.end, answer.clone()));
        cached.order.push_back((key, weight));
        cached.bytes += weight;
        while cached.bytes > self.capacity
            && let Some((oldest, weight)) = cached.order.pop_front()
        {
            cached.ranges.remove(&oldest);
            cached.bytes -= weight;
        }
        answer
    }
}
