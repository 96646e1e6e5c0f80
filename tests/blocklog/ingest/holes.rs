//! Ranges that come in any order.

use serde_json::json;

use crate::{
    filters::{
        self,
        client::{firehose, firehose_all, next},
    },
    harness::{
        Home, Node, assert_has,
        evm::{self, firehose::Request},
        fire,
    },
    streams::{Stream, header},
};

/// `whole` holds blocks 1 to 60, and `other` the same numbers of another chain.
fn with_files() -> Home {
    let home = Home::new();
    home.write("whole", fire::INIT.to_owned() + &fire::main(1..=60, 0));
    home.write("other", fire::INIT.to_owned() + &fire::fork('x', 1..=60, 'x', 0));
    home
}

/// The numbers that a stream gives from a first query, and the error that ends it.
async fn read_until_stopped(node: &Node, name: &str, first: &str) -> (Vec<u64>, String) {
    let stream = Stream::at(node, &format!("chains/default/{name}"), Stream::JSON);
    let mut query = first.to_owned();
    let mut numbers = Vec::new();
    loop {
        let response = stream.get(&query).await;
        if response.status() == 410 {
            return (numbers, response.text().await.unwrap());
        }
        assert!(!header(&response, "cache-control").contains("immutable"));
        query = format!("offset={}", header(&response, "stream-next-offset"));
        let steps: Vec<serde_json::Value> = response.json().await.unwrap();
        assert!(!steps.is_empty(), "the reader was not stopped after {numbers:?}");
        numbers.extend(
            steps
                .iter()
                .filter(|s| s["step"] != "final" || name.starts_with("final"))
                .map(|s| s["number"].as_u64().unwrap()),
        );
    }
}

async fn assert_stopped_at_21(node: &Node) {
    let mut blocks = firehose(node, Request::default()).await.unwrap();
    for number in 1..=20 {
        assert_eq!(next(&mut blocks).await.unwrap().unwrap().metadata.unwrap().num, number);
    }
    assert_has(next(&mut blocks).await.unwrap_err().message(), &["blocks 21..40 are not stored"]);
}

#[tokio::test]
async fn both_sides_of_a_hole_are_served_and_a_reader_that_reaches_it_is_told_the_range() {
    for order in [["1..20", "41..60"], ["41..60", "1..20"]] {
        let home = with_files();
        home.run(&format!("backfill --final --range {} whole", order[0]));
        let report = home.run(&format!("backfill --final --range {} whole", order[1]));
        assert_has(report, &["holds 1..60.", "Blocks 21..40 are missing"]);
        assert_eq!(home.status()["holes"], json!([[21, 40]]));

        let node = home.serve("");
        assert_stopped_at_21(&node).await;
        let from =
            |start_block_num| Request { start_block_num, stop_block_num: 60, ..Default::default() };
        assert_eq!(firehose_all(&node, from(41)).await.unwrap().len(), 20);
        assert_has(firehose_all(&node, from(30)).await.unwrap_err().message(), &["30..40"]);
        let (numbers, error) = read_until_stopped(&node, "finalized/headers", "offset=-1").await;
        assert_eq!(numbers, Vec::from_iter(1..=20));
        assert_has(error, &["blocks 21..40 are not stored"]);
        if order[0] == "1..20" {
            let (numbers, error) =
                read_until_stopped(&node, "accepted/headers", "from_block=5").await;
            assert_eq!(numbers, Vec::from_iter(5..=20));
            assert_has(error, &["blocks 21..40 are not stored"]);
        }
        let journal = node.json("/v1/stream/chains/default/accepted/headers").await;
        assert_eq!(journal[0]["number"], 41);
    }
}

#[tokio::test]
async fn a_reader_is_also_told_of_a_hole_below_blocks_that_are_not_final() {
    let home = with_files();
    home.run("backfill --range 1..20 whole");
    assert_has(home.run("backfill --range 41.. whole"), &["20 blocks wait", "21..40 are missing"]);
    let node = home.serve("");
    assert_stopped_at_21(&node).await;
    assert_has(read_until_stopped(&node, "accepted/headers", "offset=-1").await.1, &["21..40"]);
}

#[test]
fn a_range_of_another_chain_is_refused_with_nothing_stored() {
    for flag in ["--final", ""] {
        let home = with_files();
        home.run("backfill --final --range 11..20 whole");
        home.run("backfill --final --range 41..50 whole");
        let before = home.status();
        home.run("backfill --data-dir second --final other");
        home.run("export --data-dir second bundles");
        for range in ["1..10", "5..15", "13..17", "21..30", "31..40", "21..40", "51..60", "1..60"] {
            for input in ["other", "bundles"] {
                let error = home.fail(&format!("backfill {flag} --range {range} {input}"));
                assert_has(error, &["from another chain"]);
                assert_eq!(home.status(), before, "{range} of {input}");
            }
        }
    }
}

#[test]
fn any_order_of_ranges_rewinds_and_retention_ends_in_the_same_chain() {
    let reference = Home::new();
    reference.write("in", evm::INIT.to_owned() + &filters::lines(1..=60, [0, 0], 0));
    reference.run("backfill --final in");
    reference.run("export bundles");
    for seed in 0..3 {
        let home = Home::new();
        let mut random = fastrand::Rng::with_seed(seed);
        home.link("in", &reference.path("bundles"));
        let mut held = std::collections::BTreeSet::new();
        for _ in 0..9 {
            let number = random.u64(1..=60);
            match (random.u8(..7), held.last().copied()) {
                (0, _) if held.contains(&number) => {
                    home.run(&format!("rewind --to {number}"));
                    held.retain(|held| *held <= number);
                }
                (1, Some(head)) => {
                    home.run(&format!("compact --level 3 --keep-orphans 0 --keep-blocks {number}"));
                    held.retain(|held| held + number > head);
                }
                _ => {
                    let last = (number + random.u64(..14)).min(60);
                    home.run(&format!("backfill --segment-size 4 --range {number}..{last} in"));
                    held.extend(number..=last);
                }
            }
            let pairs = held.iter().zip(held.iter().skip(1));
            let holes: Vec<_> =
                pairs.filter(|(a, b)| **a + 1 < **b).map(|(a, b)| [a + 1, b - 1]).collect();
            assert_eq!(home.status()["holes"], json!(holes), "seed {seed}");
            assert_has(home.run("verify"), &[&format!(": {} blocks checked", held.len())]);
        }
        home.run("backfill in");
        assert_eq!(home.blocks(""), reference.blocks(""), "seed {seed}");
        assert_eq!(home.status()["sealed"], json!([4, 59]));
        home.run("verify");
    }
}

#[tokio::test]
async fn a_node_stores_live_blocks_while_its_backfill_is_under_way() {
    let home = with_files();
    crate::harness::succeed(std::process::Command::new("mkfifo").arg(home.path("slow")));
    let mut node = home.serve("--stdin --backfill slow --backfill-final");
    node.feed(fire::INIT.to_owned() + &fire::main(41..=45, 0));
    let mut slow = std::fs::File::create(home.path("slow")).unwrap();
    std::io::Write::write_all(
        &mut slow,
        (fire::INIT.to_owned() + &fire::main(1..=20, 0)).as_bytes(),
    )
    .unwrap();
    node.wait_for("/waiting_blocks", 20).await;

    node.feed(fire::main(46..=50, 0));
    assert_eq!(node.wait_for("/head/number", 50).await["backfill"]["state"], "running");
    drop(slow);
    let chain = node.wait_for("/backfill/state", "ended").await;
    assert_eq!([&chain["holes"], &chain["first"]["number"]], [&json!([[21, 40]]), &json!(1)]);

    node.feed(fire::main(21..=40, 0));
    node.wait_for("/holes", json!([])).await;
    let all = Request { stop_block_num: 50, ..Default::default() };
    assert_eq!(firehose_all(&node, all).await.unwrap().len(), 50);
}

#[test]
fn retention_that_ends_within_a_hole_takes_the_blocks_that_wait_there() {
    let home = with_files();
    for range in ["1..10 --final", "51..60 --final", "21..30"] {
        home.run(&format!("backfill whole --range {range}"));
    }
    assert_has(home.run("compact --keep-blocks 45"), &["blocks 1..50"]);
    home.run("verify");
    assert_has(home.run("backfill whole"), &["Stored 50 blocks"]);
    home.run("verify");
}

#[test]
fn a_hole_is_filled_from_below_over_blocks_that_waited_or_were_rewound() {
    for steps in [
        [
            "--range 1..10 --final",
            "--range 51..60 --final",
            "--range 21..30",
            "--range 11..20 --final",
        ],
        [
            "--range 1..30 --final",
            "rewind --to 10",
            "--range 51..60 --final",
            "--range 11..20 --final",
        ],
    ] {
        let home = with_files();
        for step in steps {
            home.run(&if step.starts_with('-') {
                format!("backfill whole {step}")
            } else {
                step.into()
            });
        }
        home.run("backfill whole --range 21..30 --final");
        assert_eq!(home.status()["holes"], json!([[31, 50]]));
        assert_has(home.run("verify"), &["40 blocks checked"]);
        assert_has(home.fail("rewind --to 40"), &["within the hole 31..50"]);
        assert_has(home.run("rewind --to 25"), &["51..60 lay beyond a hole and are erased"]);
    }
}
