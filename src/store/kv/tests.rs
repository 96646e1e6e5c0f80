//! Pins the bytes on disk. A failure here means that stored data would no longer open.

use std::fmt::Debug;

use proptest::prelude::*;

use super::*;
use crate::{
    block::testing::{at, header},
    store::{
        StoreError,
        codec::{Key, Value},
    },
    testing::seeded,
};

const CHAIN: ChainKey = ChainKey(2);

#[track_caller]
fn pin<K: Key<Value: PartialEq + Debug>>(key: K, key_hex: &str, value: K::Value, value_hex: &str) {
    let bytes = |hex: &str| const_hex::decode(hex.replace(' ', "")).unwrap();
    assert_eq!(key.encode(), bytes(key_hex));
    assert_eq!(const_hex::encode(value.to_bytes()), value_hex.replace(' ', ""));
    assert_eq!(K::Value::from_bytes(&bytes(value_hex)), Ok(value));
}

const HEADER: &str = "fb2c01 0162 09 0161 05 fb2c01";

fn block() -> StoredBlock {
    let payload = PayloadInfo { len: 3, checksum: 4 };
    StoredBlock { header: header((300, "b"), (9, "a"), 5), payload }
}

#[test]
fn meta_records() {
    pin(FormatKey, "76", 1, "01");
    let chain = ChainRecord {
        key: CHAIN,
        name: "e".into(),
        chain_id: Some(1),
        payload_type: Some("t".into()),
        partials: Some(Partials::Chunks),
        segment_size: 1000,
        simulated: false,
        journal_id: 9,
    };
    pin(ChainRecordKey(CHAIN), "63 00000002", chain, "02 0165 0101 010174 0101 fbe803 00 09");
    let extent = Extent {
        revision: 5,
        span: Some(Span { first: block().header, head: block().header }),
        journal_end: Sequence(6),
        reorgs: 7,
        sealed: std::iter::once(0..10).collect(),
        waiting: 8,
        frontier: [at(1, "c")].into(),
        gap: Some(Gap { block: at(3, "d"), missing: at(2, "e") }),
        holes: vec![1..=2],
    };
    let value =
        format!("05 01 {HEADER} {HEADER} 06 07 01000a 08 01 010163 01 030164 020165 01 0102");
    pin(ExtentKey(CHAIN), "65 00000002", extent, &value);
    let holes = vec![Hole { below: at(1, "c"), missing: at(3, "d") }];
    let coverage = Coverage { holes, journal_start: Sequence(6) };
    pin(CoverageKey(CHAIN), "68 00000002", coverage, "01 010163 030164 06");
    pin(ArchiveKey, "75", "a:".into(), "02 613a");
    let [published, evicted] = [0..10, 0..5].map(|numbers| std::iter::once(numbers).collect());
    pin(
        ArchivedKey(CHAIN),
        "6f 00000002",
        Archived { published, evicted, is_replica: true },
        "01000a 010005 01",
    );
    pin(ArchiveOnlyKey(CHAIN), "62 00000002", std::iter::once(2..5).collect(), "0205");
    pin(ForeignKey(CHAIN), "66 00000002", std::iter::once(2..5).collect(), "0205");
    pin(ReplacedKey(CHAIN), "72 00000002", std::iter::once(2..5).collect(), "0205");
    let mut proofs = Proofs { unproven: Some(3), ..Proofs::default() };
    proofs.evidence.add("a", &["b".to_owned()]);
    pin(ProofsKey(CHAIN), "70 00000002", proofs, "01 0161 01 0162 0103");
}

#[test]
fn block_records() {
    let id = block().header.id;
    let canonical = Canonical { block: block(), announced: Some(Sequence(6)) };
    let key = "00000002 000000000000012c";
    pin(CanonicalKey(CHAIN, 300), key, canonical, &format!("{HEADER} 0304 0106"));
    let side_block = SideBlock { block: block(), standing: Standing::Linked };
    pin(
        SideBlockKey(CHAIN, id.clone()),
        &format!("66 {key} 6200"),
        side_block,
        &format!("{HEADER} 0304 01"),
    );
    let waiting = WaitingKey { chain: CHAIN, parent: id.hash.clone(), child: at(1, "c") };
    pin(waiting, "77 00000002 6200 0000000000000001 6300", at(1, "c"), "010163");
    let gap = Gap { block: at(3, "d"), missing: at(2, "e") };
    pin(GapKey(CHAIN, id.clone()), &format!("67 {key} 6200"), gap, "030164 020165");
    pin(UnprovenKey(CHAIN, id.clone()), &format!("75 {key} 6200"), id.clone(), "fb2c01 0162");
    pin(PayloadKey(CHAIN, id), &format!("{key} 6200"), "xy".into(), "7879");
}

#[test]
fn finality_journal_and_segment_records() {
    let finality = Finality { lib: 5, block: Some(at(4, "a")) };
    pin(FinalityKey(CHAIN), "00000002", finality, "05 01040161");
    let key = "00000002 0000000000000006";
    for (kind, tag) in [(StepKind::New, "00"), (StepKind::Undo, "01"), (StepKind::Final, "02")] {
        let entry = JournalEntry { kind, header: block().header };
        pin(JournalKey(CHAIN, Sequence(6)), key, entry, &format!("{tag} {HEADER}"));
    }
    let segment =
        Segment { first: at(6, "a"), last: at(7, "b"), blocks: 2, payload_bytes: 8, checksum: 9 };
    pin(SegmentKey(CHAIN, 6), key, segment, "060161 070162 02 08 09");
}

#[test]
fn derived_records() {
    pin(RowsKey(CHAIN, 1, at(3, "a")), "00000002 01 0000000000000003 6100", "xy".into(), "7879");
    pin(IndexedKey(CHAIN), "72 00000002", std::iter::once(4..8).collect(), "04 08");
    for (index, tag) in RunIndex::ALL.into_iter().zip(["74", "75"]) {
        let key = format!("{tag} 00000002 0000000000000005 00000006");
        pin(RunShardKey(CHAIN, index, 5, 6), &key, "xy".into(), "7879");
    }
    pin(RunsKey(CHAIN, RunIndex::Hashes), "68 00000002", Runs::default(), "00 00");
    let run = Run {
        index: RunIndex::Summary,
        id: 5,
        step: 4,
        covered: (4..8).into(),
        last: at(7, "a"),
        span: 4..9,
        written_numbers: 5,
        entries: 6,
        shard_bits: 1,
        checksum: 2,
    };
    let runs = Runs { next_id: 6, runs: vec![run] };
    pin(
        RunsKey(CHAIN, RunIndex::Summary),
        "67 00000002",
        runs,
        "06 01 01 05 04 010408 070161 0409 05 06 01 02",
    );
    pin(CompactedKey(CHAIN), "7a 00000002", [4..8, 9..11].into_iter().collect(), "04 08 09 0b");
    let dictionary = DictionaryKey { chain: CHAIN, segment: 4, id: 7 };
    pin(dictionary, "00000002 0000000000000004 00000007", "xy".into(), "7879");
    let index = SegmentIndex { shard_bits: vec![0, 5], undecodable: vec![6] };
    pin(SegmentIndexKey(CHAIN, 4), "6d 00000002 0000000000000004", index, "020005 0106");
    let shard = ShardKey { chain: CHAIN, field: 1, segment: 4, shard: 7 };
    pin(shard, "73 00000002 01 0000000000000004 00000007", "xy".into(), "7879");
}

#[test]
fn credential_and_event_records() {
    let hash = [7; 32];
    let key = ApiKey { id: 1, name: "n".into(), scope: Scope::Write, created_at: 2, hash };
    pin(ApiKeyKey(1), "61 00000001", key, &format!("01 016e 01 02 {}", "07".repeat(32)));
    let limits = KeyLimits {
        prefixes: vec!["a/".parse().unwrap()],
        chains: vec!["c".into()],
        operations: vec![Operation::Read, Operation::Append, Operation::Create, Operation::Delete],
        expires_at: Some(9),
    };
    pin(KeyLimitsKey(1), "6c 00000001", limits, "01 02612f 01 0163 04 00010203 0109");
    pin(TokenSecretKey, "6a", hash, &"07".repeat(32));
    let kind = EventKind::ChainReorg;
    let event = Event { sequence: 3, chain: CHAIN, kind, time: 4, payload: "{}".into() };
    pin(EventKey(3), "ffffffff 0000000000000003", event, "03 02 02 04 027b7d");
    let setup = ViewSetup { fingerprint: 1, start: 2, history_start: 3, undo_start: 4 };
    pin(ViewSetupKey(CHAIN), "00000002 63", setup, "01 02 03 04");
}

#[test]
fn stream_records() {
    let mark = ProducerMark { id: "p".into(), epoch: 1, seq: 2 };
    let origin = Origin {
        source: "s".into(),
        fork_position: 3,
        sub_offset: 4,
        inherited_expiry: true,
        ancestors: vec![Ancestor { stream: StreamId(5), end: 7 }],
    };
    let stream = StreamRecord {
        path: "a".into(),
        id: StreamId(6),
        content_type: "t".into(),
        expiry: Expiry::Idle(8),
        alive_until: 9,
        expiry_check_at: Some(10),
        trim_point: 11,
        last_seq: Some(vec![12]),
        closed: true,
        closed_by: Some(mark.clone()),
        deleted: false,
        forks: 13,
        pinned: 14,
        origin: Some(origin),
    };
    let value =
        "0161 06 0174 0108 09 010a 0b 01010c 01 0101700102 00 0d 0e 01 0173 03 04 01 010507";
    pin(StreamKey::new("a"), "70 61", stream, value);
    pin(LastStreamKey, "6e", StreamId(6), "06");
    let expiry_check = ExpiryCheck { path: "a".into(), at: 10 };
    pin(
        ExpiryCheckKey(10, StreamId(6)),
        "78 000000000000000a 0000000000000006",
        expiry_check,
        "0161 0a",
    );
    pin(ProducerKey(StreamId(6), "p"), "0000000000000006 70", mark, "0170 01 02");
    let fragment = Fragment::encode(9, true, b"xy");
    pin(
        FragmentKey(StreamId(6), 2),
        "0000000000000006 0000000000000002",
        fragment,
        "0000000000000009 01 7879",
    );
}

#[test]
fn outbox_records() {
    let revision = Revision { sequence: 1, writer: 2 };
    let entry =
        OutboxEntry { revision, keys: vec![vec![3]], deleted_ranges: vec![vec![4]..vec![5]] };
    pin(OutboxKey(1), "77 0000000000000001", entry, "01 02 01 0103 01 0104 0105");
    pin(TakeoverKey, "74", (), "");
}

#[test]
fn timeline_records() {
    let timelines = Timelines { writer: 3, list: vec![timelines::Timeline { start: 4, id: 5 }] };
    pin(StreamTimelinesKey(StreamId(6)), "74 0000000000000006", timelines.clone(), "03 01 04 05");
    pin(JournalTimelinesKey(CHAIN), "69 00000002", timelines, "03 01 04 05");
}

#[test]
fn subscription_records() {
    let config = SubscriptionConfig {
        target: Target::WakeStream("w".into()),
        pattern: Some("*".into()),
        streams: ["a".into()].into(),
        lease_ms: 3,
        description: None,
    };
    let subscription =
        SubscriptionRecord { id: "s".into(), config, created_at: 4, root_url: "u".into() };
    pin(SubscriptionKey("s"), "73 73", subscription, "0173 010177 01012a 010161 03 00 04 0175");
    let wake = Wake { id: "w".into(), delivered: true, holder: Some("h".into()), lease_until: 5 };
    let delivery = Delivery { generation: 6, wake: Some(wake), failures: 7, retry_at: 8 };
    pin(DeliveryKey("s"), "64 73", delivery, "06 01 0177 01 010168 05 07 08");
    pin(OwnerKey("s"), "6f 73", vec!["a/".parse().unwrap()], "01 02612f");
    let link = LinkRecord { path: "a".into(), explicit: true, stream: StreamId(6), acked: 9 };
    pin(LinkKey::new("s", "a"), "6c 7300 61", link, "0161 01 06 09");
    let secrets = Secrets { ed25519_seed: [1; 32], token_key: [2; 32] };
    pin(SecretsKey, "6b", secrets, &("01".repeat(32) + &"02".repeat(32)));
}

#[test]
fn a_short_or_long_record_is_reported_as_damage() {
    for bytes in [&[5u8, 1][..], &[5, 0, 0]] {
        assert!(matches!(Finality::from_bytes(bytes), Err(StoreError::Corrupt(_))));
    }
}

#[test]
fn keys_sort_as_their_fields_do() {
    let block = || (prop_oneof![0..3u64, any::<u64>()], "[!a~]{0,3}").prop_map(|(n, h)| at(n, &h));
    let fields = || (0..2u32, block().prop_map(|block| block.hash), block());
    seeded(512, (fields(), fields()), |(a, b)| {
        let key = |(chain, parent, child)| WaitingKey { chain: ChainKey(chain), parent, child };
        assert_eq!(a.cmp(&b), key(a.clone()).encode().cmp(&key(b.clone()).encode()));
    });
}
