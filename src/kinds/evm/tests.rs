//! Tests what no client can observe: that the index rules blocks out, and that damage to derived
//! data costs only time.

use std::sync::Arc;

use prost::Message;

use super::{
    filter::{DnaFilter, LogQuery},
    *,
};
use crate::{
    chain::{
        ChainSettings, ChainWriter, Chains, Compressor, Mode, Reader, Step,
        kind::{MAX_ENTRIES, encode_rows},
    },
    index::{index_next, skip_index},
    simulate,
    store::{
        Batch, Store,
        kv::{RowsKey, ShardKey},
    },
};

/// Makes a chain of blocks 0 to 59, final up to 40, in segments of 16.
fn chain(folder: &tempfile::TempDir, with_rows: bool) -> Arc<Chain> {
    let mut chains =
        Chains::load(Arc::new(Store::open(folder.path()).unwrap()), crate::kinds::ALL).unwrap();
    let settings =
        ChainSettings { name: "test".parse().unwrap(), chain_id: None, segment_size: Some(16) };
    let chain = chains.ensure(&settings).unwrap();
    let mut writer = ChainWriter::open(chain.clone(), None).unwrap();
    writer.declare(PAYLOAD_TYPE.to_owned(), true).unwrap();
    for slot in simulate::slots(1, 0, 59) {
        let (header, payload) = slot.build(simulate::Profile::Demo, 0);
        let mut compressed = Compressor::new().unwrap().compress(&payload).unwrap();
        if with_rows {
            compressed.rows = encode_rows(&Evm, payload.into()).unwrap();
        }
        writer.push(header, Some(compressed), crate::chain::Trust::Offered).unwrap();
    }
    writer.commit().unwrap();
    chain
}

#[test]
fn an_indexed_segment_with_no_candidate_is_not_read() {
    let folder = tempfile::tempdir().unwrap();
    let chain = chain(&folder, false);
    let query = LogQuery::parse([("address", "11".repeat(20).as_str())]).unwrap();
    let first_read = || {
        let skip_index = skip_index(&chain, &query, None, u64::MAX);
        let mut reader =
            Reader::new(chain.clone(), None, Mode::Finalized).with_skip_index(skip_index);
        std::iter::from_fn(|| reader.next().unwrap()).find_map(|step| match step {
            Step::New { block, .. } => Some(block.header.number()),
            _ => None,
        })
    };
    assert_eq!(first_read(), Some(0));
    while index_next(&chain).unwrap() {}
    assert_eq!(first_read(), Some(32));

    let mut damage = Batch::default();
    damage
        .put(&ShardKey { chain: chain.key, field: 0, segment: 16, shard: 0 }, &Bytes::from("bad"));
    chain.store.commit(damage).unwrap();
    assert_eq!(first_read(), Some(16));
}

#[test]
fn missing_or_damaged_rows_are_derived_again_from_the_payload() {
    let entry = v2::LogFilter {
        include_transaction: Some(true),
        include_receipt: Some(true),
        ..Default::default()
    };
    let encoded = v2::Filter { logs: vec![entry], ..Default::default() }.encode_to_vec();
    let filter = DnaFilter::compile(encoded.into(), &mut { MAX_ENTRIES }).unwrap();
    let [stored, missing, damaged] =
        [(true, false), (false, false), (true, true)].map(|(with_rows, is_damaged)| {
            let folder = tempfile::tempdir().unwrap();
            let chain = chain(&folder, with_rows);
            let head = chain.state().meta.head().unwrap().id.clone();
            if is_damaged {
                let mut damage = Batch::default();
                damage.put(&RowsKey(chain.key, 1, head.clone()), &Bytes::from("not a part"));
                chain.store.commit(damage).unwrap();
            }
            filter.select(&Rows::stored(&chain, &head).unwrap(), false).unwrap()
        });
    assert!(!v2::Block::decode(&stored[..]).unwrap().receipts.is_empty());
    assert_eq!([&missing, &damaged], [&stored; 2]);
}
