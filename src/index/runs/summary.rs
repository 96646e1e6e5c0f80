//! The summary, which is the level of the index above the segment. It has an entry for each value in
//! each segment's index, so that a filter for something rare need not ask every segment.

use std::ops::Range;

use roaring::RoaringTreemap;

use super::{
    build::Gathered,
    load, narrow, publish,
    run::{Entry, MAX_STEPS, numbers_in, read_shard, shard_of},
};
use crate::{
    chain::{Chain, ChainSnapshot, kind::HashKey},
    index::{query::PreparedQuery, shard},
    ranges::{Ranges, overlap},
    store::{
        Direction, Read, StoreError, Transient,
        kv::{Run, RunIndex, SegmentIndexKey, ShardKey},
    },
};

/// Segments are summarized once there are this many. Until then each is asked by itself.
pub const MIN_SEGMENTS: u64 = if cfg!(test) { 2 } else { 16 };
/// A new run ends after this many segments or entries.
const MAX_SEGMENTS: usize = 4 * MIN_SEGMENTS as usize;
const MAX_NEW_ENTRIES: usize = 1 << 22;
/// How many shards are requested from the archive at once.
const SHARDS_AT_ONCE: usize = 32;

/// Returns the keys of all values in a segment's index, which is in the store or in the archive. It
/// returns `None` if some block has to be read whatever the filter is. It blocks the thread.
pub fn keys(chain: &Chain, segment: u64) -> Result<Option<Vec<HashKey>>, StoreError> {
    let snapshot = chain.store.snapshot();
    let local = snapshot.get(&SegmentIndexKey(chain.key, segment))?;
    let object = if local.is_none() { chain.evicted_object(segment)? } else { None };
    let object = object.filter(|it| it.entry.numbers.start == segment);
    let index = local.as_ref().or(object.as_ref().and_then(|it| it.index()));
    let Some(index) = index.filter(|index| index.undecodable.is_empty()) else { return Ok(None) };
    let mut keys = Vec::new();
    for (field, bits) in (0..).zip(&index.shard_bits) {
        object.iter().for_each(|object| object.expect_shards(field, 0..1 << bits));
        for shard in 0..1 << bits {
            let stored = match &object {
                Some(object) => object.shard(field, shard)?,
                None => snapshot.get(&ShardKey { chain: chain.key, field, segment, shard })?,
            };
            if let Some(stored) = stored {
                let hashes = shard::hashes(&stored)
                    .ok_or_else(|| StoreError::corrupt("its index does not decode"))?;
                keys.extend(hashes.map(HashKey::from_bits));
            }
        }
    }
    Ok(Some(keys))
}

/// Reads the lowest of these segments for a new run. It blocks the thread.
pub fn gather(chain: &Chain, numbers: Range<u64>) -> Result<Gathered, StoreError> {
    let size = chain.segment_of(0).end;
    let numbers = numbers.start..numbers.end.min(numbers.start + MAX_STEPS * size);
    let mut found = Gathered { span: numbers.start..numbers.start, ..Gathered::default() };
    for _ in 0..MAX_SEGMENTS {
        let rest = found.span.end..numbers.end;
        if rest.is_empty() || found.entries.len() > MAX_NEW_ENTRIES {
            break;
        }
        // The chain may skip all numbers of a segment. Only its local headers can say so cheaply.
        let snapshot = chain.snapshot()?;
        let start = match snapshot.meta.archive_only.contains(rest.start) {
            true => rest.start,
            false => snapshot
                .blocks(rest.clone(), Direction::Up, 1)?
                .pop()
                .map_or(rest.end, |it| chain.segment_of(it.header.number()).start),
        };
        found.covered.insert(rest.start..start);
        let segment = overlap(&chain.segment_of(start), &rest);
        found.span.end = segment.end.max(start);
        match (!segment.is_empty()).then(|| keys(chain, start)).transpose().map(Option::flatten) {
            Ok(Some(keys)) => {
                found.entries.extend(keys.into_iter().map(|key| -> Entry { (key, start) }));
                found.covered.insert(segment);
            }
            Ok(None)
            | Err(
                StoreError::Corrupt(_)
                | StoreError::Absent(_)
                | StoreError::Transient(Transient::Archive { .. }),
            ) => {
                found.passed.insert(segment);
            }
            Err(error) => return Err(error),
        }
    }
    let top = found.covered.iter().next_back().unwrap_or_default();
    let highest = chain.snapshot()?.blocks(found.span.start..top.end, Direction::Down, 1)?.pop();
    found.last = highest.map(|block| block.header.id);
    Ok(found)
}

/// What the summary says of some numbers.
#[derive(Default)]
pub struct Verdict {
    pub numbers: Range<u64>,
    /// The segments among them in which no block matches. It is `None` if no run was read for them.
    pub ruled_out: Option<Ranges>,
}

/// Asks the summary about the start of a range, and as much more of it as one run covers. It blocks the
/// thread.
pub fn rule_out(
    chain: &Chain,
    snapshot: &ChainSnapshot,
    query: &PreparedQuery,
    wanted: Range<u64>,
) -> Result<Verdict, StoreError> {
    let size = chain.segment_of(0).end;
    let from = wanted.start;
    let unknown = |end: u64| Verdict { numbers: from..end, ruled_out: None };
    // A run takes a read for each value, and a segment's own index at least one.
    let is_worthwhile =
        |numbers: &Range<u64>| (numbers.end - numbers.start) / size > query.hash_count() as u64;
    if !is_worthwhile(&wanted) {
        return Ok(unknown(wanted.end));
    }
    let mut runs = load(chain, RunIndex::Summary, snapshot.store())?.runs;
    let archive = chain.archive.as_ref().filter(|_| {
        snapshot.meta.archive_only.contains(from)
            && !runs.iter().any(|run| run.covered.contains(from))
    });
    if let Some(archive) = archive {
        runs = publish::listed(archive, RunIndex::Summary, snapshot, &snapshot.meta.archive_only)?
            .runs;
        runs.retain(|run| run.step == size);
    }
    let next = runs.iter().filter_map(|run| run.covered.from(from)).map(|it| it.start).min();
    let Some(mut run) = runs.into_iter().find(|run| run.covered.contains(from)) else {
        return Ok(unknown(next.unwrap_or(u64::MAX).min(from + MAX_SEGMENTS as u64 * size)));
    };
    match archive {
        Some(_) => {
            run.covered = run.covered.shared_with(&snapshot.meta.archive_only).narrowed(size)
        }
        None => narrow(&mut run, snapshot)?,
    }
    let covered = run.covered.from(from).filter(|it| it.contains(&from)).unwrap_or(from..from + 1);
    let numbers = overlap(&covered, &wanted);
    if !is_worthwhile(&numbers) {
        return Ok(unknown(numbers.end));
    }

    let read = |keys: &[HashKey]| {
        let shards = Vec::from_iter(keys.iter().map(|key| (&run, shard_of(*key, run.shard_bits))));
        match archive {
            Some(archive) => archive.run_shards(&shards),
            None => shards
                .iter()
                .map(|(run, shard)| read_shard(chain, snapshot.store(), run, *shard))
                .collect(),
        }
    };
    let candidates = query.evaluate_with(|hashes| segments_with(&run, hashes, read))?;
    let mut ruled_out = Ranges::from_iter([numbers.clone()]);
    candidates.iter().for_each(|start| ruled_out.remove(start..start + size));
    Ok(Verdict { numbers, ruled_out: Some(ruled_out) })
}

/// Returns the first number of each segment that may have one of these hashes.
fn segments_with(
    run: &Run,
    hashes: &[u64],
    read: impl Fn(&[HashKey]) -> Result<Vec<bytes::Bytes>, StoreError>,
) -> Result<RoaringTreemap, StoreError> {
    let keys = Vec::from_iter(hashes.iter().copied().map(HashKey::from_bits));
    let mut segments = RoaringTreemap::new();
    for some in keys.chunks(SHARDS_AT_ONCE) {
        for (key, shard) in some.iter().zip(read(some)?) {
            segments.extend(numbers_in(run, &shard, *key));
        }
    }
    Ok(segments)
}
