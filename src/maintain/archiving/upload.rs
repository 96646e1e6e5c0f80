//! Finds the final blocks that the archive lacks, packs them into segment objects and publishes
//! those.

use std::{ops::Range, panic::resume_unwind, sync::Arc, thread};

use bytes::Bytes;

use crate::{
    archive::{Attempts, Catalog, ChainArchive, Column, Packed, Packer, Unfinished},
    chain::{Chain, dictionary_id},
    index,
    maintain::{MaintainError, by_segment, compact},
    ranges::Ranges,
    store::{
        Direction, Read, StoreError,
        kv::{DictionaryKey, SegmentIndexKey, ShardKey, StoredBlock},
    },
};

/// How many objects are uploaded in parallel. Each holds two parts of its upload in memory.
const OBJECTS_AT_ONCE: usize = 4;

/// The block numbers that are due for upload.
pub struct Due {
    /// Sealed segments that are not waiting to be indexed or compacted.
    pub whole: Ranges,
    /// The final blocks of segments that cannot be sealed, because a contiguous range starts or
    /// ends in them.
    pub partial_segments: Ranges,
    /// The start of the highest contiguous range, if there are holes below it and the archive has
    /// none of it. It is uploaded first, because a replica starts from the archive's highest block
    /// and cannot follow the chain across a hole.
    pub first: Option<u64>,
}

impl Due {
    pub fn of(chain: &Chain, catalog: &Catalog) -> Result<Self, StoreError> {
        let meta = &chain.state().meta;
        let covered = catalog.covered();
        let mut whole = meta.extent.sealed.without(&catalog.whole);
        if !whole.is_empty() {
            whole = chain.done_indexing(whole)?;
            // Indexing normally happens in another task. If that task has failed, indexing a
            // segment here brings the error into the archive's status.
            if whole.is_empty() {
                index::index_next(chain)?;
            }
        }
        whole = whole.without(&compact::awaited(chain, &whole)?);
        let finals = Ranges::from_iter(meta.final_ranges());
        let mut partial_segments =
            finals.without(&meta.extent.sealed).without(&covered).without(&catalog.whole);
        let top = finals
            .iter()
            .next_back()
            .filter(|top| Some(top.start) == meta.contiguous_ranges().last().map(|it| it.start));
        let first = top
            .clone()
            .filter(|top| !meta.coverage.holes.is_empty() && covered.from(top.start).is_none());
        if let Some(top) = top.filter(|_| first.is_none()) {
            partial_segments.remove(chain.segment_of(top.end).start.max(top.start)..u64::MAX);
        }
        // A segment that is complete and about to be sealed is not uploaded as a partial segment.
        let size = chain.segment_of(0).end;
        let inner =
            partial_segments.iter().map(|it| it.start.next_multiple_of(size)..it.end / size * size);
        let partial_segments = partial_segments
            .without(&inner.collect::<Ranges>().without(&meta.archive_only.widened(size)));
        Ok(Self { whole, partial_segments, first: first.map(|top| top.start) })
    }

    pub fn remove(&mut self, numbers: Range<u64>) {
        self.whole.remove(numbers.clone());
        self.partial_segments.remove(numbers);
    }
}

/// A segment object that is to be packed and uploaded.
pub struct Job {
    pub numbers: Range<u64>,
    /// The numbers to mark as archived whole: the segment's own, and those of any segments just
    /// before it that the chain skips. It is `None` for a partial segment.
    pub whole: Option<Range<u64>>,
}

impl Job {
    /// Uploads the object and reads it back. `attempts` holds what earlier tries have left.
    pub fn pack(
        &self,
        chain: &Chain,
        archive: &ChainArchive,
        attempts: &mut Attempts,
    ) -> Result<Ready, StoreError> {
        let fill = |packer| pack(chain, packer, self.numbers.clone());
        let packed = attempts.upload(archive, self.numbers.clone(), fill)?;
        Ok(Ready { packed, whole: self.whole.clone() })
    }

    /// Returns the next few jobs. They are in ascending order, except that [`Due::first`] leads.
    pub fn next(chain: &Chain, due: &Due) -> Result<Vec<Self>, StoreError> {
        let mut ranges: Vec<_> = due.whole.iter().chain(due.partial_segments.iter()).collect();
        ranges.sort_by_key(|numbers| (Some(numbers.start) != due.first, numbers.start));
        let job = |(numbers, blocks): (Range<u64>, Result<Vec<_>, StoreError>)| {
            let last =
                blocks?.pop().map_or(numbers.start, |last: StoredBlock| last.header.number());
            let segment = chain.segment_of(last);
            Ok(match due.whole.contains(last) {
                true => Self { numbers: segment, whole: Some(numbers) },
                false => Self { numbers: numbers.start.max(segment.start)..last + 1, whole: None },
            })
        };
        ranges
            .into_iter()
            .flat_map(|numbers| by_segment(chain, numbers))
            .take(OBJECTS_AT_ONCE)
            .map(job)
            .collect()
    }
}

/// An object that has been uploaded and read back, and is waiting to be published.
#[derive(Clone)]
pub struct Ready {
    pub packed: Packed,
    /// This is copied from [`Job::whole`].
    pub whole: Option<Range<u64>>,
}

/// Runs each job on a thread of its own, and returns their outcomes in the same order.
pub fn pack_all(
    chain: &Chain,
    archive: &ChainArchive,
    jobs: &mut [(Job, Attempts)],
) -> Vec<Result<Ready, StoreError>> {
    thread::scope(|scope| {
        let running: Vec<_> = jobs
            .iter_mut()
            .map(|(job, attempts)| scope.spawn(move || job.pack(chain, archive, attempts)))
            .collect();
        running
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|panic| resume_unwind(panic)))
            .collect()
    })
}

/// Writes the dictionaries, index, payloads, rows and orphans' headers of these numbers to a
/// packer.
fn pack(chain: &Chain, mut packer: Packer, numbers: Range<u64>) -> Result<Unfinished, StoreError> {
    let store = &chain.store;
    let key = chain.key;
    let segment = chain.segment_of(numbers.start).start;
    let (blocks, mut orphans) = {
        let snapshot = chain.snapshot()?;
        let blocks = snapshot.blocks(numbers.clone(), Direction::Up, usize::MAX)?;
        // Orphans at the numbers that the chain skips just below this object belong in it, because
        // no other object covers those numbers.
        let skipped = blocks
            .first()
            .and_then(|first| first.header.parent_link())
            .map(|parent| parent.number + 1);
        let start = skipped.map_or(numbers.start, |skipped| skipped.min(numbers.start));
        (blocks, snapshot.side_blocks(start..numbers.end).collect::<Result<Vec<_>, _>>()?)
    };
    orphans.retain(|side_block| side_block.is_linked());

    let stored_dictionaries = || {
        let keys = DictionaryKey::numbered(key, &(segment..segment + 1));
        store.snapshot().scan(keys, Direction::Up, usize::MAX)
    };
    let dictionaries = stored_dictionaries()?;
    for frame in &dictionaries {
        packer.dictionary(dictionary_id(frame)?, frame)?;
    }
    let index = store.snapshot().get(&SegmentIndexKey(key, segment))?;
    if let Some(index) = index.filter(|_| numbers == chain.segment_of(segment)) {
        packer.index(index, |field, shard| {
            store.snapshot().get(&ShardKey { chain: key, field, segment, shard })
        })?;
    }
    let orphans = orphans.into_iter().map(|side_block| side_block.block.header).collect();
    let unfinished = packer.finish(&blocks, chain.row_columns(), orphans, |block, column| {
        let copy = |cell: &[u8]| {
            // A damaged payload must never reach the archive, where it would become the only copy.
            if column == Column::Payload {
                chain.decode_payload(block, cell)?;
            }
            Ok(Bytes::copy_from_slice(cell))
        };
        match chain.with_cell(&block.header.id, column, copy)? {
            None if column == Column::Payload => Err(chain.lacks_payload(&block.header.id)),
            cell => Ok(cell),
        }
    })?;
    // A compaction has begun on the segment meanwhile, and its frames need dictionaries that the object lacks.
    if stored_dictionaries()? != dictionaries {
        return Err(StoreError::aborted("an upload of a segment that is being compacted"));
    }
    Ok(unfinished)
}

/// Publishes the next generation of the catalog, with these objects added. It returns `None` if
/// another writer has published since `base`.
pub fn publish(
    chain: &Chain,
    archive: &ChainArchive,
    base: &Catalog,
    ready: &[Ready],
) -> Result<Option<Arc<Catalog>>, MaintainError> {
    let mut draft = archive.draft(base);
    let record = chain.state().record.clone();
    draft.catalog.segment_size = record.segment_size;
    if !ready.is_empty() {
        draft.catalog.chain_id = record.chain_id.or(base.chain_id);
        draft.catalog.payload_type = record.payload_type;
        draft.catalog.simulated = record.simulated;
    }
    for Ready { packed, whole } in ready.iter().cloned() {
        draft.add(packed)?;
        draft.catalog.whole.insert(whole.unwrap_or_default());
    }
    Ok(draft.publish()?)
}
