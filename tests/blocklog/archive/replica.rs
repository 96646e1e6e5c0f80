//! What a replica takes from its primary, and what it refuses.

use std::fs;

use serde_json::json;
use tonic::Code;

use super::{Bucket, evicted, names, payloads};
use crate::{
    dna::{Client, after},
    harness::{Home, Node, assert_has, fire},
};

const CHAIN: &str = "/v1/stream/chains/default";

async fn tail_offset(node: &Node, stream: &str) -> String {
    let page = node.get(&format!("{CHAIN}/{stream}?offset=now")).await;
    page.headers()["stream-next-offset"].to_str().unwrap().to_owned()
}

#[tokio::test]
async fn it_refuses_stream_writes_and_positions_that_are_another_nodes_own() {
    let homes = [(); 3].map(|()| Home::new());
    let bucket = Bucket::within(&homes[0]);
    evicted(&homes[0], &bucket).await.kill();
    let primary = bucket.serve(&homes[0], "");
    let nodes = [
        &primary,
        &bucket.replica(&homes[1], &primary, ""),
        &bucket.replica(&homes[2], &primary, ""),
    ];

    let url = format!("{}/v1/stream/notes", nodes[1].url);
    let client = &primary.http;
    for request in [client.put(&url), client.post(&url).body("x"), client.delete(&url)] {
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), 405);
        assert_has(response.text().await.unwrap(), &["read replica", "live on the primary"]);
    }

    let mut own = Vec::new();
    for node in nodes {
        node.wait_for("/views/position/number", 45).await;
        node.wait_for("/finalized/number", 42).await;
        let mut events =
            node.get("/chain/v1/stream/sse?topics=chain.*.blocks&from_sequence=0").await;
        let mut text = String::new();
        while !text.contains("BlockIngested") || !text.ends_with("\n\n") {
            text += str::from_utf8(&events.chunk().await.unwrap().unwrap()).unwrap();
        }
        assert!(!text.contains("MessagesDrop"), "{text}");
        let ids =
            text.lines().filter_map(|line| line.strip_prefix("id:")?.trim().parse::<u64>().ok());
        own.push((tail_offset(node, "accepted/headers").await, ids.max().unwrap()));
        assert_eq!(
            tail_offset(node, "finalized/headers").await,
            tail_offset(&primary, "finalized/headers").await
        );
    }
    for (issuer, (offset, sequence)) in own.iter().enumerate() {
        for (index, node) in nodes.iter().enumerate() {
            let expected = if index == issuer { 200 } else { 400 };
            assert_eq!(
                node.get(&format!("{CHAIN}/accepted/headers?offset={offset}")).await.status(),
                expected
            );
            let events =
                format!("/chain/v1/stream/sse?topics=chain.*.blocks&from_sequence={sequence}");
            assert_eq!(node.get(&events).await.status(), expected);
        }
    }
}

#[tokio::test]
async fn it_resolves_cursors_on_orphans_that_it_never_saw_as_canonical() {
    let home = Home::new();
    let empty = Home::new();
    let bucket = Bucket::within(&home);
    let mut primary = bucket.serve(&home, "--stdin --segment-size 10");
    // One fork is archived, one straddles the archive's top, one is final, and one is not yet.
    let mut lines = fire::INIT.to_owned() + &fire::main(1..=4, 0);
    for (branch, start, end) in [('w', 5, 18), ('x', 19, 21), ('y', 22, 25), ('z', 26, 30)] {
        lines += &(fire::fork(branch, start..=start + 1, 'm', 0) + &fire::main(start..=end, 0));
    }
    primary.feed(lines + &fire::main(31..=31, 24));
    primary.wait_for("/archive/published", json!([[1, 19]])).await;

    let replica = bucket.replica(&empty, &primary, "");
    replica.wait_for("/head/number", 31).await;
    primary.kill();
    for (number, hash) in [(6, "w6"), (20, "x20"), (23, "y23"), (27, "z27")] {
        let mut client = Client::request(&replica, after(number, hash)).await;
        assert_eq!(client.take(1).await, [format!("invalidate {0}:m{0}", number - 2)]);
    }
    assert_eq!(replica.json("/status").await["chains"][0]["reorgs"], 0);

    // What it lacks may be on its way, unless finality rules that out.
    for (number, hash, code) in [
        (32, "m32", Code::Unavailable),
        (30, "q30", Code::Unavailable),
        (20, "q20", Code::InvalidArgument),
    ] {
        let error =
            Client::request(&replica, after(number, hash)).await.message().await.unwrap_err();
        assert_eq!(error.code(), code, "{error}");
    }
    assert_eq!(
        replica
            .get(&format!("{CHAIN}/finalized/headers?offset={:016}_{:016}", 40, 7))
            .await
            .status(),
        503
    );
}

#[tokio::test]
async fn it_has_its_primarys_holes_and_gains_what_is_backfilled_into_them() {
    let home = Home::new();
    let empty = Home::new();
    let bucket = Bucket::within(&home);
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=86, 0));
    for range in ["83..86", "25..47"] {
        home.run(&format!("backfill --segment-size 10 --final --range {range} in"));
    }
    let ports = format!("--grpc {}", crate::harness::free_address());
    let primary = bucket.serve(&home, &ports);
    primary.wait_for("/archive/published", json!([[25, 47], [83, 86]])).await;
    let replica = bucket.replica(&empty, &primary, "--local-budget 1B");
    let chain = replica.wait_for("/holes", json!([[48, 82]])).await;
    assert_eq!((&chain["first"]["number"], &chain["head"]["number"]), (&json!(25), &json!(86)));
    assert_eq!(payloads(&replica, 25, 47).await.unwrap(), names('m', 25, 47));
    let own = tail_offset(&replica, "accepted/headers").await;
    assert_eq!(primary.get(&format!("{CHAIN}/accepted/headers?offset={own}")).await.status(), 400);
    assert_has(payloads(&replica, 25, 86).await.unwrap_err().message(), &["48..82"]);
    primary.kill();

    home.run("backfill --final in");
    let mut primary = bucket.serve(&home, &format!("--stdin {ports}"));
    primary.feed(fire::INIT.to_owned() + &fire::main(87..=104, 0) + &fire::main(105..=105, 102));
    replica.wait_for("/archive/evicted", json!([[1, 99]])).await;
    replica.wait_for("/holes", json!([])).await;
    assert_eq!(payloads(&replica, 1, 105).await.unwrap(), names('m', 1, 105));
    replica.kill();
    assert_has(empty.run("verify"), &["105 blocks checked", "sound"]);
}

#[tokio::test]
async fn it_takes_over_from_a_primary_whose_disk_is_lost() {
    let homes = [(); 3].map(|()| Home::new());
    let bucket = Bucket::within(&homes[2]);
    let primary = evicted(&homes[0], &bucket).await;
    let flags = format!("--replica --firehose http://{}", primary.grpc[0]);
    bucket.serve(&homes[1], &flags).wait_for("/head/number", 45).await;
    primary.kill();
    assert_has(bucket.try_serve(&homes[0], &flags).err().unwrap(), &["not stored by a replica"]);
    fs::remove_dir_all(homes[0].path("blocklog-data")).unwrap();

    let mut heir = bucket.serve(&homes[1], "--stdin --local-budget 1B");
    heir.feed(fire::INIT.to_owned() + &fire::main(30..=74, 0) + &fire::main(75..=75, 72));
    heir.wait_for("/archive/evicted", json!([[1, 69]])).await;
    assert_eq!(
        payloads(&bucket.replica(&homes[0], &heir, ""), 1, 75).await.unwrap(),
        names('m', 1, 75)
    );

    let error = bucket.try_serve(
        &homes[2],
        &format!("--chain other --replica --firehose http://{}", heir.grpc[0]),
    );
    assert_has(error.err().unwrap(), &["has no chain other"]);
}
