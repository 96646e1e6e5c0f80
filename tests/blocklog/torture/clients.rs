//! Clients that stall, vanish, say nothing, or come all at once.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use tonic::transport::Channel;

use super::{report, setting};
use crate::{
    filters::client,
    harness::{
        Home, Node, PATIENCE, eventually,
        evm::dna::{self, dna_stream_client::DnaStreamClient, stream_data_response::Message},
        fire,
    },
    streams::Stream,
};

/// Of the smallest memory budget, for responses.
const SHARE: u64 = 32 << 20;

async fn ask(node: &Node, request: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut socket = socket.connect(node.address().parse().unwrap()).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    socket
}

fn get(path: &str) -> String {
    format!("GET /v1/stream/{path} HTTP/1.1\r\nhost: localhost\r\n\r\n")
}

/// Waits until only the connections of the test's own client are left.
async fn is_let_go(node: &Node) {
    eventually(async || {
        let response = node.http.get(format!("{}/readyz", node.url)).send().await;
        response.and_then(|it| it.error_for_status()).map_err(|error| error.to_string())?;
        let left = (node.metric("connections").await, node.metric("unsent_bytes").await);
        (left.0 <= 2 && left.1 == 0).then_some(()).ok_or(format!("{left:?}"))
    })
    .await;
    assert!(!node.log().contains("panicked"), "{}", node.log());
}

#[tokio::test]
async fn clients_that_say_nothing_stop_half_way_or_stop_reading_are_timed_out() {
    let home = Home::new();
    let node = home.serve("--client-timeout 1s");
    Stream::create(&node, "s", "application/octet-stream").await.append(vec![7; 16 << 20]).await;
    let requests = [
        "",
        "PRI * HT",
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        "GET / HTTP/1.1\r\nhost: loc",
        &get("s?offset=-1&live=sse"),
    ];
    let _held = join_all(requests.map(|request| ask(&node, request))).await;
    is_let_go(&node).await;
    assert_eq!(node.metric(r#"clients{protocol="sse"}"#).await, 0);
}

/// Its history starts with large blocks, and ten stalled readers of those fill the share.
fn short_of_memory(home: &Home) -> Node {
    let payload = |n: u64| vec![n as u8; if n < 5 { 3 << 20 } else { 1 }];
    let line = |n: u64| fire::line(n, &format!("m{n}"), &format!("m{}", n - 1), n, payload(n));
    home.write("in", fire::INIT.to_owned() + &(1..=200).map(line).collect::<String>());
    home.run("backfill in");
    home.serve("--memory-budget 256MiB --no-views --heartbeat-interval 20ms")
}

#[tokio::test]
async fn a_client_that_pauses_while_it_waits_for_memory_holds_nobody_up() {
    let home = Home::new();
    let node = short_of_memory(&home);
    let stalled = join_all((0..20).map(|_| client::dna(&node, Default::default()))).await;
    let is_full = async || {
        Some(node.metric("unsent_bytes").await).filter(|n| *n >= SHARE).ok_or(String::new())
    };
    eventually(is_full).await;

    let endpoint = Channel::from_shared(format!("http://{}", node.grpc[0])).unwrap();
    let channel = endpoint.initial_stream_window_size(0).connect().await.unwrap();
    let _paused =
        DnaStreamClient::new(channel).stream_data(dna::StreamDataRequest::default()).await.unwrap();
    // Long enough for a heartbeat, which it cannot take.
    tokio::time::sleep(Duration::from_millis(200)).await;
    drop(stalled);
    assert_eq!(node.get("/v1/stream/chains/default/finalized/headers").await.status(), 200);
}

#[tokio::test]
async fn stalled_readers_hold_no_more_than_their_share_and_make_way_for_others() {
    let home = Home::new();
    let node = short_of_memory(&home);
    let stalled = join_all((0..20).map(|_| client::dna(&node, Default::default()))).await;
    let mut most = 0;
    let mut reader = client::dna(&node, Default::default()).await.unwrap();
    let read = async {
        loop {
            let message = client::next(&mut reader).await.unwrap().unwrap().message;
            if matches!(message, Some(Message::Data(data)) if data.production() == dna::DataProduction::Live)
            {
                break;
            }
        }
    };
    let watch = async {
        loop {
            most = most.max(node.metric("unsent_bytes").await);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
    read = tokio::time::timeout(PATIENCE, read) => read.unwrap(),
    () = watch => {}
    }
    // A read is admitted before its size is known.
    assert!((SHARE / 2..2 * SHARE).contains(&most), "{most} bytes were held");
    drop((stalled, reader));
    is_let_go(&node).await;
}

#[tokio::test]
async fn stalled_streams_are_reset_and_their_neighbour_on_the_connection_goes_on() {
    let home = Home::new();
    let node = short_of_memory(&home);
    let endpoint = Channel::from_shared(format!("http://{}", node.grpc[0])).unwrap();
    let endpoint = endpoint.initial_stream_window_size(65_535);
    let channel = endpoint.initial_connection_window_size(1 << 30).connect().await.unwrap();
    let open = async |request: dna::StreamDataRequest| {
        DnaStreamClient::new(channel.clone()).stream_data(request).await.unwrap().into_inner()
    };
    let head = dna::Cursor { order_key: 200, ..Default::default() };
    let mut neighbour =
        open(dna::StreamDataRequest { starting_cursor: Some(head), ..Default::default() }).await;
    let mut stalled = Vec::new();
    for _ in 0..12 {
        stalled.push(open(Default::default()).await);
    }
    let is_full = async || {
        Some(node.metric("unsent_bytes").await).filter(|n| *n >= SHARE).ok_or(String::new())
    };
    eventually(is_full).await;
    // This read of history has to wait until a stalled stream has been ended.
    assert_eq!(node.get("/v1/stream/chains/default/finalized/headers").await.status(), 200);

    let mut codes = Vec::new();
    for stream in &mut stalled {
        let mut read_large_block = async || {
            while !matches!(client::next(stream).await?.unwrap().message, Some(Message::Data(_))) {}
            Ok::<_, tonic::Status>(())
        };
        if let Err(status) = read_large_block().await {
            codes.push(status.code());
            break;
        }
    }
    assert_eq!(codes, [tonic::Code::Cancelled]);
    drop(stalled);
    // More heartbeats than the client could have had in its buffer before the reset.
    for _ in 0..700 {
        client::next(&mut neighbour).await.unwrap().unwrap();
    }
}

/// The status that each of a crowd gets, while all of them stay connected.
async fn crowd(node: &Node, count: u64) -> Vec<(u16, TcpStream)> {
    let one = async |_| {
        let mut socket = ask(node, &get("s?offset=now&live=sse")).await;
        let mut start = [0; 12];
        tokio::time::timeout(PATIENCE, socket.read_exact(&mut start)).await.unwrap().unwrap();
        (String::from_utf8_lossy(&start[9..]).parse().unwrap(), socket)
    };
    stream::iter(0..count).map(one).buffer_unordered(count as usize).collect().await
}

fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

#[tokio::test]
async fn a_crowd_that_vanishes_and_reconnects_at_once_is_served() {
    allow_many_files();
    let home = Home::new();
    let count = setting("CROWD", 500);
    let node = home.serve("");
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    for _ in 0..3 {
        let clients = crowd(&node, count).await;
        assert!(clients.iter().all(|(status, _)| *status == 200));
        stream.append("x").await;
        clients.iter().for_each(|(_, socket)| socket.set_zero_linger().unwrap());
        drop(clients);
        is_let_go(&node).await;
    }
    report(format!("a crowd of {count}, three times: at most {} MiB", node.memory("VmHWM")));
}

#[tokio::test]
async fn with_no_descriptors_left_clients_get_503_and_the_store_keeps_working() {
    allow_many_files();
    let home = Home::new();
    let node = Node::start(&mut home.command_after("", "ulimit -n 256", "serve"));
    let stream = Stream::create(&node, "s", Stream::TEXT).await;
    let bulk = Stream::create(&node, "bulk", Stream::TEXT).await;

    let clients = crowd(&node, 400).await;
    let served = clients.iter().filter(|(status, _)| *status == 200).count();
    assert!((90..=96).contains(&served), "{served} were served");
    assert!(clients.iter().all(|(status, _)| [200, 503].contains(status)));
    let refused = client::dna(&node, Default::default()).await.unwrap_err();
    assert_eq!(refused.code(), tonic::Code::Unavailable, "{refused}");
    let probe = crate::harness::http_client().build().unwrap().get(format!("{}/healthz", node.url));
    assert_eq!(probe.send().await.unwrap().status(), 200);
    // Enough for the store to need new files.
    for _ in 0..5 {
        bulk.append(vec![b'x'; 8 << 20]).await;
    }
    stream.append("x").await;

    drop(clients);
    is_let_go(&node).await;
    assert_eq!(crowd(&node, 50).await.iter().filter(|(status, _)| *status == 200).count(), 50);
}

#[tokio::test]
async fn the_limit_on_connections_is_exact() {
    let home = Home::new();
    let node = home.serve("--max-connections 4");
    Stream::create(&node, "s", Stream::TEXT).await;
    assert_eq!(crowd(&node, 4).await.iter().filter(|(status, _)| *status == 200).count(), 3);
}

#[tokio::test]
#[ignore = "compiles 4.5 million filter entries: run tools/torture"]
async fn a_factory_indexer_gets_through_three_thousand_contracts() {
    crate::clients::indexer::index_contracts(3000, 0).await;
    crate::clients::indexer::index_contracts(3000, 20_000).await;
}
