//! Asks the index which blocks may match a filter, a segment at a time.

use std::{ops::Range, sync::Arc};

use foldhash::HashSet;
use roaring::RoaringBitmap;

use super::shard;
use crate::{
    chain::{Chain, Sieve, View},
    evm::filter::{Field, Probe},
    ranges::overlap,
    store::{
        Read, Snapshot, StoreError,
        kv::{IndexedKey, SegmentIndex, SegmentIndexKey, ShardKey},
    },
};

/// After this many segments with no candidate, the reader is told how far the scan has come.
const SEGMENTS_PER_CALL: usize = 64;

/// Hashes, one of which a block must have in this field.
struct Term {
    field: Field,
    sorted: Vec<u64>,
    set: HashSet<u64>,
}

pub struct IndexSieve {
    chain: Arc<Chain>,
    /// A block may match if it satisfies every term of some clause.
    clauses: Vec<Vec<Term>>,
    /// A block that is wanted whatever it holds, as the head is.
    always: Option<u64>,
    /// The segment that was last looked up, and its candidates.
    current: Option<(u64, RoaringBitmap)>,
}

impl IndexSieve {
    /// `None` if the index cannot rule any block out.
    pub fn new(chain: &Arc<Chain>, probe: Probe, always: Option<u64>) -> Option<Self> {
        let term = |(field, sorted): (Field, Vec<u64>)| Term {
            field,
            set: sorted.iter().copied().collect(),
            sorted,
        };
        let clauses =
            probe.into_clauses()?.into_iter().map(|clause| clause.into_iter().map(term).collect());
        Some(Self { chain: chain.clone(), clauses: clauses.collect(), always, current: None })
    }

    /// `None` if the segment has no index, as a range of numbers that the chain skips does not.
    fn candidates(
        &mut self,
        snapshot: &Snapshot,
        segment: u64,
        size: u64,
    ) -> Result<Option<&RoaringBitmap>, StoreError> {
        if self.current.as_ref().is_none_or(|(start, _)| *start != segment) {
            let candidates = match self.look_up(snapshot, segment) {
                Err(error @ StoreError::Corrupt(_)) => {
                    tracing::warn!("reading a segment in full: {error}");
                    Some((0..size as u32).collect())
                }
                found => found?,
            };
            self.current = candidates.map(|candidates| (segment, candidates));
        }
        Ok(self.current.as_ref().map(|(_, candidates)| candidates))
    }

    fn look_up(
        &self,
        snapshot: &Snapshot,
        segment: u64,
    ) -> Result<Option<RoaringBitmap>, StoreError> {
        let Some(index) = snapshot.get(&SegmentIndexKey(self.chain.key, segment))? else {
            return Ok(None);
        };
        let mut candidates: RoaringBitmap = index.undecodable.iter().collect();
        for clause in &self.clauses {
            let mut all: Option<RoaringBitmap> = None;
            for term in clause {
                let mut blocks = self.blocks_with(snapshot, segment, &index, term)?;
                if let Some(so_far) = &all {
                    blocks &= so_far;
                }
                if all.insert(blocks).is_empty() {
                    break;
                }
            }
            candidates |= all.unwrap_or_default();
        }
        Ok(Some(candidates))
    }

    fn blocks_with(
        &self,
        snapshot: &Snapshot,
        segment: u64,
        index: &SegmentIndex,
        term: &Term,
    ) -> Result<RoaringBitmap, StoreError> {
        let (field, mut hashes) = (term.field, &term.sorted[..]);
        let damaged = || {
            StoreError::corrupt(format!("the index of the segment at block {segment} is damaged"))
        };
        let bits = *index.shard_bits.get(field as usize).ok_or_else(damaged)?;
        let mut blocks = RoaringBitmap::new();
        while let Some(shard) = hashes.first().map(|hash| shard::shard_of(*hash, bits)) {
            let wanted;
            (wanted, hashes) = hashes
                .split_at(hashes.partition_point(|hash| shard::shard_of(*hash, bits) == shard));
            let key = ShardKey { chain: self.chain.key, field: field as u8, segment, shard };
            snapshot.with(&key, |stored| {
                shard::look_up(stored, wanted, &term.set, &mut blocks).ok_or_else(damaged)
            })?;
        }
        Ok(blocks)
    }

    fn by_index(&mut self, view: &View, mut from: u64) -> Result<Range<u64>, StoreError> {
        let chain = self.chain.clone();
        let (snapshot, size) = (chain.store.snapshot(), chain.state().record.segment_size);
        let indexed = snapshot.get(&IndexedKey(chain.key))?.unwrap_or_default();
        // The index may be newer than the reader's view.
        let both = indexed.from(from).zip(view.tip.extent.sealed.from(from));
        let indexed = both.map(|(indexed, sealed)| overlap(&indexed, &sealed)).unwrap_or_default();
        if from < indexed.start {
            return Ok(from..indexed.start);
        }
        for _ in 0..SEGMENTS_PER_CALL {
            if from >= indexed.end {
                return Ok(from..u64::MAX);
            }
            let segment = from / size * size;
            let Some(candidates) = self.candidates(&snapshot, segment, size)? else {
                let next = view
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

impl Sieve for IndexSieve {
    fn wanted(&mut self, view: &View, from: u64) -> Result<Range<u64>, StoreError> {
        let wanted = self.by_index(view, from)?;
        let always = self.always.into_iter().chain(view.tip.head().map(|head| head.number()));
        let passed = always.filter(|number| (from..wanted.start).contains(number)).min();
        Ok(passed.map_or(wanted, |number| number..number + 1))
    }
}
