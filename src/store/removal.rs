//! Removes a chain: every key that belongs to it, in one batch.

use std::ops::Range;

use super::{
    Batch, Read, Store, StoreError, Thoroughness,
    batch::Change,
    codec::KeyBuf,
    family::ColumnFamily,
    kv::{ChainKey, Finality, FinalityKey},
};

impl Store {
    /// Deletes all that is stored of a chain that has no writer. It blocks the thread.
    ///
    /// The events of all chains share one sequence, so the chain's events stay. An empty finality
    /// record stays too, so that no later chain is given its key and, with that, its events.
    pub fn remove_chain(&self, chain: ChainKey) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        for (family, keys) in ranges(chain) {
            batch.push(family, keys.start, Change::DeleteUpTo(keys.end));
        }
        batch.put(&FinalityKey(chain), &Finality::default());
        self.commit(batch)
    }

    /// Frees the disk space that a removed chain took. It blocks the thread.
    pub fn reclaim_chain(&self, chain: ChainKey) -> Result<(), StoreError> {
        ranges(chain).try_for_each(|(family, keys)| {
            self.engine.compact(family, &keys)?;
            self.collect(family, Thoroughness::Routine).map(drop)
        })
    }

    /// Returns the lowest chain key, from `key` on, that no removed chain has had.
    pub fn unused_chain_key(&self, mut key: ChainKey) -> Result<ChainKey, StoreError> {
        while self.snapshot().get(&FinalityKey(key))?.is_some() {
            key.0 += 1;
        }
        Ok(key)
    }
}

/// The ranges of keys that belong to a chain.
fn ranges(chain: ChainKey) -> impl Iterator<Item = (ColumnFamily, Range<Vec<u8>>)> {
    ColumnFamily::ALL.into_iter().flat_map(move |family| {
        prefixes(family).iter().map(move |prefix| {
            let bound = |key| KeyBuf::new().bytes(prefix.as_bytes()).u32(key).finish();
            (family, bound(chain.0)..bound(chain.0 + 1))
        })
    })
}

/// The tags that come before the chain in a column family's keys, for the keys that have a chain.
fn prefixes(family: ColumnFamily) -> &'static [&'static str] {
    match family {
        ColumnFamily::Meta => &["b", "c", "e", "f", "h", "i", "o", "p", "r", "z"],
        ColumnFamily::Forks => &["f", "g", "u", "w"],
        ColumnFamily::Indexes => &["g", "h", "m", "r", "s", "t", "u"],
        ColumnFamily::Blocks
        | ColumnFamily::Canonical
        | ColumnFamily::Dictionaries
        | ColumnFamily::Finality
        | ColumnFamily::Journal
        | ColumnFamily::Rows
        | ColumnFamily::Segments
        | ColumnFamily::Views => &[""],
        ColumnFamily::Producers | ColumnFamily::Records | ColumnFamily::Streams => &[],
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{
        block::testing::at,
        store::{
            batch::Change,
            codec::{Key, Value},
            kv::*,
        },
    };

    fn entry<K: Key>(key: K) -> (ColumnFamily, Vec<u8>) {
        (K::FAMILY, key.encode())
    }

    /// One key of each kind that belongs to a chain.
    fn keys_of(chain: ChainKey) -> Vec<(ColumnFamily, Vec<u8>)> {
        let block = || at(7, "a");
        vec![
            entry(ArchivedKey(chain)),
            entry(ArchiveOnlyKey(chain)),
            entry(CoverageKey(chain)),
            entry(CanonicalKey(chain, 7)),
            entry(ChainRecordKey(chain)),
            entry(CompactedKey(chain)),
            entry(DictionaryKey { chain, segment: 0, id: 1 }),
            entry(ExtentKey(chain)),
            entry(FinalityKey(chain)),
            entry(ForeignKey(chain)),
            entry(SideBlockKey(chain, block())),
            entry(GapKey(chain, block())),
            entry(RunsKey(chain, RunIndex::Hashes)),
            entry(RunsKey(chain, RunIndex::Summary)),
            entry(RunShardKey(chain, RunIndex::Hashes, 1, 2)),
            entry(RunShardKey(chain, RunIndex::Summary, 1, 2)),
            entry(IndexedKey(chain)),
            entry(JournalKey(chain, Sequence(7))),
            entry(JournalTimelinesKey(chain)),
            entry(PayloadKey(chain, block())),
            entry(ProofsKey(chain)),
            entry(ReplacedKey(chain)),
            entry(UnprovenKey(chain, block())),
            entry(RowsKey(chain, 3, block())),
            entry(SegmentIndexKey(chain, 0)),
            entry(SegmentKey(chain, 0)),
            entry(ShardKey { chain, field: 9, segment: 0, shard: 1 }),
            entry(ViewHeadKey(chain)),
            entry(WaitingKey { chain, parent: block().hash, child: block() }),
        ]
    }

    #[test]
    fn removing_a_chain_takes_all_of_its_keys_and_no_others_and_retires_its_key() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let shared = vec![entry(ApiKeyKey(1)), entry(EventKey(1)), entry(ArchiveKey)];
        let kept = [keys_of(ChainKey(0)), keys_of(ChainKey(2)), shared].concat();
        let mut batch = Batch::default();
        for (family, key) in [kept.clone(), keys_of(ChainKey(1))].concat() {
            batch.push(family, key, Change::Put(Finality::default().to_bytes()));
        }
        store.commit(batch).unwrap();

        store.remove_chain(ChainKey(1)).unwrap();
        let mut left = BTreeSet::new();
        for family in ColumnFamily::ALL {
            let note = |key: &[u8], _: &[u8]| {
                left.insert((family, key.to_vec()));
                Ok(())
            };
            store.walk(family, note).unwrap();
        }
        let expected = kept.into_iter().chain([entry(FormatKey), entry(FinalityKey(ChainKey(1)))]);
        assert_eq!(left, expected.collect());
        assert_eq!(store.unused_chain_key(ChainKey(1)), Ok(ChainKey(3)));
    }
}
