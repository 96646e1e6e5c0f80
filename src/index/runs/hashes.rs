//! The hash index. A hash is looked up in the local runs, then in the few blocks that are in none, and
//! then in the runs that the archive has.

use std::ops::Range;

use bytes::Bytes;

use super::{
    LIVE_BLOCKS,
    build::Gathered,
    load, narrow,
    publish::listed,
    run::{MAX_STEPS, numbers_in, read_shard, shard_of},
    stored,
};
use crate::{
    chain::{Chain, ChainSnapshot, Part, kind::HashKey},
    ranges::Ranges,
    store::{
        Direction, StoreError, Transient,
        kv::{RunIndex, StoredBlock},
    },
};

/// The most blocks in a new run.
const RUN_BLOCKS: usize = if cfg!(test) { 3 } else { 1024 };
/// The most blocks outside the index that one look-up searches.
const MAX_SEARCHED: usize = 4 * LIVE_BLOCKS as usize;

#[derive(Debug, PartialEq, Eq)]
pub enum Found<T> {
    Here(T),
    /// No canonical block has the hash.
    Nowhere,
    /// It may be in these blocks, which are not indexed yet.
    Unindexed(Ranges),
    /// Only the archive can tell.
    InArchive,
}

/// Calls `check` with each canonical block that may have a key, until that gives a value. Unless
/// `may_wait` is set, it asks the archive for no part of the index. It blocks the thread.
pub fn find<T, E: From<StoreError>>(
    chain: &Chain,
    snapshot: &ChainSnapshot,
    key: HashKey,
    may_wait: bool,
    mut check: impl FnMut(&StoredBlock) -> Result<Option<T>, E>,
) -> Result<Found<T>, E> {
    let mut record = load(chain, RunIndex::Hashes, snapshot.store())?;
    for run in record.runs.iter().rev() {
        let shard = read_shard(chain, snapshot.store(), run, shard_of(key, run.shard_bits))?;
        if let Some(value) = first_of(snapshot, numbers_in(run, &shard, key), &mut check)? {
            return Ok(Found::Here(value));
        }
    }

    record.runs.iter_mut().try_for_each(|run| narrow(run, snapshot))?;
    let mut left = stored(snapshot).without(&record.covered());
    if let Some(value) = first_of(snapshot, search(chain, snapshot, key, &mut left)?, &mut check)? {
        return Ok(Found::Here(value));
    }

    if !left.shared_with(&snapshot.meta.archive_only).is_empty() {
        if !may_wait {
            return Ok(Found::InArchive);
        }
        if let Some(value) =
            first_of(snapshot, ask_archive(chain, snapshot, key, &mut left)?, check)?
        {
            return Ok(Found::Here(value));
        }
    }
    Ok(if left.is_empty() { Found::Nowhere } else { Found::Unindexed(left) })
}

/// Checks the canonical blocks with these numbers, from the highest down.
fn first_of<T, E: From<StoreError>>(
    snapshot: &ChainSnapshot,
    mut numbers: Vec<u64>,
    mut check: impl FnMut(&StoredBlock) -> Result<Option<T>, E>,
) -> Result<Option<T>, E> {
    numbers.sort_unstable();
    for number in numbers.into_iter().rev() {
        let block = snapshot.blocks(number..number + 1, Direction::Up, 1)?.pop();
        if let Some(value) = block.as_ref().map(&mut check).transpose()?.flatten() {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

/// Reads the archive's runs for the archive-only blocks in `left`, and takes what they cover out of
/// it. Returns the numbers that they list for the key.
fn ask_archive(
    chain: &Chain,
    snapshot: &ChainSnapshot,
    key: HashKey,
    left: &mut Ranges,
) -> Result<Vec<u64>, StoreError> {
    let Some(archive) = &chain.archive else { return Ok(Vec::new()) };
    let wanted = left.shared_with(&snapshot.meta.archive_only);
    let listed = listed(archive, RunIndex::Hashes, snapshot, &wanted)?;
    let runs = Vec::from_iter(&listed.runs);
    let shards = Vec::from_iter(runs.iter().map(|run| (*run, shard_of(key, run.shard_bits))));
    let shards = archive.run_shards(&shards)?;
    runs.iter().for_each(|run| *left = left.without(&run.covered.shared_with(&wanted)));
    Ok(runs.iter().zip(shards).flat_map(|(run, shard)| numbers_in(run, &shard, key)).collect())
}

/// Searches the highest local blocks in `left`, and takes their numbers out of it. Returns those
/// that have the key.
fn search(
    chain: &Chain,
    snapshot: &ChainSnapshot,
    key: HashKey,
    left: &mut Ranges,
) -> Result<Vec<u64>, StoreError> {
    let mut candidates = Vec::new();
    let mut room = MAX_SEARCHED;
    for numbers in left.without(&chain.archived().evicted).iter().rev() {
        let blocks = snapshot.blocks(numbers.clone(), Direction::Down, room)?;
        room -= blocks.len();
        let lowest = blocks.last().filter(|_| room == 0).map(|block| block.header.number());
        for block in blocks {
            let id = &block.header.id;
            let derive = || {
                let keys = chain.kind().hash_keys(chain, id)?;
                Ok::<Bytes, StoreError>(
                    keys.iter().flat_map(|it| it.bits().to_ne_bytes()).collect(),
                )
            };
            let keys = chain.shared(id, Part::HashKeys(block.payload.checksum), derive)?;
            if keys.as_chunks().0.contains(&key.bits().to_ne_bytes()) {
                candidates.push(id.number);
            }
        }
        left.remove(lowest.unwrap_or(numbers.start)..numbers.end);
        if room == 0 {
            break;
        }
    }
    Ok(candidates)
}

/// Reads the highest blocks with these numbers for a new run. It blocks the thread.
pub fn gather(chain: &Chain, numbers: Range<u64>) -> Result<Gathered, StoreError> {
    let blocks = newest(chain, &chain.snapshot()?, &numbers)?;
    let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else {
        return Ok(Gathered { passed: numbers.into(), ..Gathered::default() });
    };
    let span = first.header.number()..last.header.number() + 1;
    let skipped = first.header.parent_link().map_or(0, |parent| parent.number + 1);
    let all: Ranges = (skipped.clamp(numbers.start, span.start)..span.end).into();
    let mut prefetcher =
        chain.prefetcher(chain.kind().hash_columns().unwrap_or_default(), span.end);
    let mut entries = Vec::new();
    let mut passed = Ranges::default();
    for id in blocks.iter().map(|block| &block.header.id) {
        if passed.contains(id.number) {
            continue;
        }
        prefetcher.reach(id.number);
        match chain.kind().hash_keys(chain, id) {
            Ok(keys) => entries.extend(keys.into_iter().map(|key| (key, id.number))),
            Err(StoreError::Corrupt(_) | StoreError::Absent(_)) => {
                passed.insert(id.number..id.number + 1)
            }
            Err(StoreError::Transient(Transient::Archive { .. })) => {
                passed.insert(id.number..chain.segment_of(id.number).end.min(span.end));
            }
            Err(error) => return Err(error),
        }
    }
    let last = (!entries.is_empty()).then(|| last.header.id.clone());
    Ok(Gathered { entries, span, covered: all.without(&passed), last, passed })
}

/// Returns the highest blocks of a range that fit in one run, in ascending order. It stops above a
/// segment whose headers cannot be read, unless that is the first.
fn newest(
    chain: &Chain,
    snapshot: &ChainSnapshot,
    numbers: &Range<u64>,
) -> Result<Vec<StoredBlock>, StoreError> {
    let mut blocks = Vec::new();
    let mut end = numbers.end;
    while blocks.len() < RUN_BLOCKS && end > numbers.start {
        let is_local = !snapshot.meta.archive_only.contains(end - 1);
        let start = match is_local {
            true => snapshot.meta.archive_only.iter().map(|it| it.end).rfind(|it| *it < end),
            false => Some(chain.segment_of(end - 1).start),
        };
        let start = start.unwrap_or(0).max(numbers.start);
        match snapshot.blocks(start..end, Direction::Down, RUN_BLOCKS - blocks.len()) {
            Err(_) if !blocks.is_empty() => break,
            found => blocks.extend(found?),
        }
        end = start;
    }
    let top = blocks.first().map_or(0, |top| top.header.number());
    blocks.retain(|block| top - block.header.number() < MAX_STEPS);
    blocks.reverse();
    Ok(blocks)
}
