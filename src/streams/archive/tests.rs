//! The archive against the store, key for key, on a folder in place of a bucket.

use std::{collections::BTreeMap, path::Path};

use super::*;
use crate::{
    clock::Clock,
    memory::MemoryBudget,
    store::{Direction, Read, kv::ProducerMark, replicated::FIRST_BYTES},
    streams::{Append, ContentType, Create, Precondition, Streams, tests},
};

type Keys = BTreeMap<Vec<u8>, Vec<u8>>;

fn attach(store: &Store, bucket: &Path) -> Arc<StreamArchive> {
    let url = url::Url::from_file_path(bucket).unwrap().as_str().parse().unwrap();
    let client = Arc::new(ArchiveClient::new(url, MemoryBudget::DEFAULT));
    let options = Options { mode: Mode::Sync, max_lag: Duration::ZERO, replaces_local: false };
    StreamArchive::start(store, client, options).unwrap()
}

fn stored(store: &Store) -> Keys {
    let mut keys = Keys::new();
    let note = |key, value: &[u8]| {
        keys.insert(key, value.to_vec());
        Ok::<_, StoreError>(())
    };
    store.snapshot().replicated(note).unwrap();
    keys
}

async fn archived(archive: &StreamArchive) -> Keys {
    let all = vec![FIRST_BYTES.start]..vec![0xff];
    let mut entries = archive.database.scan(all, 1).await.unwrap();
    let mut keys = Keys::new();
    while let Some(entry) = entries.next().await.unwrap() {
        keys.insert(entry.key.to_vec(), entry.value.to_vec());
    }
    keys
}

/// Creates, appends, deletes and trims at random.
async fn churn(store: &Arc<Store>, seed: u64) {
    let streams =
        Streams::load(store.clone(), tests::keeping(None, Some(500)), Clock::system()).unwrap();
    let mut random = fastrand::Rng::with_seed(seed);
    for step in 0..150 {
        let path = tests::path(&random.u8(..6).to_string());
        streams.create(&path, Create::default()).await.unwrap();
        if random.u8(..12) == 0 {
            streams.delete(&path, &Precondition::default()).await.unwrap();
            continue;
        }
        let producer = Some(ProducerMark { id: format!("{seed} {step}").into(), epoch: 0, seq: 0 });
        let body = vec![step; random.usize(1..200)].into();
        let append = Append {
            content_type: Some(ContentType::DEFAULT),
            body,
            producer,
            ..Append::default()
        };
        streams.append(&path, append).await.unwrap();
    }
    streams.tidy_once().await.unwrap();
}

#[test]
fn a_copy_a_catch_up_and_a_takeover_each_end_with_the_same_keys_on_both_sides() {
    let [first, second, bucket] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let reopen = |store: Arc<Store>, archive: Arc<StreamArchive>| {
        RUNTIME.block_on(archive.close());
        let path = store.path().to_owned();
        store.close();
        drop(store);
        Arc::new(Store::open(&path).unwrap())
    };
    let check = |store: &Store, archive: &StreamArchive| {
        RUNTIME.block_on(sweep::sweep(&archive.database)).unwrap();
        assert!(stored(store).len() > 20);
        assert!(RUNTIME.block_on(archived(archive)) == stored(store));
    };

    let store = Arc::new(Store::open(first.path()).unwrap());
    RUNTIME.block_on(churn(&store, 1));
    let archive = attach(&store, bucket.path());
    RUNTIME.block_on(churn(&store, 2));
    check(&store, &archive);
    let outbox = crate::store::kv::OutboxKey::ALL;
    assert!(store.snapshot().scan(outbox, Direction::Up, 100).unwrap().len() < 10);

    let store = reopen(store, archive);
    RUNTIME.block_on(churn(&store, 3));
    let archive = attach(&store, bucket.path());
    check(&store, &archive);

    // This time the tombstones are left for the successor.
    RUNTIME.block_on(churn(&store, 4));
    assert!(RUNTIME.block_on(archived(&archive)) != stored(&store));
    let successor = Store::open(second.path()).unwrap();
    let archive = attach(&successor, bucket.path());
    assert!(stored(&successor) == stored(&store));
    check(&successor, &archive);
    RUNTIME.block_on(archive.close());
}

#[test]
fn a_fenced_node_never_shows_or_confirms_the_write_that_it_refused() {
    let [first, second, bucket] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let store = Arc::new(Store::open(first.path()).unwrap());
    let _archive = attach(&store, bucket.path());
    let streams = Streams::load(store, tests::options(), Clock::system()).unwrap();
    let successor = attach(&Store::open(second.path()).unwrap(), bucket.path());
    RUNTIME.block_on(async {
        for _ in 0..2 {
            let refusal = streams.create(&tests::path("a"), Create::default()).await.unwrap_err();
            assert!(refusal.to_string().contains("taken over"), "{refusal}");
            (0..2).for_each(|_| streams.slots.evict_idle());
            assert!(streams.head(&tests::path("a")).await.is_err());
        }
        successor.close().await;
    });
}
