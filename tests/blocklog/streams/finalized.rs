//! Finalized chain streams: the same on every node, and cacheable for good.

use std::io::Read;

use prost::Message;
use reqwest::Method;
use serde_json::Value;

use super::{Stream, header};
use crate::{
    harness::{Home, Node, assert_has, data, fire, succeed},
    http::error,
};

#[allow(missing_docs, clippy::all)]
pub mod bstream {
    tonic::include_proto!("sf.bstream.v1");
}

const IMMUTABLE: &str = "public, max-age=31536000, immutable";

pub fn decode(mut body: &[u8]) -> Vec<bstream::Block> {
    std::iter::from_fn(|| {
        let (length, rest) = body.split_first_chunk()?;
        let block;
        (block, body) = rest.split_at(u32::from_be_bytes(*length) as usize);
        Some(bstream::Block::decode(block).unwrap())
    })
    .collect()
}

/// From 100 kB to 900 kB.
pub fn payload(number: u64) -> Vec<u8> {
    format!("{number:09} ").repeat(10_000 * (1 + (number * 7 % 9) as usize)).into_bytes()
}

pub fn heavy_blocks(numbers: std::ops::RangeInclusive<u64>, lag: u64) -> String {
    let line = |n: u64| {
        fire::line(n, &format!("m{n}"), &format!("m{}", n - 1), n.saturating_sub(lag), payload(n))
    };
    numbers.map(line).collect()
}

fn stream(node: &Node, name: &str) -> Stream {
    Stream::at(node, &format!("chains/default/{name}"), Stream::JSON)
}

#[tokio::test]
async fn nodes_with_different_histories_answer_alike_and_readers_meet_after_one_request() {
    let ours = Home::new();
    let theirs = Home::new();
    ours.write("in", fire::INIT.to_owned() + &heavy_blocks(1..=60, 0));
    ours.run("backfill in");
    // Another start, another fork, another view of finality and another segment size.
    let fork = fire::fork('x', 31..=32, 'm', 0);
    theirs.write(
        "in",
        [fire::INIT, &heavy_blocks(11..=30, 5), &fork, &heavy_blocks(31..=60, 5)].concat(),
    );
    theirs.run("backfill --final --segment-size 7 in");
    let nodes = [ours.serve(""), theirs.serve("")];
    let [ours, theirs] = nodes.each_ref().map(|node| stream(node, "finalized/blocks"));

    let all = ours.chunks("offset=-1").await;
    let blocks: Vec<_> = all.iter().flat_map(|chunk| decode(&chunk.body)).collect();
    assert!(
        blocks.iter().map(|b| b.payload.as_ref().unwrap().value.clone()).eq((1..=60).map(payload))
    );
    assert!(all.iter().all(|chunk| chunk.body.len() <= 4 << 20));
    let immutable: Vec<_> = all.iter().map(|chunk| chunk.cache_control == IMMUTABLE).collect();
    assert_eq!(immutable, [vec![false], vec![true; all.len() - 2], vec![false]].concat());

    let by_height = ours.get(&format!("offset={:016}_{:016}", 17, 1)).await;
    assert_ne!(header(&by_height, "cache-control"), IMMUTABLE, "that URL is the same on any chain");

    for start in [17, 18, 23, 41] {
        let query = format!("from_block={start}");
        let chunks = ours.chunks(&query).await;
        assert_eq!(decode(&chunks[0].body)[0].number, start);
        assert!(chunks.len() > 2 && all.ends_with(&chunks[1..]), "from {start}");
        assert!(chunks == theirs.chunks(&query).await, "from {start}");
    }
    let headers = nodes.each_ref().map(|node| stream(node, "finalized/headers"));
    assert!(headers[0].chunks("from_block=11").await == headers[1].chunks("from_block=11").await);
}

#[tokio::test]
async fn real_blocks_come_back_in_dbin_framing_plain_or_compressed() {
    let Some(file) = data::real(data::ETHEREUM) else { return };
    let home = Home::new();
    succeed(home.command("backfill --final").arg(&file));
    let node = home.serve("");
    let blocks = stream(&node, "finalized/blocks");
    let chunks = blocks.chunks("offset=-1").await;

    let decoded: Vec<_> = chunks.iter().flat_map(|chunk| decode(&chunk.body)).collect();
    let summary =
        decoded.iter().map(|block| (block.id.clone(), block.payload.clone().unwrap().value));
    assert!(summary.eq(data::blocks(&file)));
    let first = &decoded[0];
    assert_eq!(
        (first.number, first.parent_num, first.timestamp.unwrap().seconds),
        (17_686_110, 17_686_109, 1_689_269_891)
    );
    assert_eq!(
        first.payload.as_ref().unwrap().type_url,
        "type.googleapis.com/sf.ethereum.type.v2.Block"
    );

    for encoding in ["zstd", "gzip"] {
        let request = || blocks.query(&chunks[2].query).header("accept-encoding", encoding);
        let response = request().send().await.unwrap();
        assert_eq!(
            (header(&response, "content-encoding"), header(&response, "vary")),
            (encoding, "accept-encoding")
        );
        assert_ne!(header(&response, "etag"), chunks[2].etag);
        let again =
            request().header("if-none-match", header(&response, "etag")).send().await.unwrap();
        assert_eq!(
            (again.status().as_u16(), header(&again, "vary"), header(&again, "cache-control")),
            (304, "accept-encoding", IMMUTABLE)
        );

        let packed = response.bytes().await.unwrap();
        let mut plain = Vec::new();
        match encoding {
            "zstd" => plain = zstd::decode_all(&packed[..]).unwrap(),
            _ => drop(flate2::read::GzDecoder::new(&packed[..]).read_to_end(&mut plain).unwrap()),
        }
        assert!(plain == chunks[2].body && packed.len() < plain.len() / 2);
    }
}

#[tokio::test]
async fn every_chain_stream_can_be_followed_live_from_a_block() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    let mut from_empty = stream(&node, "finalized/headers").events("offset=-1").await;
    node.feed(fire::INIT.to_owned() + &fire::main(1..=4, 1));
    node.wait_for("/head/number", 4).await;
    let steps = |text: &str| -> Vec<String> {
        let describe = |step: &Value| {
            format!("{} {}", step["step"].as_str().unwrap(), step["hash"].as_str().unwrap())
        };
        serde_json::from_str::<Vec<Value>>(text).unwrap().iter().map(describe).collect()
    };
    assert_eq!(steps(&from_empty.data().await), ["final m1"]);

    let mut accepted = stream(&node, "accepted/headers").events("from_block=3").await;
    assert_eq!(steps(&accepted.data().await), ["new m3", "new m4"]);
    let mut blocks = stream(&node, "finalized/blocks").events("from_block=4").await;
    let not_yet = stream(&node, "finalized/headers").get("from_block=3").await;
    let query = format!("offset={}&live=long-poll", header(&not_yet, "stream-next-offset"));
    let poll = tokio::spawn(stream(&node, "finalized/headers").query(&query).send());

    node.feed(fire::fork('x', 4..=5, 'm', 4));
    assert_eq!(steps(&accepted.data().await), ["undo m4", "new x4", "new x5", "final x4"]);
    assert_eq!(
        steps(&poll.await.unwrap().unwrap().text().await.unwrap()),
        ["final m3", "final x4"]
    );
    assert_eq!(header(&blocks.response, "stream-sse-data-encoding"), "base64");
    let block = &decode(&base64_simd::STANDARD.decode_to_vec(blocks.data().await).unwrap())[0];
    assert_eq!((&*block.id, &*block.parent_id), ("x4", "m3"));
}

#[tokio::test]
async fn chain_streams_refuse_writes_and_positions_that_they_do_not_hold() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(10..=20, 15));
    home.run("backfill in");
    let node = home.serve("");
    for name in ["accepted/headers", "finalized/headers", "finalized/blocks"] {
        let stream = stream(&node, name);
        for method in [Method::PUT, Method::POST, Method::DELETE] {
            error(stream.request(method).send().await.unwrap(), 405).await;
        }
        assert_has(
            error(stream.get("from_block=4").await, 410).await,
            &["blocks 4..9 are not stored"],
        );
        error(stream.get("from_block=18446744073709551615").await, 400).await;
        let head = stream.request(Method::HEAD).send().await.unwrap();
        assert_eq!(header(&head, "stream-next-offset"), stream.chunks("offset=-1").await[0].next);
    }
    let headers = stream(&node, "finalized/headers");
    for (number, cause) in [(12, "another chain"), (16, "another chain"), (17, "past the last")] {
        assert_has(
            error(headers.get(&format!("offset={number:016}_{:016}", 7)).await, 400).await,
            &[cause],
        );
    }
    error(stream(&node, "pending/headers").get("").await, 404).await;
}

#[tokio::test]
async fn a_node_that_lags_in_finality_waits_at_anothers_offset() {
    let homes = [Home::new(), Home::new()];
    let [mut ahead, mut behind] = homes.each_ref().map(|home| home.serve("--stdin"));
    for (node, lib) in [(&mut ahead, 4), (&mut behind, 2)] {
        node.feed(fire::INIT.to_owned() + &fire::main(1..=5, lib));
        node.wait_for("/head/number", 5).await;
    }
    let offset = &stream(&ahead, "finalized/headers").chunks("offset=-1").await[0].next;
    let mut events = stream(&behind, "finalized/headers").events(&format!("offset={offset}")).await;
    behind.feed(fire::main(6..=6, 5));
    assert_eq!(serde_json::from_str::<Vec<Value>>(&events.data().await).unwrap()[0]["hash"], "m5");
}
