//! Real nginx in front of the node, with the config that we ship.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use futures_util::future::join_all;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{Stream, finalized::heavy_blocks, header};
use crate::harness::{Home, Nginx, Node, eventually, fire};

struct Cdn(Nginx);

impl Cdn {
    async fn start(node: &Node) -> Option<Self> {
        let shipped = include_str!("../../../deploy/nginx.conf")
            .replace("127.0.0.1:4437", node.url.trim_start_matches("http://"))
            .replace("/var/cache/nginx/blocklog", "cache");
        Nginx::start(Home::new(), &shipped).await.map(Self)
    }

    fn url(&self) -> String {
        format!("http://{}", self.0.address)
    }

    fn front(&self, node: &Node, name: &str) -> (Stream, Stream) {
        let direct = Stream::at(node, &format!("chains/default/{name}"), Stream::JSON);
        let mut cached = direct.clone();
        cached.url = direct.url.replace(&node.url, &self.url());
        (direct, cached)
    }

    /// How often each URL was passed on to the node.
    fn origin_requests(&self) -> HashMap<String, usize> {
        let mut counts = HashMap::new();
        for line in self.0.home.read("access.log").lines().filter(|line| !line.starts_with('-')) {
            *counts.entry(line.split_once(' ').unwrap().1.to_owned()).or_default() += 1;
        }
        counts
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn fifty_readers_of_one_history_cost_the_node_one_request_a_chunk() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &heavy_blocks(1..=40, 0));
    home.run("backfill in");
    let node = home.serve("");
    let Some(nginx) = Cdn::start(&node).await else { return };
    let (direct, cached) = nginx.front(&node, "finalized/blocks");
    let digests = async |stream: Stream| {
        stream
            .chunks("offset=-1")
            .await
            .iter()
            .map(|chunk| xxh3_64(&chunk.body))
            .collect::<Vec<_>>()
    };

    let expected = digests(direct).await;
    for reader in join_all((0..50).map(|_| tokio::spawn(digests(cached.clone())))).await {
        assert_eq!(reader.unwrap(), expected);
    }
    let mut counts: Vec<_> = nginx.origin_requests().into_values().collect();
    counts.sort();
    println!("requests to the node for each of {} chunks: {counts:?}", expected.len());
    assert!(expected.len() > 5 && counts.len() == expected.len());
    // The first chunk and the last may be asked for again every few seconds.
    assert!(counts[..counts.len() - 2].iter().all(|count| *count == 1));
    assert!(counts.iter().sum::<usize>() <= 2 * expected.len());

    let mut events = cached.events("offset=now").await;
    assert_eq!(events.batch().await.unwrap().1["upToDate"], true, "SSE is held up");
    let packed = cached
        .query("offset=-1")
        .header("accept-encoding", "br, zstd;q=0, gzip")
        .send()
        .await
        .unwrap();
    assert_eq!(header(&packed, "content-encoding"), "gzip");
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_readers_at_the_tail_collapse_and_all_see_the_reorg() {
    const READERS: usize = 200;
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=1, 0));
    node.wait_for("/head/number", 1).await;
    let Some(nginx) = Cdn::start(&node).await else { return };
    let (direct, cached) = nginx.front(&node, "accepted/headers");

    let received = Arc::new(AtomicUsize::new(0));
    let follow = async |stream: Stream, received: Arc<AtomicUsize>| {
        let mut query = "offset=-1".to_owned();
        let mut steps = Vec::<Value>::new();
        while steps.last().is_none_or(|step| step["hash"] != "x6") {
            let response =
                stream.get(&format!("live=long-poll&{query}")).await.error_for_status().unwrap();
            query = format!(
                "offset={}&cursor={}",
                header(&response, "stream-next-offset"),
                header(&response, "stream-cursor")
            );
            let more: Vec<Value> = response.json().await.unwrap_or_default();
            received.fetch_add(more.len(), Ordering::SeqCst);
            steps.extend(more);
        }
        steps
    };
    let join = |count| {
        (0..count)
            .map(|_| tokio::spawn(follow(cached.clone(), received.clone())))
            .collect::<Vec<_>>()
    };
    let mut readers = join(READERS / 2);

    // Each block, and how many steps there are in all once it has arrived.
    let blocks = [
        (fire::main(2..=2, 0), 2),
        (fire::main(3..=3, 0), 3),
        (fire::main(4..=4, 0), 4),
        (fire::fork('x', 3..=5, 'm', 0), 9),
        (fire::fork('x', 6..=6, 'x', 0), 10),
    ];
    for (index, (lines, steps)) in blocks.iter().enumerate() {
        node.feed(lines);
        if index == 1 {
            readers.extend(join(READERS / 2));
        }
        let all_have_it = || received.load(Ordering::SeqCst) == steps * readers.len();
        eventually(async || all_have_it().then_some(()).ok_or(format!("{received:?}"))).await;
    }

    let expected: Vec<Value> = direct.get("offset=-1").await.json().await.unwrap();
    assert_eq!(expected.iter().filter(|step| step["step"] == "undo").count(), 2);
    for reader in readers {
        assert_eq!(reader.await.unwrap(), expected);
    }
    let requests: usize = nginx.origin_requests().values().sum();
    println!("{requests} requests to the node for {} changes of head", blocks.len() + 1);
    assert!(requests <= 3 * blocks.len(), "{:?}", nginx.origin_requests());
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_still_collapse_while_the_chain_is_quiet() {
    let home = Home::new();
    let node = home.serve("--stdin --long-poll-timeout 1s");
    let Some(nginx) = Cdn::start(&node).await else { return };
    let (_, cached) = nginx.front(&node, "finalized/headers");
    let poll_three_times = async |stream: Stream| {
        let mut cursor = 0u64;
        for _ in 0..3 {
            let response = stream.get(&format!("cursor={cursor}&live=long-poll&offset=-1")).await;
            assert_eq!(
                (response.status().as_u16(), header(&response, "cache-control")),
                (204, "no-store")
            );
            let before =
                std::mem::replace(&mut cursor, header(&response, "stream-cursor").parse().unwrap());
            assert!(cursor > before);
        }
    };
    futures_util::future::try_join_all(
        (0..50).map(|_| tokio::spawn(poll_three_times(cached.clone()))),
    )
    .await
    .unwrap();
    assert!(nginx.origin_requests().values().sum::<usize>() <= 9, "{:?}", nginx.origin_requests());
}

#[tokio::test]
async fn a_guarded_answer_is_never_handed_to_a_stranger() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=5, 0));
    home.run("backfill --final in");
    let key = home.run("key create").trim().to_owned();
    let node = home.serve("--auth");
    let Some(nginx) = Cdn::start(&node).await else { return };
    let (_, cached) = nginx.front(&node, "finalized/headers");
    for query in ["offset=-1", "offset=-1&live=long-poll"] {
        for (name, value) in
            [("authorization", format!("Bearer {key}")), ("x-api-key", key.clone())]
        {
            assert_eq!(cached.query(query).header(name, value).send().await.unwrap().status(), 200);
            assert_eq!(cached.get(query).await.status(), 401);
        }
    }
}
