//! Holds the hash index equal to a naive search, through all that can happen to a chain.

use std::sync::Arc;

use proptest::prelude::*;
use prost::Message;

use super::{Found, Indexer, check, discard, find, load};
use crate::{
    block::Header,
    chain::{
        Chain, ChainSettings, ChainWriter, Chains, Compressor, Trust,
        kind::{HashKey, encode_rows},
    },
    kinds::{
        self,
        evm::{self, pb},
    },
    store::{
        Batch, Direction, Store, StoreError,
        kv::{RunIndex::Hashes, RunShardKey},
    },
    testing::seeded,
};

/// Block `n` of branch `b` has the transactions `(n, b)` and `(n / 2, 0)`, so some are in several.
fn transactions(number: u64, branch: u8) -> [Vec<u8>; 2] {
    [(number, branch), (number / 2, 0)].map(|(number, branch)| hash(number, branch | 0x80))
}

fn hash(number: u64, branch: u8) -> Vec<u8> {
    [&number.to_be_bytes()[..], &[branch; 24]].concat()
}

struct Log {
    writer: ChainWriter,
    chain: Arc<Chain>,
    /// The branch of each canonical block, by its number. Pruned ones stay in the list.
    branches: Vec<u8>,
    _folder: tempfile::TempDir,
}

impl Log {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let settings =
            ChainSettings { name: "a".parse().unwrap(), chain_id: None, segment_size: Some(4) };
        let mut chains =
            Chains::load(Arc::new(Store::open(folder.path()).unwrap()), kinds::ALL).unwrap();
        let chain = chains.ensure(&settings).unwrap();
        let mut writer = ChainWriter::open(chain.clone(), Some(6)).unwrap();
        writer.declare(evm::PAYLOAD_TYPE.to_owned(), false).unwrap();
        Self { writer, chain, branches: Vec::new(), _folder: folder }
    }

    fn grow(&mut self, count: usize, branch: u8) {
        for _ in 0..count {
            let number = self.branches.len() as u64;
            let parent_hash = self.branches.last().map_or(vec![0; 32], |it| hash(number - 1, *it));
            let header = pb::BlockHeader {
                number,
                hash: hash(number, branch).into(),
                parent_hash: parent_hash.into(),
                ..Default::default()
            };
            let own: Header = evm::header_of(&header).unwrap();
            let trace =
                |hash: Vec<u8>| pb::TransactionTrace { hash: hash.into(), ..Default::default() };
            let transaction_traces = transactions(number, branch).map(trace).into();
            let payload =
                pb::Block { header: Some(header), transaction_traces, ..Default::default() }
                    .encode_to_vec();
            let mut compressed = Compressor::new().unwrap().compress(&payload).unwrap();
            compressed.rows = encode_rows(&evm::Evm, payload.into()).unwrap();
            self.writer.push(own, Some(compressed), Trust::Best).unwrap();
            self.branches.push(branch);
        }
        self.writer.commit().unwrap();
    }

    /// Returns the numbers of all the blocks that the index offers for a key.
    fn offered(&self, key: HashKey) -> (Vec<u64>, Found<()>) {
        let mut numbers = Vec::new();
        let found = find(&self.chain, &self.chain.snapshot().unwrap(), key, false, |block| {
            numbers.push(block.header.number());
            Ok::<_, StoreError>(None)
        });
        (numbers, found.unwrap())
    }

    fn assert_complete(&self) {
        let first = self.chain.state().meta.first().unwrap().number();
        for (number, branch) in (0..).zip(&self.branches).skip(first as usize) {
            let keys = transactions(number, *branch).map(|it| HashKey::of_transaction(&it));
            for key in keys.into_iter().chain([HashKey::of_block(&hash(number, *branch))]) {
                match self.offered(key) {
                    (_, Found::Unindexed(left)) if left.contains(number) => {}
                    (numbers, _) => {
                        assert!(numbers.contains(&number), "{number} is not in {numbers:?}")
                    }
                }
            }
        }
    }
}

#[test]
fn no_hash_of_a_canonical_block_is_missed_through_reorgs_rewinds_and_retention() {
    seeded(12, prop::collection::vec((0..6u8, 1..14usize), 1..14), |steps| {
        let mut log = Log::new();
        log.grow(12, 1);
        for ((kind, size), branch) in steps.into_iter().zip(2..) {
            let meta = log.chain.state().meta.clone();
            let head = log.branches.len() - 1;
            match kind {
                0 => log.grow(size, branch),
                1 => {
                    let kept =
                        head.saturating_sub(size).max(meta.finalized().unwrap().number as usize);
                    log.branches.truncate(kept + 1);
                    log.grow(size % 4 + 1, branch);
                }
                2 => {
                    let to = head.saturating_sub(size).max(meta.first().unwrap().number() as usize)
                        as u64;
                    let block =
                        log.chain.snapshot().unwrap().blocks(to..to + 1, Direction::Up, 1).unwrap();
                    while !log.writer.rewind(&block[0].header.id).unwrap() {}
                    log.branches.truncate(to as usize + 1);
                    log.grow(size, branch);
                }
                3 => log.writer.prune(meta.first().unwrap().number() + size as u64).unwrap(),
                _ => (0..size).for_each(|_| {
                    _ = Indexer::without(Hashes, &Default::default()).step(&log.chain, 2).unwrap()
                }),
            }
            log.assert_complete();
        }
        Indexer::without(Hashes, &Default::default()).finish(&log.chain).unwrap();
        log.assert_complete();
        assert_eq!(log.offered(HashKey::of_block(b"none")), (Vec::new(), Found::Nowhere));
        assert!(check(&log.chain, Hashes, &(0..u64::MAX)).unwrap().is_empty());
    });
}

#[test]
fn runs_stay_few_and_retention_frees_their_entries() {
    let mut log = Log::new();
    let runs = |log: &Log| load(&log.chain, Hashes, &log.chain.store.snapshot()).unwrap().runs;
    log.grow(400, 1);
    let none = HashKey::of_block(b"none");
    assert_eq!(log.offered(none).1, Found::Unindexed((0..272).into()));
    Indexer::without(Hashes, &Default::default()).finish(&log.chain).unwrap();
    assert!(runs(&log).len() <= 12, "{:?}", runs(&log));
    assert_eq!(runs(&log).iter().map(|run| run.entries).sum::<u64>(), 1200);
    assert!(runs(&log).iter().any(|run| run.shard_bits > 0));

    log.writer.prune(380).unwrap();
    Indexer::without(Hashes, &Default::default()).finish(&log.chain).unwrap();
    assert!(runs(&log).iter().map(|run| run.entries).sum::<u64>() <= 2 * 3 * 20);
    log.assert_complete();
}

#[test]
fn a_run_that_has_lost_entries_is_found_and_built_again() {
    let mut log = Log::new();
    log.grow(9, 1);
    Indexer::without(Hashes, &Default::default()).finish(&log.chain).unwrap();
    let id = load(&log.chain, Hashes, &log.chain.store.snapshot()).unwrap().runs[1].id;
    let mut batch = Batch::default();
    batch.put(&RunShardKey(log.chain.key, Hashes, id, 0), &Default::default());
    log.chain.store.commit(batch).unwrap();

    let wrong = |numbers| {
        Vec::from_iter(check(&log.chain, Hashes, &numbers).unwrap().iter().map(|it| it.0.id))
    };
    assert_eq!([wrong(0..3), wrong(0..9)], [vec![], vec![id]]);
    discard(&log.chain, Hashes, Some(id)).unwrap();
    Indexer::without(Hashes, &Default::default()).finish(&log.chain).unwrap();
    assert!(wrong(0..9).is_empty());
    log.assert_complete();
}
