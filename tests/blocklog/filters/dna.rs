use prost::Message as _;
use tonic::{Code, Streaming};

use super::{client, lines, node_with};
use crate::{
    dna::{Client, channel, pb},
    harness::{
        Home, assert_has,
        evm::{
            self,
            dna::{self, dna_stream_client::DnaStreamClient, stream_data_response::Message},
            v2,
        },
        fire,
    },
};

/// Its framing is sound, and its header is not.
const BAD_HEADER: &[u8] = b"\x2a\x01\xff";

fn rare() -> v2::Filter {
    evm::only_logs(vec![evm::log_filter(Some(&evm::address(1)), &[])])
}

fn log_counts(entries: &[bytes::Bytes]) -> Vec<usize> {
    entries.iter().map(|entry| v2::Block::decode(&entry[..]).unwrap().logs.len()).collect()
}

async fn take(stream: &mut Streaming<dna::StreamDataResponse>, count: usize) -> Vec<String> {
    let number = |cursor: &Option<dna::Cursor>| cursor.as_ref().unwrap().order_key;
    let mut lines = Vec::new();
    for _ in 0..count {
        lines.push(match client::next(stream).await.unwrap().unwrap().message.unwrap() {
            Message::Data(data) => {
                let from = number(&data.cursor);
                let to = number(&data.end_cursor);
                let logs = log_counts(&data.data);
                format!("{:?} {:?} {from}..{to} {logs:?}", data.finality(), data.production())
            }
            Message::Invalidate(undo) => {
                format!("invalidate {} of {}", number(&undo.cursor), undo.removed.len())
            }
            Message::Finalize(finalize) => format!("finalize {}", number(&finalize.cursor)),
            other => format!("{other:?}"),
        });
    }
    lines
}

#[tokio::test]
async fn v2_skips_history_then_follows_reorgs_and_finality() {
    let home = Home::new();
    let mut node = node_with(&home, &lines(1..=30, [0, 0], 25));
    let mut stream = client::dna(&node, client::dna_request(&[&rare()])).await.unwrap();
    let history = [
        "Finalized Backfill 9..10 [1]",
        "Finalized Backfill 19..20 [1]",
        "Accepted Live 29..30 [1]",
    ];
    assert_eq!(take(&mut stream, 3).await, history);

    node.feed(lines(29..=31, [1, 0], 25));
    let fork = take(&mut stream, 2).await;
    assert_eq!(fork[0], "invalidate 28 of 2");
    assert_has(&fork[1], &["Accepted", "29..30 [1]"]);
    node.wait_for("/head/number", 31).await;
    node.feed(lines(32..=32, [1, 1], 30));
    assert_eq!(take(&mut stream, 1).await, ["finalize 30"]);

    let mut client = DnaStreamClient::new(channel(&node.grpc[0]).await);
    let status = client.status(dna::StatusRequest {}).await.unwrap().into_inner();
    let cursors = [status.starting, status.finalized, status.current_head, status.last_ingested];
    assert_eq!(
        cursors.map(|cursor| cursor.unwrap().unique_key),
        [(0, 1), (1, 30), (1, 32), (1, 32)].map(|(b, n)| evm::hash(b, n))
    );
}

#[tokio::test]
async fn pending_data_is_filtered_and_always_replaced() {
    let home = Home::new();
    let mut node = node_with(&home, &lines(1..=9, [0, 0], 0));
    let request = dna::StreamDataRequest {
        finality: Some(dna::DataFinality::Pending.into()),
        ..client::dna_request(&[&rare()])
    };
    let mut stream = client::dna(&node, request).await.unwrap();
    node.feed(
        "FIRE INIT 3.1 sf.ethereum.type.v2.Block node 1\n".to_owned()
            + &fire::with_index(1, &lines(10..=10, [0, 0], 0)),
    );
    assert_eq!(take(&mut stream, 1).await, ["Pending Live 9..10 [1]"]);
    node.feed(fire::with_index(0, &evm::line(&evm::block(10, [1, 0], Vec::new()), 0)));
    assert_eq!(take(&mut stream, 1).await, ["Accepted Live 9..10 [0]"]);
}

#[tokio::test]
async fn a_pending_block_is_sent_only_if_it_matches_and_differs_from_the_last() {
    let home = Home::new();
    let mut node = node_with(&home, &lines(1..=9, [0, 0], 0));
    node.feed("FIRE INIT 3.1 sf.ethereum.type.v2.Block node 1\n");
    let follow = async |contract| {
        let logs = vec![evm::log_filter(Some(&evm::address(contract)), &[])];
        let request = dna::StreamDataRequest {
            finality: Some(dna::DataFinality::Pending.into()),
            starting_cursor: Some(dna::Cursor { order_key: 9, ..Default::default() }),
            ..client::dna_request(&[&v2::Filter { logs, ..Default::default() }])
        };
        client::dna(&node, request).await.unwrap()
    };
    let mut stream = follow(7).await;
    let mut every_pending = follow(8).await;
    // Each pending block has one more log of contract 8, after this many of contract 7.
    for (index, matches) in [(1, 0), (2, 1), (3, 1), (4, 2)] {
        let logs = [vec![evm::log(7, &[]); matches], vec![evm::log(8, &[]); index]].concat();
        let block = evm::block(10, [0, 0], vec![evm::transaction(logs)]);
        node.feed(fire::with_index(index as u16, &evm::line(&block, 0)));
        assert_eq!(take(&mut every_pending, 1).await, [format!("Pending Live 9..10 [{index}]")]);
        if [2, 4].contains(&index) {
            assert_eq!(take(&mut stream, 1).await, [format!("Pending Live 9..10 [{matches}]")]);
        }
    }
}

#[tokio::test]
async fn v1alpha2_has_an_entry_for_each_match_or_for_each_filter() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=42, [0, 0], 40));
    let rare = rare().encode_to_vec();
    let never = evm::only_logs(Vec::new()).encode_to_vec();
    let single = pb::StreamDataRequest {
        filter: rare.clone().into(),
        batch_size: Some(50),
        ..Default::default()
    };
    let multi = pb::StreamDataRequest {
        multi_filter: vec![never.into(), rare.into()],
        ..Default::default()
    };
    let each: Vec<_> = (1..=4).map(|n| (10 * n, vec![0, 1])).chain([(41, vec![0, 0])]).collect();
    for (request, expected) in [
        (
            pb::StreamDataRequest { starting_cursor: Some(pb::Cursor::default()), ..single },
            vec![(40, vec![1; 4]), (41, vec![])],
        ),
        (multi, each),
    ] {
        let mut client = Client::request(&node, request).await;
        for expected in expected {
            let data = client.data().await;
            assert_eq!((data.end_cursor.unwrap().order_key, log_counts(&data.data)), expected);
        }
    }
}

#[tokio::test]
async fn v1alpha2_reports_progress_through_history_that_matches_nothing() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=9, [0, 0], 9));
    let request = pb::StreamDataRequest {
        filter: rare().encode_to_vec().into(),
        batch_size: Some(2),
        ..Default::default()
    };
    let data = Client::request(&node, request).await.data().await;
    assert_eq!((data.end_cursor.unwrap().order_key, data.data.len()), (9, 0));
}

#[tokio::test]
async fn a_bad_request_names_its_field() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=3, [0, 0], 0));
    let five = v2::LogFilter { topics: vec![v2::Topic::default(); 5], ..Default::default() };
    let plain = dna::StreamDataRequest::default;
    let above = dna::Cursor { order_key: 4, ..Default::default() };
    for (request, code, text) in [
        (
            client::dna_request(&[&rare(), &evm::only_logs(vec![five])]),
            Code::InvalidArgument,
            "filter[1].logs[0].topics",
        ),
        (
            client::dna_request(&[&rare(); 257]),
            Code::InvalidArgument,
            "filter: a request has at most 256",
        ),
        (
            dna::StreamDataRequest { filter: vec![[0x22, 0].repeat(1_000_001).into()], ..plain() },
            Code::InvalidArgument,
            "limit of 1000000",
        ),
        (
            dna::StreamDataRequest { filter: vec!["x".into()], ..plain() },
            Code::InvalidArgument,
            "filter[0]",
        ),
        (
            dna::StreamDataRequest { heartbeat_interval: Some(Default::default()), ..plain() },
            Code::InvalidArgument,
            "heartbeat_interval",
        ),
        (
            dna::StreamDataRequest { starting_cursor: Some(above), ..plain() },
            Code::OutOfRange,
            "above the head",
        ),
    ] {
        let error = client::dna(&node, request).await.unwrap_err();
        assert_eq!(error.code(), code, "{error}");
        assert_has(error.message(), &[text]);
    }
}

#[tokio::test]
async fn a_payload_that_does_not_decode_fails_filtered_streams_and_is_still_served() {
    let home = Home::new();
    let broken = evm::line_with(&evm::block(13, [0, 0], Vec::new()), 13, BAD_HEADER);
    let node =
        node_with(&home, &(lines(1..=12, [0, 0], 12) + &broken + &lines(14..=30, [0, 0], 30)));

    let mut stream = client::dna(&node, client::dna_request(&[&rare()])).await.unwrap();
    assert_eq!(take(&mut stream, 1).await, ["Finalized Backfill 9..10 [1]"]);
    assert_has(
        client::next(&mut stream).await.unwrap_err().message(),
        &["block 13", "does not decode"],
    );

    let request =
        pb::StreamDataRequest { filter: rare().encode_to_vec().into(), ..Default::default() };
    let mut client = Client::request(&node, request).await;
    assert_eq!(log_counts(&client.data().await.data), [1]);
    assert_has(client.message().await.unwrap_err().message(), &["block 13"]);

    let logs = "/v1/stream/chains/default/finalized/logs?from_block=";
    let refused = node.get(&format!("{logs}13")).await;
    assert_eq!(refused.status(), 422);
    assert_has(refused.text().await.unwrap(), &["block 13"]);
    assert_eq!(node.json(&format!("{logs}12")).await.as_array().unwrap().len(), 1);
    assert_eq!(node.json(&format!("{logs}14")).await.as_array().unwrap().len(), 19);

    let transforms = vec![client::any("HeaderOnly", evm::transform::HeaderOnly {})];
    let request = evm::firehose::Request { stop_block_num: 20, transforms, ..Default::default() };
    assert_has(client::firehose_all(&node, request).await.unwrap_err().message(), &["block 13"]);
    let request =
        evm::firehose::Request { start_block_num: 13, stop_block_num: 13, ..Default::default() };
    assert_eq!(
        client::firehose_all(&node, request).await.unwrap()[0].block.as_ref().unwrap().value,
        BAD_HEADER
    );
}

#[tokio::test]
async fn a_head_that_is_already_indexed_still_gives_its_header() {
    let home = Home::new();
    let node = node_with(&home, &lines(1..=15, [0, 0], 15));
    let mut stream =
        client::dna(&node, client::dna_request(&[&v2::Filter { header: 0, ..rare() }]))
            .await
            .unwrap();
    assert_eq!(
        take(&mut stream, 2).await,
        ["Finalized Backfill 9..10 [1]", "Finalized Live 14..15 [0]"]
    );
}

#[tokio::test]
async fn many_filters_cannot_multiply_a_block_without_bound() {
    let home = Home::new();
    let log = evm::eth::Log { data: vec![0; 1 << 20].into(), ..evm::log(1, &[]) };
    let node =
        node_with(&home, &evm::line(&evm::block(1, [0, 0], vec![evm::transaction(vec![log])]), 0));
    let mut stream = client::dna(&node, client::dna_request(&[&rare(); 65])).await.unwrap();
    assert_has(client::next(&mut stream).await.unwrap_err().message(), &["too much of block 1"]);
}
