//! Finds what the archive lacks, packs it and publishes it.

use std::{ops::Range, panic::resume_unwind, sync::Arc, thread};

use bytes::Bytes;

use crate::{
    archive::{Attempts, Catalog, ChainArchive, Column, Packed, Packer, Unfinished},
    chain::{Chain, dictionary_id},
    index,
    maintain::{MaintainError, by_segment},
    ranges::Ranges,
    store::{
        Direction, Read, StoreError,
        kv::{DictionaryKey, SegmentIndexKey, ShardKey, StoredBlock},
    },
};

/// Each holds two parts of an upload in memory.
const OBJECTS_AT_ONCE: usize = 4;

/// What the archive lacks.
pub struct Due {
    /// Sealed segments that are ready.
    pub whole: Ranges,
    /// Final blocks of segments that cannot be sealed, because they hold an end of a contiguous range.
    pub partial_segments: Ranges,
    /// The start of the highest contiguous range, if holes lie below it and the archive has none of it. A
    /// replica starts from the archive's top, and could not get over a hole, so this goes first.
    pub first: Option<u64>,
}

impl Due {
    pub fn of(chain: &Chain, catalog: &Catalog) -> Result<Self, StoreError> {
        let meta = &chain.state().meta;
        let covered = catalog.covered();
        let mut whole = meta.extent.sealed.without(&catalog.whole);
        if !whole.is_empty() {
            whole = chain.done_indexing(whole)?;
            // Indexing is under way elsewhere. Taking a turn at it brings out why, if it has stopped.
            if whole.is_empty() {
                index::index_next(chain)?;
            }
        }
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
        // Whole segments that the writer is about to seal are no partial segments.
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

/// An object to be made.
pub struct Job {
    pub numbers: Range<u64>,
    /// For a whole segment: its numbers, and those of any before it that the chain skips.
    pub whole: Option<Range<u64>>,
}

impl Job {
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

    /// The next few, lowest first.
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

/// An object that is uploaded and read back, and waits to be published.
#[derive(Clone)]
pub struct Ready {
    pub packed: Packed,
    /// As [`Job::whole`].
    pub whole: Option<Range<u64>>,
}

/// An outcome for each job.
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

fn pack(chain: &Chain, mut packer: Packer, numbers: Range<u64>) -> Result<Unfinished, StoreError> {
    let store = &chain.store;
    let key = chain.key;
    let segment = chain.segment_of(numbers.start).start;
    let (blocks, mut orphans) = {
        let snapshot = chain.snapshot()?;
        let blocks = snapshot.blocks(numbers.clone(), Direction::Up, usize::MAX)?;
        // No other object has the numbers that the chain skips just below this one.
        let skipped = blocks
            .first()
            .and_then(|first| first.header.parent_link())
            .map(|parent| parent.number + 1);
        let start = skipped.map_or(numbers.start, |skipped| skipped.min(numbers.start));
        (blocks, snapshot.side_blocks(start..numbers.end).collect::<Result<Vec<_>, _>>()?)
    };
    orphans.retain(|side_block| side_block.is_linked());

    let dictionaries = DictionaryKey::numbered(key, &(segment..segment + 1));
    for frame in store.snapshot().scan(dictionaries, Direction::Up, usize::MAX)? {
        packer.dictionary(dictionary_id(&frame)?, &frame)?;
    }
    let index = store.snapshot().get(&SegmentIndexKey(key, segment))?;
    if let Some(index) = index.filter(|_| numbers == chain.segment_of(segment)) {
        packer.index(index, |field, shard| {
            store.snapshot().get(&ShardKey { chain: key, field, segment, shard })
        })?;
    }
    let orphans = orphans.into_iter().map(|side_block| side_block.block.header).collect();
    packer.finish(&blocks, chain.row_columns(), orphans, |block, column| {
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
    })
}

/// `None` if another writer has published since `base`.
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
