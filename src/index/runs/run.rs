//! Writes and reads the entries of one run.
//!
//! An entry is eight big-endian bytes: a key's 40 bits, and then 24 for the place of a block or a
//! segment in the run's span. With three billion entries, one look-up in 400 reads a block in vain.

use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::Xxh3;

use crate::{
    block::BlockRef,
    chain::{Chain, kind::HashKey},
    index::shard,
    ranges::Ranges,
    store::{
        Batch, Read, Snapshot, StoreError,
        kv::{Run, RunIndex, RunShardKey, Runs},
    },
};

/// The most blocks or segments in a run's span.
pub const MAX_STEPS: u64 = 1 << HashKey::SPARE_BITS;
/// A long run is committed in batches of this size.
const BATCH_BYTES: usize = if cfg!(test) { 64 } else { 1 << 20 };
/// Range deletions slow reads down, so a run with up to this many shards is deleted shard by shard.
const FEW_SHARDS: u32 = 256;

/// A key, and the number of a block that has it, or the first number of such a segment.
pub type Entry = (HashKey, u64);

pub fn shard_of(key: HashKey, bits: u8) -> u32 {
    shard::shard_of(key.bits(), bits)
}

fn decode(run: &Run, bytes: &[u8; 8]) -> Entry {
    let packed = u64::from_be_bytes(*bytes);
    (HashKey::from_bits(packed), run.span.start + packed % MAX_STEPS * run.step)
}

/// Returns the covered numbers that a shard lists for a key.
pub fn numbers_in(run: &Run, shard: &[u8], key: HashKey) -> Vec<u64> {
    let all = shard.as_chunks().0;
    let from = all.partition_point(|bytes| decode(run, bytes).0 < key);
    let entries = all[from..].iter().map(|bytes| decode(run, bytes));
    let numbers = entries.take_while(|entry| entry.0 == key).map(|(_, number)| number);
    numbers.filter(|number| run.covered.contains(*number)).collect()
}

pub fn read_shard(
    chain: &Chain,
    snapshot: &Snapshot,
    run: &Run,
    shard: u32,
) -> Result<Bytes, StoreError> {
    let found = snapshot.get(&RunShardKey(chain.key, run.index, run.id, shard))?;
    found.ok_or_else(|| StoreError::corrupt(format!("a part of the {} is missing", run.index)))
}

/// Iterates over a run's entries for the blocks that it covers, in order. It ends with an error if
/// they do not match the run's checksum.
pub fn entries<'a>(
    chain: &'a Chain,
    snapshot: &'a Snapshot,
    run: &'a Run,
) -> impl Iterator<Item = Result<Entry, StoreError>> {
    let mut checksum = Xxh3::with_seed(run.shard_bits.into());
    let count = 1 << run.shard_bits;
    let read = move |shard| {
        let bytes = read_shard(chain, snapshot, run, shard)?;
        checksum.update(&bytes);
        if shard + 1 == count && checksum.digest() != run.checksum {
            return Err(StoreError::corrupt(format!(
                "the {} does not match its checksum",
                run.index
            )));
        }
        let all = bytes.as_chunks().0.iter().map(|bytes| decode(run, bytes));
        Ok(Vec::from_iter(all.filter(|(_, number)| run.covered.contains(*number))))
    };
    (0..count).map(read).flat_map(|shard| {
        let error = shard.as_ref().err().cloned();
        shard.into_iter().flatten().map(Ok).chain(error.map(Err))
    })
}

/// What a new run is to cover.
pub struct Plan {
    pub index: RunIndex,
    pub covered: Ranges,
    pub last: BlockRef,
    pub span: Range<u64>,
    /// At least as many as it will have.
    pub entries: u64,
}

impl Plan {
    /// Writes the entries of some sorted sources, and adds the run to a record. It returns the last batch,
    /// which the caller must commit with that record.
    pub fn write(
        self,
        chain: &Chain,
        record: &mut Runs,
        sources: impl IntoIterator<Item = impl Iterator<Item = Result<Entry, StoreError>>>,
    ) -> Result<Batch, StoreError> {
        let Self { index, covered, last, span, .. } = self;
        let (id, step) = (record.next_id, index.step(chain.segment_of(0).end));
        chain.store.check_room(8 * self.entries as usize)?;
        let mut batch = Batch::default();
        // A crash may have left a part of another run under this id.
        if chain.store.with(&RunShardKey(chain.key, index, id, 0), |_| Ok(()))?.is_some() {
            batch.delete_range(&RunShardKey::of_runs(chain.key, index, id..id + 1));
        }
        let shard_bits = shard::bits_for(self.entries as usize);
        let mut sources = Vec::from_iter(sources.into_iter().map(Iterator::peekable));
        let mut checksum = Xxh3::with_seed(shard_bits.into());
        let mut entries = 0;
        for shard in 0..1 << shard_bits {
            let is_due = |next: &Result<Entry, _>| {
                next.as_ref().ok().is_none_or(|(key, _)| shard_of(*key, shard_bits) <= shard)
            };
            let mut packed = Vec::new();
            for source in &mut sources {
                while let Some((key, number)) = source.next_if(is_due).transpose()? {
                    packed.push(key.bits() | ((number - span.start) / step));
                }
            }
            packed.sort();
            entries += packed.len() as u64;
            let bytes = Vec::from_iter(packed.into_iter().map(u64::to_be_bytes)).into_flattened();
            checksum.update(&bytes);
            batch.put(&RunShardKey(chain.key, index, id, shard), &bytes.into());
            if batch.size() >= BATCH_BYTES {
                chain.store.commit(std::mem::take(&mut batch))?;
            }
        }
        let written_numbers = covered.count();
        let checksum = checksum.digest();
        record.runs.push(Run {
            index,
            id,
            step,
            covered,
            last,
            span,
            written_numbers,
            entries,
            shard_bits,
            checksum,
        });
        record.next_id += 1;
        Ok(batch)
    }
}

pub fn delete(chain: &Chain, run: &Run, batch: &mut Batch) {
    match 1 << run.shard_bits {
        count @ ..=FEW_SHARDS => {
            (0..count)
                .for_each(|shard| batch.delete(&RunShardKey(chain.key, run.index, run.id, shard)));
        }
        _ => batch.delete_range(&RunShardKey::of_runs(chain.key, run.index, run.id..run.id + 1)),
    }
}
