//! Finds a segment's candidates, which are the blocks that may match a filter. The index may be in
//! the store or in the archive.

use foldhash::HashSet;
use parking_lot::Mutex;
use roaring::{RoaringBitmap, RoaringTreemap};

use super::{runs::Verdict, shard};
use crate::{
    archive::{Predicate, SegmentObject},
    chain::kind::IndexQuery,
    store::{StoreError, kv::SegmentIndex},
};

/// A query with more hashes than this counts as heavy, because it reads much of each index.
const LIGHT_HASHES: usize = 64;

/// A condition on one field: a block must have at least one of these hashes in it.
struct Term {
    field: u8,
    sorted: Vec<u64>,
    set: HashSet<u64>,
}

/// An [`IndexQuery`] in a form that is quick to look up. A block may match if it satisfies every
/// term of some clause.
pub struct PreparedQuery {
    clauses: Vec<Vec<Term>>,
    /// What the summary last said. It is here so that prefetching too leaves out what is ruled out.
    pub verdict: Mutex<Verdict>,
}

/// Gives access to the shards of one segment's index.
pub trait Shards {
    /// Announces the shards that are about to be read, so that they can be fetched together.
    fn expect(&self, _field: u8, _shards: impl Iterator<Item = u32>) {}

    /// Calls `read` with a shard's bytes, or returns `None` if there is no such shard.
    fn with(
        &self,
        field: u8,
        shard: u32,
        read: impl FnOnce(&[u8]) -> Result<(), StoreError>,
    ) -> Result<Option<()>, StoreError>;
}

impl PreparedQuery {
    /// Prepares a query, or returns `None` if the index cannot rule any block out.
    pub fn new(query: IndexQuery) -> Option<Self> {
        let term = |(field, sorted): (u8, Vec<u64>)| Term {
            field,
            set: sorted.iter().copied().collect(),
            sorted,
        };
        let clauses = query.into_clauses()?.into_iter();
        let clauses = clauses.map(|clause| clause.into_iter().map(term).collect()).collect();
        Some(Self { clauses, verdict: Mutex::default() })
    }

    pub fn hash_count(&self) -> usize {
        self.clauses.iter().flatten().map(|term| term.sorted.len()).sum()
    }

    /// Returns the numbers that may match, where `find` gives those that have any of some hashes.
    pub fn evaluate_with(
        &self,
        find: impl Fn(&[u64]) -> Result<RoaringTreemap, StoreError>,
    ) -> Result<RoaringTreemap, StoreError> {
        let mut found = RoaringTreemap::new();
        for clause in &self.clauses {
            let mut terms = clause.iter().map(|term| find(&term.sorted));
            let mut all = terms.next().transpose()?.unwrap_or_default();
            while !all.is_empty()
                && let Some(more) = terms.next()
            {
                all &= more?;
            }
            found |= all;
        }
        Ok(found)
    }

    /// Returns the blocks that may match, counted from the segment's first number. Blocks that do
    /// not decode are always included, so that the reader meets their error.
    pub fn candidates(
        &self,
        index: &SegmentIndex,
        shards: &impl Shards,
    ) -> Result<RoaringBitmap, StoreError> {
        let mut candidates: RoaringBitmap = index.undecodable.iter().collect();
        for clause in &self.clauses {
            let mut all: Option<RoaringBitmap> = None;
            for term in clause {
                let mut blocks = term.blocks(index, shards)?;
                if let Some(so_far) = &all {
                    blocks &= so_far;
                }
                if all.insert(blocks).is_empty() {
                    break;
                }
            }
            candidates |= all.unwrap_or_default();
        }
        Ok(candidates)
    }
}

impl Term {
    /// Groups the term's hashes by the shard that would hold them.
    fn by_shard(&self, bits: u8) -> impl Iterator<Item = (u32, &[u64])> {
        let mut rest = &self.sorted[..];
        std::iter::from_fn(move || {
            let shard = shard::shard_of(*rest.first()?, bits);
            let count = rest.partition_point(|hash| shard::shard_of(*hash, bits) == shard);
            Some((shard, rest.split_off(..count)?))
        })
    }

    /// Returns the blocks of the segment that satisfy this term.
    fn blocks(
        &self,
        index: &SegmentIndex,
        shards: &impl Shards,
    ) -> Result<RoaringBitmap, StoreError> {
        let damaged = || StoreError::corrupt("its index does not decode");
        let field = self.field;
        let mut blocks = RoaringBitmap::new();
        let bits = *index.shard_bits.get(field as usize).ok_or_else(damaged)?;
        shards.expect(field, self.by_shard(bits).map(|(shard, _)| shard));
        for (shard, wanted) in self.by_shard(bits) {
            shards.with(field, shard, |stored| {
                shard::look_up(stored, wanted, &self.set, &mut blocks).ok_or_else(damaged)
            })?;
        }
        Ok(blocks)
    }
}

impl Shards for SegmentObject {
    fn expect(&self, field: u8, shards: impl Iterator<Item = u32>) {
        self.expect_shards(field, shards);
    }

    fn with(
        &self,
        field: u8,
        shard: u32,
        read: impl FnOnce(&[u8]) -> Result<(), StoreError>,
    ) -> Result<Option<()>, StoreError> {
        self.shard(field, shard)?.map(|shard| read(&shard)).transpose()
    }
}

impl Predicate for PreparedQuery {
    fn evaluate(&self, object: &SegmentObject) -> Result<Option<RoaringBitmap>, StoreError> {
        object.index().map(|index| self.candidates(index, object)).transpose()
    }

    fn is_heavy(&self) -> bool {
        self.hash_count() > LIGHT_HASHES
    }

    fn worth_planning(&self, reader: u64, from: u64) -> Option<u64> {
        let Verdict { numbers, ruled_out } = &*self.verdict.lock();
        let Some(ruled_out) = ruled_out.as_ref().filter(|_| numbers.contains(&reader)) else {
            return Some(from);
        };
        let skipped = ruled_out.from(from).filter(|it| it.contains(&from));
        Some(skipped.map_or(from, |it| it.end)).filter(|next| *next < numbers.end)
    }
}
