use futures_util::stream;
use tokio::sync::mpsc;

use super::{Client, after, client::connect, node_with, pb};
use crate::harness::{Home, fire};

fn with(finality: pb::DataFinality, batch_size: Option<u64>) -> pb::StreamDataRequest {
    pb::StreamDataRequest { finality: Some(finality.into()), batch_size, ..Default::default() }
}

#[tokio::test]
async fn history_comes_in_batches_and_runs_into_live_blocks() {
    let home = Home::new();
    let mut node = node_with(&home, "", 5, 3).await;
    let mut client =
        Client::request(&node, with(pb::DataFinality::DataStatusAccepted, Some(2))).await;
    node.feed(fire::main(6..=6, 3));
    assert_eq!(
        client.take(5).await,
        [
            "finalized ..2:m2 [m1 m2]",
            "finalized 2:m2..3:m3 [m3]",
            "accepted 3:m3..4:m4 [m4]",
            "accepted 4:m4..5:m5 [m5]",
            "accepted 5:m5..6:m6 [m6]",
        ]
    );
}

#[tokio::test]
async fn the_batch_size_defaults_to_twenty_and_is_clamped() {
    let home = Home::new();
    let node = node_with(&home, "", 200, 200).await;
    for (asked, given) in [(None, 20), (Some(0), 1), (Some(u64::MAX), 50)] {
        let mut client =
            Client::request(&node, with(pb::DataFinality::DataStatusFinalized, asked)).await;
        for batch in 1..=4 {
            let data = client.data().await;
            assert_eq!(
                (data.data.len() as u64, data.end_cursor.unwrap().order_key),
                (given, batch * given)
            );
        }
    }
}

#[tokio::test]
async fn a_batch_closes_before_it_outgrows_a_default_client() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(fire::INIT);
    for (number, length) in (1..).zip([2 << 20, 1 << 20, 1 << 20, 5 << 20, 1]) {
        let hash = format!("m{number}");
        let parent = format!("m{}", number - 1);
        node.feed(fire::line(number, &hash, &parent, number, vec![7; length]));
    }
    node.wait_for("/head/number", 5).await;

    let mut lenient = connect(&node).await.max_decoding_message_size(6 << 20);
    let call = lenient.stream_data_immutable(pb::StreamDataRequest::default()).await;
    let mut client = Client::greeted(call.unwrap()).await;
    for lengths in [&[2 << 20, 1 << 20][..], &[1 << 20], &[5 << 20], &[1]] {
        assert_eq!(client.data().await.data.iter().map(|d| d.len()).collect::<Vec<_>>(), lengths);
    }
}

#[tokio::test]
async fn a_finalized_stream_waits_for_finality_and_never_sees_a_fork() {
    let home = Home::new();
    let mut node = node_with(&home, "", 3, 1).await;
    let mut client =
        Client::request(&node, with(pb::DataFinality::DataStatusFinalized, None)).await;
    assert_eq!(client.take(1).await, ["finalized ..1:m1 [m1]"]);
    node.feed(fire::fork('x', 3..=4, 'm', 1) + &fire::fork('x', 5..=5, 'x', 4));
    assert_eq!(client.take(1).await, ["finalized 1:m1..4:x4 [m2 x3 x4]"]);
}

#[tokio::test]
async fn a_live_reorg_invalidates_only_clients_above_the_ancestor() {
    let home = Home::new();
    let mut node = node_with(&home, "", 3, 0).await;
    let mut above = Client::request(&node, after(2, "m2")).await;
    assert_eq!(above.take(1).await, ["accepted 2:m2..3:m3 [m3]"]);

    node.feed(fire::fork('x', 2..=4, 'm', 0));
    assert_eq!(above.take(2).await, ["invalidate 1:m1", "accepted 1:m1..2:x2 [x2]"]);
    assert_eq!(
        Client::request(&node, after(1, "m1")).await.take(1).await,
        ["accepted 1:m1..2:x2 [x2]"]
    );
}

#[tokio::test]
async fn pending_blocks_are_data_that_leave_the_position_alone() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    let whole = |index, number| fire::with_index(index, &fire::main(number..=number, 0));
    let partial = |index, hash| fire::with_index(index, &fire::line(2, hash, "m1", 0, hash));
    node.feed(format!("FIRE INIT 3.1 test.Block node 1\n{}{}", whole(0, 1), partial(1, "p1")));
    node.wait_for("/pending/hash", "p1").await;

    let mut accepted = Client::follow(&node).await;
    let mut pending = Client::request(&node, with(pb::DataFinality::DataStatusPending, None)).await;
    assert_eq!(pending.take(2).await, ["accepted ..1:m1 [m1]", "pending 1:m1..2:zeros [p1]"]);
    node.feed(partial(4, "p4"));
    assert_eq!(pending.take(1).await, ["pending 1:m1..2:zeros [p4]"]);

    node.feed(whole(1005, 2) + &whole(0, 2) + &whole(0, 3));
    let rest = ["accepted 1:m1..2:m2 [m2]", "accepted 2:m2..3:m3 [m3]"];
    assert_eq!(pending.take(2).await, rest);
    assert_eq!(accepted.take(3).await[1..], rest);
}

#[tokio::test]
async fn a_new_request_replaces_the_old_and_half_closing_ends_nothing() {
    let home = Home::new();
    let mut node = node_with(&home, "", 3, 0).await;
    let (requests, mut receiver) = mpsc::unbounded_channel();
    let call =
        connect(&node).await.stream_data(stream::poll_fn(move |cx| receiver.poll_recv(cx))).await;
    let mut client = Client::greeted(call.unwrap()).await;

    requests.send(pb::StreamDataRequest { stream_id: Some(7), ..after(2, "m2") }).unwrap();
    assert_eq!(client.take(1).await, ["#7 accepted 2:m2..3:m3 [m3]"]);
    requests.send(pb::StreamDataRequest { stream_id: Some(8), ..after(1, "m1") }).unwrap();
    assert_eq!(
        client.take(2).await,
        ["#8 accepted 1:m1..2:m2 [m2]", "#8 accepted 2:m2..3:m3 [m3]"]
    );

    drop(requests);
    node.feed(fire::fork('x', 3..=4, 'm', 0));
    assert_eq!(client.take(2).await, ["#8 invalidate 2:m2", "#8 accepted 2:m2..3:x3 [x3]"]);
}

#[tokio::test]
async fn heartbeats_fill_a_silence_and_always_have_stream_id_zero() {
    let home = Home::new();
    let node = node_with(&home, "--heartbeat-interval 20ms", 1, 0).await;
    let request = pb::StreamDataRequest { stream_id: Some(9), ..Default::default() };
    let messages = Client::request(&node, request).await.take(3).await;
    assert_eq!(messages, ["#9 accepted ..1:m1 [m1]", "heartbeat", "heartbeat"]);
}

#[tokio::test]
async fn empty_filters_each_get_the_whole_payload_and_others_are_refused() {
    let home = Home::new();
    let node = node_with(&home, "", 2, 2).await;
    let filters = |count| pb::StreamDataRequest {
        multi_filter: vec!["".into(); count],
        ..Default::default()
    };
    let messages = Client::request(&node, filters(2)).await.take(2).await;
    assert_eq!(messages, ["finalized ..1:m1 [m1 m1]", "finalized 1:m1..2:m2 [m2 m2]"]);

    for request in [
        filters(17),
        pb::StreamDataRequest { filter: "x".into(), ..Default::default() },
        pb::StreamDataRequest { finality: Some(9), ..Default::default() },
    ] {
        let error = Client::request(&node, request).await.message().await.unwrap_err();
        assert_eq!(error.code(), tonic::Code::InvalidArgument);
    }
}

#[tokio::test]
async fn readers_that_join_during_a_forking_ingest_all_end_on_the_canonical_chain() {
    let home = Home::new();
    let input = home.run("simulate --blocks 400 --seed 9");
    let mut node = home.serve("--stdin");
    let mut readers = Vec::new();
    for lines in input.split_inclusive('\n').collect::<Vec<_>>().chunks(40) {
        let mut client = Client::follow(&node).await;
        readers.push(tokio::spawn(async move {
            let mut payloads = Vec::new();
            let mut position = None;
            while payloads.len() < 400 {
                match client.message().await.unwrap().message.unwrap() {
                    pb::stream_data_response::Message::Data(data) => {
                        assert_eq!(data.cursor, position, "a gap or a repeat");
                        position = data.end_cursor;
                        payloads.extend(data.data);
                    }
                    pb::stream_data_response::Message::Invalidate(to) => {
                        position = to.cursor;
                        payloads.truncate(position.as_ref().unwrap().order_key as usize + 1);
                    }
                    pb::stream_data_response::Message::Heartbeat(_) => {}
                }
            }
            payloads.iter().map(fire::base64).collect::<Vec<_>>()
        }));
        for line in lines {
            node.feed(line);
            tokio::task::yield_now().await;
        }
    }

    // The simulator prints the winner at each height last.
    let mut expected = vec![""; 400];
    for fields in input.lines().skip(1).map(|line| line.split(' ').collect::<Vec<_>>()) {
        expected[fields[2].parse::<usize>().unwrap()] = fields[8];
    }
    for reader in readers {
        assert!(reader.await.unwrap() == expected);
    }
}
