//! Targets for blocks, their containers, and the filters that run over them.

use std::{
    io::BufReader,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use prost::Message;
use prost_types::Any;

use super::texts;
use crate::{
    block::Header,
    chain::{
        Chain, ChainSettings, ChainWriter, Chains, Pending,
        kind::{Filter, IndexQuery, RowsError},
    },
    ingest::{
        Event, IngestError, Origin, Sink, dbin,
        fire::{FireOptions, FireReader},
    },
    kinds::evm::{
        self, Rows,
        filter::{DnaFilter, LogQuery, Transforms},
        pb,
    },
    simulate,
    store::Store,
};

/// `evm.v2.Filter`: every withdrawal, and every transaction and log with all that can be joined.
const EVERYTHING: &[u8] =
    b"\x08\x01\x12\x00\x1a\x08\x28\x03\x30\x01\x38\x01\x40\x01\x22\x0a\x28\x03\x30\x01\x38\x01\x40\x01\x48\x01";
/// `CombinedFilter`: calls with one selector.
const CALLS: &[u8] = b"\x12\x06\x12\x04abcd";

/// An EVM chain with no blocks. It is only read, so its folder can go at once.
static CHAIN: LazyLock<Arc<Chain>> = LazyLock::new(|| {
    let open = || {
        let folder = tempfile::tempdir()?;
        let settings = ChainSettings {
            name: "fuzz".parse().expect("a name"),
            chain_id: Some(1),
            segment_size: None,
        };
        let chain = Chains::load(Arc::new(Store::open(folder.path())?), crate::kinds::ALL)?
            .ensure(&settings)?;
        let mut writer = ChainWriter::open(chain.clone(), None)?;
        writer.declare(evm::PAYLOAD_TYPE.to_owned(), true)?;
        writer.commit_some()?;
        chain.store.close();
        anyhow::Ok(chain)
    };
    open().expect("a scratch store")
});

static BLOCK: LazyLock<Pending> = LazyLock::new(|| {
    let (header, payload) = simulated().last().expect("there are some");
    Pending { header, payload: payload.into() }
});

fn simulated() -> impl Iterator<Item = (Header, Vec<u8>)> {
    simulate::slots(1, 0, 3).map(|slot| slot.build(simulate::Profile::Demo, 0))
}

impl Sink for Vec<Event> {
    fn event(&mut self, _: Origin, event: Event) -> Result<(), IngestError> {
        self.push(event);
        Ok(())
    }
}

/// How reads split the input must not matter.
pub fn fire(data: &[u8]) {
    let read = |buffer| {
        let spill_folder = std::env::temp_dir();
        let options = FireOptions { partials: None, max_line_bytes: 1 << 20, spill_folder };
        let mut reader = FireReader::new(options, &CHAIN);
        let mut events = Vec::new();
        let outcome = reader.read(BufReader::with_capacity(buffer, data), None, &mut events);
        (events, outcome.and_then(|()| reader.finish()).is_ok())
    };
    assert_eq!(read(1 << 16), read(1 + data.len() % 37));
}

pub fn fire_seeds() -> Vec<Vec<u8>> {
    texts(&[
        "FIRE INIT 3.0 a.B\r\nlog\nFIRE BLOCK 2 b 1 a 0 7 YWJj\r\n",
        "\u{feff}FIRE INIT 3.1 a.B\nFIRE BLOCK 2 0 b 1 a 0 7 YQ==\nFIRE BLOCK 2 1001 b 1 a 0 7 Yg==\n",
        "FIRE INIT 3.1 geth 1.2\nFIRE BLOCK 2 1 b 1 a 0 7 YQ==\nFIRE BLOCK 2 0 c 1 a 0 7 Yg==\n",
        &format!("FIRE INIT 1.0 a.B\nFIRE BLOCK 2 0xb 1 0xa 0 7 {}YQ==\r\n", "YWJj".repeat(1030)),
    ])
}

/// A file that passes its survey must load, and no parent may be above its child.
pub fn dbin(data: &[u8]) {
    let Ok(survey) = dbin::survey(data, data.len().is_multiple_of(2)) else { return };
    let mut events = Vec::new();
    dbin::load(data, &survey, &Origin::default(), &mut events).expect("it passed the survey");
    for event in events {
        if let Event::Block(header, ..) = event {
            assert!(
                survey.numbers.is_some_and(|(low, high)| (low..=high).contains(&header.number()))
            );
            assert!(header.parent.number <= header.number());
        }
    }
}

pub fn dbin_seeds() -> Vec<Vec<u8>> {
    let mut blocks = Vec::new();
    for (header, _) in simulate::slots(1, 0, 12).map(|slot| slot.build(simulate::Profile::Demo, 0))
    {
        dbin::put_block(&mut blocks, &header, "a.B".to_owned(), Bytes::from("abc"));
    }
    let mut header = Vec::new();
    dbin::put_header(&mut header, "a.B");
    vec![[&header[..], &blocks].concat(), [b"dbin\0ETH01", &blocks[..]].concat()]
}

/// Whatever is derived from a payload must be readable: rows are never reported as damaged.
pub fn payload(data: &[u8]) {
    let pending = Pending { header: BLOCK.header.clone(), payload: Bytes::copy_from_slice(data) };
    let filter = DnaFilter::compile(EVERYTHING.into(), &mut 9).expect("a good filter");
    let query = LogQuery::parse([("", ""); 0]).expect("a good filter");
    let select = |rows: Rows| filter.select(&rows, true).and_then(|_| query.matching_logs(&rows));
    let outcome = Rows::pending(&CHAIN, &pending).and_then(select).err();
    assert!(matches!(outcome, None | Some(RowsError::Undecodable { .. })), "{outcome:?}");

    if let Some(transform) = transform("CombinedFilter", CALLS) {
        let _ = transform.rewrite(&pending.header.id, pending.payload.clone());
    }
    super::answers::rendered(pending.payload.clone());
    let header = pb::Block::decode(pending.payload).ok().and_then(|block| block.header);
    let _ = (evm::base_fee_gwei(header.as_ref()), header.as_ref().and_then(evm::header_of));
}

pub fn payload_seeds() -> Vec<Vec<u8>> {
    simulated().map(|(_, payload)| payload).collect()
}

fn transform(name: &str, value: &[u8]) -> Option<Transforms> {
    let any = Any { type_url: format!("sf.ethereum.transform.v1.{name}"), value: value.to_vec() };
    let mut transform = Transforms::default();
    transform.add(&any).ok().map(|()| transform)
}

/// A filter of any of the three kinds that compiles must run.
pub fn filters(data: &[u8]) {
    let rows = || Rows::pending(&CHAIN, &BLOCK).expect("a good block");
    if let Ok(filter) = DnaFilter::compile(Bytes::copy_from_slice(data), &mut 1000) {
        filter.add_to(&mut IndexQuery::default());
        filter.select(&rows(), true).expect("it compiled");
    }
    let names = ["CombinedFilter", "MultiLogFilter", "MultiCallToFilter", "HeaderOnly"];
    for transform in names.into_iter().filter_map(|name| transform(name, data)) {
        transform.index_query();
        transform.rewrite(&BLOCK.header.id, BLOCK.payload.clone()).expect("it compiled");
    }
    if let Ok(query) = LogQuery::parse(url::form_urlencoded::parse(data)) {
        query.matching_logs(&rows()).expect("it compiled");
    }
}

pub fn filter_seeds() -> Vec<Vec<u8>> {
    let logs = [&b"\x0a\x38\x0a\x14"[..], &[1; 20], b"\x12\x20", &[2; 32]].concat();
    let query =
        format!("address=0x{},{}&topic1=0x{}", "ab".repeat(20), "CD".repeat(20), "01".repeat(32));
    vec![EVERYTHING.to_vec(), CALLS.to_vec(), logs, query.into()]
}
