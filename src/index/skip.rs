//! The [`SkipIndex`] of a filtered reader. It asks the index which blocks may match, a segment at a
//! time.

use std::{ops::Range, sync::Arc};

use roaring::RoaringBitmap;

use super::{
    query::{PreparedQuery, Shards},
    runs::{self, Verdict},
};
use crate::{
    archive::Prefetcher,
    chain::{Chain, ChainSnapshot, SkipIndex, kind::Filter},
    ranges::overlap,
    store::{
        Read, Snapshot, StoreError,
        kv::{ChainKey, IndexedKey, SegmentIndexKey, ShardKey},
    },
};

/// After this many segments with no candidate, a call returns so that the reader can report
/// progress.
const SEGMENTS_PER_CALL: usize = 64;
/// If the summary cannot be read, it is asked again after this many segments.
const SEGMENTS_AFTER_ERROR: u64 = 1024;

/// The shards in the store of one segment, which is given by its chain and its first number.
struct Stored<'a>(&'a Snapshot<'a>, ChainKey, u64);

impl Shards for Stored<'_> {
    fn with(
        &self,
        field: u8,
        shard: u32,
        read: impl FnOnce(&[u8]) -> Result<(), StoreError>,
    ) -> Result<Option<()>, StoreError> {
        let Self(snapshot, chain, segment) = *self;
        snapshot.with(&ShardKey { chain, field, segment, shard }, read)
    }
}

struct SegmentSkipIndex {
    chain: Arc<Chain>,
    query: Arc<PreparedQuery>,
    prefetcher: Prefetcher,
    /// The numbers of the blocks that are never skipped. The head is never skipped either.
    always: Vec<u64>,
    /// The reader stops before this number, so no segment from here on is looked up.
    end: u64,
    /// The first number of the segment that was last looked up, and its candidates.
    current: Option<(u64, RoaringBitmap)>,
}

/// Returns a skip index that skips the final blocks that cannot match a filter, except those in
/// `always`. For the remaining blocks below `end`, it prefetches the columns that the filter reads.
pub fn skip_index(
    chain: &Arc<Chain>,
    filter: &dyn Filter,
    always: impl IntoIterator<Item = u64>,
    end: u64,
) -> Box<dyn SkipIndex> {
    let prefetcher = chain.prefetcher(filter.projection(), end);
    let Some(query) = PreparedQuery::new(filter.index_query()).map(Arc::new) else {
        return Box::new(prefetcher);
    };
    Box::new(SegmentSkipIndex {
        chain: chain.clone(),
        prefetcher: prefetcher.with_predicate(query.clone()),
        query,
        always: Vec::from_iter(always),
        end,
        current: None,
    })
}

impl SegmentSkipIndex {
    /// Returns the candidates of the segment that holds `from`, or `None` if it has no index, as
    /// when the chain skips all its numbers. If the index is damaged, every block is a candidate.
    fn candidates(
        &mut self,
        snapshot: &Snapshot,
        from: u64,
    ) -> Result<Option<&RoaringBitmap>, StoreError> {
        let Range { start: segment, end } = self.chain.segment_of(from);
        if self.current.as_ref().is_none_or(|(start, _)| *start != segment) {
            let candidates = match self.look_up(snapshot, segment, from) {
                Err(error @ StoreError::Corrupt(_)) => {
                    tracing::warn!("reading the segment at block {segment} in full: {error}");
                    Some((0..(end - segment) as u32).collect())
                }
                found => found?,
            };
            self.current = candidates.map(|candidates| (segment, candidates));
        }
        Ok(self.current.as_ref().map(|(_, candidates)| candidates))
    }

    /// Queries a segment's index in the store or, if the segment is evicted, in the archive.
    fn look_up(
        &mut self,
        snapshot: &Snapshot,
        segment: u64,
        from: u64,
    ) -> Result<Option<RoaringBitmap>, StoreError> {
        let key = self.chain.key;
        match snapshot.get(&SegmentIndexKey(key, segment))? {
            Some(index) => self.query.candidates(&index, &Stored(snapshot, key, segment)).map(Some),
            None => self.prefetcher.candidates(from),
        }
    }

    /// Returns the end of the numbers at the start of a range that the summary rules out, if there are any.
    fn ruled_out_from(&self, snapshot: &ChainSnapshot, numbers: Range<u64>) -> Option<u64> {
        let from = numbers.start;
        if !self.query.verdict.lock().numbers.contains(&from) {
            // The segments' own indexes give the same answer, only more slowly.
            let verdict = runs::rule_out(&self.chain, snapshot, &self.query, numbers)
                .unwrap_or_else(|error| {
                    tracing::warn!(
                        chain = self.chain.name(),
                        "a filter goes without the index summary: {error}"
                    );
                    let blocks = SEGMENTS_AFTER_ERROR * self.chain.segment_of(0).end;
                    Verdict { numbers: from..from.saturating_add(blocks), ruled_out: None }
                });
            *self.query.verdict.lock() = verdict;
        }
        let verdict = self.query.verdict.lock();
        verdict.ruled_out.as_ref()?.from(from).filter(|it| it.contains(&from)).map(|it| it.end)
    }

    /// Returns the next run of numbers from `from` on that the index does not rule out. The run is
    /// empty if the search stopped after [`SEGMENTS_PER_CALL`] segments.
    fn by_index(
        &mut self,
        chain_snapshot: &ChainSnapshot,
        mut from: u64,
    ) -> Result<Range<u64>, StoreError> {
        let chain = self.chain.clone();
        let snapshot = chain.store.snapshot();
        let size = chain.state().record.segment_size;
        let indexed = snapshot.get(&IndexedKey(chain.key))?.unwrap_or_default();
        // The index may be newer than the reader's snapshot, so it is used only for segments that
        // are sealed in that snapshot.
        let both = indexed.from(from).zip(chain_snapshot.meta.extent.sealed.from(from));
        let indexed = both.map(|(indexed, sealed)| overlap(&indexed, &sealed)).unwrap_or_default();
        if from < indexed.start {
            return Ok(from..indexed.start);
        }
        for _ in 0..SEGMENTS_PER_CALL {
            if from >= indexed.end.min(self.end) {
                return Ok(from..u64::MAX);
            }
            if let Some(end) = self.ruled_out_from(chain_snapshot, from..indexed.end.min(self.end))
            {
                from = end;
                continue;
            }
            let segment = from / size * size;
            let Some(candidates) = self.candidates(&snapshot, from)? else {
                let next = chain_snapshot
                    .canonical_from(from)?
                    .map_or(indexed.end, |found| found.block.header.number());
                if next < segment + size {
                    return Ok(from..segment + size);
                }
                from = next.min(indexed.end);
                continue;
            };
            let mut ahead = candidates.range((from - segment) as u32..);
            if let Some(first) = ahead.next() {
                let run = 1 + ahead
                    .zip(first + 1..)
                    .take_while(|(found, next)| found == next)
                    .take(64)
                    .count() as u64;
                return Ok(segment + u64::from(first)..segment + u64::from(first) + run);
            }
            from = segment + size;
        }
        Ok(from..from)
    }
}

impl SkipIndex for SegmentSkipIndex {
    fn wanted(
        &mut self,
        chain_snapshot: &ChainSnapshot,
        from: u64,
    ) -> Result<Range<u64>, StoreError> {
        let wanted = self.by_index(chain_snapshot, from)?;
        let always =
            self.always.iter().copied().chain(chain_snapshot.meta.head().map(|head| head.number()));
        let passed = always.filter(|number| (from..wanted.start).contains(number)).min();
        Ok(passed.map_or(wanted, |number| number..number + 1))
    }

    fn reach(&mut self, number: u64) {
        self.prefetcher.reach(number);
    }
}
