//! Frees the space of deleted blobs, with work that is bounded by the garbage and not by the store.
//!
//! RocksDB deletes a blob file only when all of it is garbage, and its own collection copies the live
//! blobs of every file that a table refers to. So the few files that hold the garbage are chosen here, and
//! their live values are written again. That changes no value, so the worst that a misread file or
//! listing can do is leave space unfreed.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use super::{
    Batch, Store, StoreError, batch::Change, checkpoint::remove_leftovers, engine::Engine,
    family::ColumnFamily,
};

/// The live bytes that are copied before the old files are let go, which is all the extra space needed.
const ROUND_BYTES: u64 = 256 << 20;
/// Other writes wait for one batch of this size at most.
const BATCH_BYTES: usize = 1 << 20;
/// Keys are compacted together if the tables between them are no larger than this.
const RANGE_BYTES: u64 = 64 << 20;

/// A blob file is a header, records and a footer. A record is a header that starts with the lengths of
/// its key and its value, and then those two.
const FILE_HEADER_BYTES: u64 = 30;
const RECORD_HEADER_BYTES: usize = 32;
const MAX_KEY_BYTES: u64 = 4096;

/// How much garbage may stay.
#[derive(Debug, Clone, Copy)]
pub enum Thoroughness {
    /// Under two fifths of each file, so that a store stays within twice its live data.
    Routine,
    /// A hundredth of the column family, and at most 256 MiB.
    Full,
}

#[derive(Debug, Clone, Copy)]
struct BlobFile {
    number: u64,
    bytes: u64,
    garbage: u64,
}

impl BlobFile {
    fn live(&self) -> u64 {
        self.bytes - self.garbage
    }
}

impl Thoroughness {
    /// Up to this much garbage among this many bytes of blob files calls for no work.
    fn allowance(self, bytes: u64) -> u64 {
        match self {
            Self::Routine => 0,
            Self::Full => (bytes / 100).min(256 << 20),
        }
    }
}

impl Store {
    /// Returns whether it had the space to collect all that is due. It blocks the thread.
    pub(super) fn collect(
        &self,
        family: ColumnFamily,
        how: Thoroughness,
    ) -> Result<bool, StoreError> {
        let _alone = self.collecting.lock();
        let mut files = chosen(self.engine.blob_files(family, how)?, how).into_iter().peekable();
        while files.peek().is_some() {
            // A full disk needs this work most, so it may use the space that is kept free, unless a
            // checkpoint would keep the old files. Each value is written to the log and to a new file.
            let is_pinned = remove_leftovers(&self.path);
            let room = if is_pinned { self.spare_bytes() } else { self.free_bytes() } / 4;
            let mut keys = Vec::new();
            let (mut live, mut count) = (0, 0);
            while let Some(file) = files.next_if(|it| live < ROUND_BYTES && live + it.live() < room)
            {
                (live, count) = (live + file.live(), count + 1);
                keys.extend(self.rewrite_live(family, file)?);
            }
            if count == 0 {
                return Ok(false);
            }
            // Only a compaction that meets an old reference counts its blob as garbage.
            self.engine.flush()?;
            keys.sort_unstable();
            for keys in self.ranges_of(family, keys) {
                self.engine.compact_tables(family, &keys);
            }
        }
        Ok(true)
    }

    /// Writes a file's live values again, and returns all its keys.
    fn rewrite_live(
        &self,
        family: ColumnFamily,
        file: BlobFile,
    ) -> Result<Vec<Vec<u8>>, StoreError> {
        let path = Engine::path(&self.path).join(format!("{:06}.blob", file.number));
        let records = File::open(&path).and_then(|opened| records(&opened, file.bytes));
        let records = records.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!("the unused space in {} is not freed: {error}", path.display());
            }
            Vec::new()
        });
        let mut batch = Batch::default();
        for (key, len) in &records {
            // A value of another length is a newer one. A damaged one is left for `verify` to find.
            let stored = self.engine.db.get_pinned_cf(self.engine.handle(family), key);
            if stored.is_ok_and(|value| value.is_some_and(|value| value.len() == *len)) {
                batch.push(family, key.clone(), Change::Rewrite(*len));
            }
            if batch.size() >= BATCH_BYTES {
                self.commit(std::mem::take(&mut batch))?;
            }
        }
        self.commit(batch)?;
        Ok(records.into_iter().map(|(key, _)| key).collect())
    }

    /// Joins sorted keys into a few ranges, which leave out the large tables between them.
    fn ranges_of(&self, family: ColumnFamily, keys: Vec<Vec<u8>>) -> Vec<Range<Vec<u8>>> {
        let mut ranges: Vec<Range<Vec<u8>>> = Vec::new();
        for key in keys {
            let end = [&key[..], &[0]].concat();
            let is_near = |last: &&mut Range<Vec<u8>>| {
                self.engine.table_bytes(family, &(last.start.clone()..end.clone())) <= RANGE_BYTES
            };
            match ranges.last_mut().filter(is_near) {
                Some(last) => last.end = end,
                None => ranges.push(key..end),
            }
        }
        ranges
    }
}

impl Engine {
    /// Returns the size of a column family's blob files, and how much of that is garbage.
    pub(super) fn blob_bytes(&self, family: ColumnFamily) -> Result<[u64; 2], StoreError> {
        let size = |name| {
            self.db.property_int_value_cf(self.handle(family), name).map(Option::unwrap_or_default)
        };
        Ok([size("rocksdb.live-blob-file-size")?, size("rocksdb.live-blob-file-garbage-size")?])
    }

    /// RocksDB gives the garbage of each file only in the text that describes a family's files. It holds
    /// its global lock to write that, so no file is listed if there is too little garbage.
    fn blob_files(
        &self,
        family: ColumnFamily,
        how: Thoroughness,
    ) -> Result<Vec<BlobFile>, StoreError> {
        let [bytes, garbage] = self.blob_bytes(family)?;
        if garbage <= how.allowance(bytes) {
            return Ok(Vec::new());
        }
        let listing = self.db.property_value_cf(self.handle(family), "rocksdb.sstables")?;
        let parse = |line: &str| {
            let value = |name| line.split_once(name)?.1.split_whitespace().next()?.parse().ok();
            let (bytes, garbage) = (value("total_blob_bytes:")?, value("garbage_blob_bytes:")?);
            Some(BlobFile {
                number: value("blob_file_number:")?,
                bytes,
                garbage: garbage.min(bytes),
            })
        };
        Ok(listing.unwrap_or_default().lines().filter_map(parse).collect())
    }
}

/// Chooses the files to collect. Those with the most garbage come first, because they free the most for
/// the least work.
fn chosen(mut files: Vec<BlobFile>, how: Thoroughness) -> Vec<BlobFile> {
    let share = |file: &BlobFile| file.garbage as f64 / file.bytes.max(1) as f64;
    files.sort_by(|a, b| share(b).total_cmp(&share(a)));
    let allowed = how.allowance(files.iter().map(|file| file.bytes).sum());
    let mut left: u64 = files.iter().map(|file| file.garbage).sum();
    let is_due = |file: &BlobFile| {
        left -= file.garbage;
        match how {
            Thoroughness::Routine => share(file) >= 0.4,
            Thoroughness::Full => left + file.garbage > allowed,
        }
    };
    files.into_iter().take_while(is_due).collect()
}

/// Lists the key and the value's length of each record. `bytes` is the size of all records.
fn records(file: &File, bytes: u64) -> io::Result<Vec<(Vec<u8>, usize)>> {
    let mut records = Vec::new();
    let mut offset = FILE_HEADER_BYTES;
    while offset < FILE_HEADER_BYTES + bytes {
        let mut header = [[0; 8]; RECORD_HEADER_BYTES / 8];
        file.read_exact_at(header.as_flattened_mut(), offset)?;
        let [key_len, value_len, ..] = header.map(u64::from_le_bytes);
        if key_len > MAX_KEY_BYTES || value_len > bytes {
            break;
        }
        let mut key = vec![0; key_len as usize];
        file.read_exact_at(&mut key, offset + RECORD_HEADER_BYTES as u64)?;
        records.push((key, value_len as usize));
        offset += RECORD_HEADER_BYTES as u64 + key_len + value_len;
    }
    Ok(records)
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::{
        block::testing::at,
        memory::MemoryBudget,
        store::{
            Read, Resources,
            kv::{ChainKey, PayloadKey},
        },
    };

    fn key(chain: u32, number: u64) -> PayloadKey {
        PayloadKey(ChainKey(chain), at(number, "a"))
    }

    fn value(number: u64) -> Bytes {
        vec![number as u8; 10_000].into()
    }

    /// Writes one blob file.
    fn fill(store: &Store, chains: &[u32], numbers: Range<u64>) {
        let mut batch = Batch::default();
        for number in numbers {
            chains.iter().for_each(|chain| batch.put(&key(*chain, number), &value(number)));
        }
        store.commit(batch).unwrap();
        store.engine.flush().unwrap();
    }

    #[test]
    fn only_files_with_garbage_are_rewritten_and_no_value_changes() {
        let folder = tempfile::tempdir().unwrap();
        // The disk counts as full.
        let resources = Resources { budget: MemoryBudget::DEFAULT, min_free_bytes: Some(1 << 60) };
        let store = Store::open_within(folder.path(), resources).unwrap();
        fill(&store, &[1], 0..50);
        fill(&store, &[0, 1], 50..100);
        fill(&store, &[0, 1], 100..150);
        let dropped = PayloadKey::numbered(ChainKey(0), &(0..110));
        let mut batch = Batch::default();
        batch.delete_range(&dropped);
        store.commit(batch).unwrap();
        store.compact(&dropped).unwrap();
        let files = store.engine.blob_files(ColumnFamily::Blocks, Thoroughness::Full).unwrap();
        let left = || {
            let exists = |it: &BlobFile| {
                let listing = store.engine.db.property_value_cf(
                    store.engine.handle(ColumnFamily::Blocks),
                    "rocksdb.sstables",
                );
                listing.unwrap().unwrap().contains(&format!("blob_file_number: {} ", it.number))
            };
            Vec::from_iter(files.iter().map(exists))
        };

        let checkpoint = store.checkpoint().unwrap();
        assert_eq!(store.collect(ColumnFamily::Blocks, Thoroughness::Routine), Ok(false));
        assert_eq!(left(), [true; 3]);
        drop(checkpoint);
        store.collect(ColumnFamily::Blocks, Thoroughness::Routine).unwrap();
        assert_eq!(left(), [true, false, true]);
        store.collect(ColumnFamily::Blocks, Thoroughness::Full).unwrap();
        assert_eq!(left(), [true, false, false]);
        assert_eq!(store.engine.blob_bytes(ColumnFamily::Blocks).unwrap()[1], 0);
        for number in 0..150 {
            assert_eq!(
                store.snapshot().get(&key(0, number)),
                Ok((number >= 110).then(|| value(number)))
            );
            assert_eq!(store.snapshot().get(&key(1, number)), Ok(Some(value(number))));
        }
    }

    #[test]
    fn a_rewrite_never_undoes_a_change_that_shares_its_sync() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        fill(&store, &[0], 0..2);
        let [mut changes, mut rewrites] = [(); 2].map(|()| Batch::default());
        changes.delete(&key(0, 0));
        changes.put(&key(0, 1), &value(9));
        for number in 0..3 {
            let key = crate::store::codec::Key::encode(&key(0, number));
            rewrites.push(ColumnFamily::Blocks, key, Change::Rewrite(0));
        }
        store.engine.write([&changes, &rewrites].into_iter()).unwrap();
        let values = [0, 1, 2].map(|number| store.snapshot().get(&key(0, number)).unwrap());
        assert_eq!(values, [None, Some(value(9)), None]);
    }
}
