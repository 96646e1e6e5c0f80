//! Tests of the rules for opening, of reads through a transaction, and of how RocksDB behaves.

use std::{collections::BTreeMap, fs, path::Path, sync::Arc};

use bytes::Bytes;
use proptest::prelude::*;

use super::{
    codec::{Key, KeyBuf},
    family::ColumnFamily,
    kv::{ChainKey, FormatKey, PayloadKey},
    *,
};
use crate::{block::testing::at, testing::seeded};

fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(Engine::path(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn a_store_from_a_newer_version_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let mut batch = Batch::default();
    batch.put(&FormatKey, &(format::VERSION + 1));
    Store::open(folder.path()).unwrap().commit(batch).unwrap();
    let before = files(folder.path());

    let error = Store::open(folder.path()).err().unwrap();
    assert!(matches!(error, OpenError::Version { found, .. } if found == format::VERSION + 1));
    assert!(before == files(folder.path()), "the refused store was changed");
}

#[test]
fn someone_elses_database_is_refused_but_an_unfinished_one_of_ours_is_completed() {
    let folder = tempfile::tempdir().unwrap();
    let foreign = rocksdb::DB::open_default(Engine::path(folder.path())).unwrap();
    foreign.put("their", "data").unwrap();
    drop(foreign);
    assert!(matches!(Store::open(folder.path()), Err(OpenError::Foreign(_))));

    let folder = tempfile::tempdir().unwrap();
    drop(Engine::open(folder.path(), MemoryBudget::DEFAULT).unwrap());
    let store = Store::open(folder.path()).unwrap();
    assert_eq!(store.snapshot().get(&FormatKey), Ok(Some(format::VERSION)));
}

#[test]
fn every_commit_is_synced() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let before = store.stats().syncs;
    for value in 0..3 {
        let mut batch = Batch::default();
        batch.put(&Slot(0), &value);
        store.commit(batch).unwrap();
    }
    assert_eq!(store.stats().syncs - before, 3);
}

#[test]
fn large_payloads_stay_out_of_the_tables_that_compaction_rewrites() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let mut batch = Batch::default();
    batch.put(&PayloadKey(ChainKey(0), at(1, "a")), &Bytes::from(vec![7; 1 << 20]));
    store.commit(batch).unwrap();
    store.engine.db.flush_cf(store.engine.handle(ColumnFamily::Blocks)).unwrap();

    let total = |extension: &str| -> usize {
        let of_kind = |path: &PathBuf| path.extension().is_some_and(|found| found == extension);
        files(folder.path()).iter().filter(|(path, _)| of_kind(path)).map(|(_, b)| b.len()).sum()
    };
    assert!(total("blob") >= 1 << 20);
    assert!(total("sst") < 16 << 10);
}

#[test]
fn a_look_up_reads_only_a_small_part_of_a_large_tables_index() {
    let folder = tempfile::tempdir().unwrap();
    let key = |number| PayloadKey(ChainKey(0), at(number, "a"));
    let store = Store::open(folder.path()).unwrap();
    let mut batch = Batch::default();
    (0..6000).for_each(|number| batch.put(&key(number), &Bytes::from(vec![7; 4000])));
    store.commit(batch).unwrap();
    store.compact_all().unwrap();
    drop(store);

    let store = Store::open(folder.path()).unwrap();
    assert!(store.snapshot().get(&key(3000)).unwrap().is_some());
    let family = store.engine.handle(ColumnFamily::Blocks);
    let cached = store.engine.db.property_int_value_cf(family, "rocksdb.block-cache-usage");
    assert!(cached.as_ref().unwrap().unwrap() < 40_000, "{cached:?}");
}

struct Slot(u32);

impl Key for Slot {
    const FAMILY: ColumnFamily = ColumnFamily::Segments;
    type Value = u32;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(self.0).finish()
    }
}

#[test]
fn a_transaction_reads_like_a_sorted_map() {
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(Store::open(folder.path()).unwrap());
    let changes = || prop::collection::vec((0..12u32, any::<Option<u32>>()), 0..12);
    let case = (changes(), changes(), 0..12u32, 0..13u32, 0..6usize);

    seeded(64, case, |(stored, staged, start, end, limit)| {
        let mut txn = Txn::new(store.clone());
        let mut model = BTreeMap::new();
        let mut apply = |txn: &mut Txn, changes: Vec<(u32, Option<u32>)>| {
            for (key, value) in changes {
                match value {
                    Some(value) => txn.put(&Slot(key), &value),
                    None => txn.delete(&Slot(key)),
                }
                model.insert(key, value);
            }
        };
        apply(&mut txn, (0..12).map(|key| (key, None)).chain(stored).collect());
        txn.commit(Batch::default()).unwrap();
        apply(&mut txn, staged);

        let within = model.iter().filter(|(key, _)| (start..end).contains(key));
        let values = within.filter_map(|(_, value)| *value);
        let up: Vec<_> = values.clone().take(limit).collect();
        let down: Vec<_> = values.rev().take(limit).collect();
        assert_eq!(txn.scan(Slot(start)..Slot(end), Direction::Up, limit), Ok(up));
        assert_eq!(txn.scan(Slot(start)..Slot(end), Direction::Down, limit), Ok(down));
        assert_eq!(txn.get(&Slot(start)), Ok(model[&start]));
    });
}
