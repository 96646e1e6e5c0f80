use serde_json::{Value, json};

use crate::{
    harness::{Home, Node, assert_has, fire},
    http::error,
};

const PATH: &str = "/v1/stream/chains/default/accepted/headers";

/// The steps, the next offset, and whether that was the end.
async fn read(node: &Node, offset: &str) -> (Vec<String>, String, bool) {
    let response = node.get(&format!("{PATH}?offset={offset}")).await.error_for_status().unwrap();
    let next = response.headers()["stream-next-offset"].to_str().unwrap().to_owned();
    let up_to_date = response.headers().contains_key("stream-up-to-date");
    let describe = |step: &Value| {
        format!("{} {}", step["step"].as_str().unwrap(), step["hash"].as_str().unwrap())
    };
    (response.json::<Vec<Value>>().await.unwrap().iter().map(describe).collect(), next, up_to_date)
}

#[tokio::test]
async fn a_reorg_is_appended_and_offsets_outlive_a_crash() {
    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=3, 0));
    node.wait_for("/head/number", 3).await;
    let first = json!({"step": "new", "number": 1, "hash": "m1", "parent_number": 0,
        "parent_hash": "m0", "timestamp": "1970-01-01T00:00:01Z"});
    assert_eq!(node.json(PATH).await[0], first);
    let (before, offset, _) = read(&node, "-1").await;
    assert_eq!(read(&node, "now").await, (vec![], offset.clone(), true));

    node.feed(fire::fork('x', 2..=4, 'm', 2));
    node.wait_for("/head/number", 4).await;
    node.kill();
    let node = home.serve("");
    let (after, ..) = read(&node, &offset).await;
    assert_eq!(after, ["undo m3", "undo m2", "new x2", "new x3", "new x4", "final x2"]);
    assert_eq!(read(&node, "0000000000000000_0000000000000000").await.0, [before, after].concat());
}

#[tokio::test]
async fn a_long_journal_comes_in_chunks() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=2500, 0));
    home.run("backfill in");
    let node = home.serve("");
    let mut steps = Vec::new();
    let mut offset = "-1".to_owned();
    let mut chunks = 0;
    loop {
        let (chunk, next, up_to_date) = read(&node, &offset).await;
        assert!(next > offset);
        offset = next;
        chunks += 1;
        steps.extend(chunk);
        if up_to_date {
            break;
        }
    }
    assert_eq!(chunks, 3);
    assert_eq!(steps, (1..=2500).map(|number| format!("new m{number}")).collect::<Vec<_>>());
}

#[tokio::test]
async fn an_offset_that_this_journal_did_not_issue_is_refused() {
    let homes = [Home::new(), Home::new()];
    let [ours, theirs] = homes.each_ref().map(|home| {
        home.write("in", fire::INIT.to_owned() + &fire::main(1..=2, 0));
        home.run("backfill in");
        home.serve("")
    });
    let foreign = read(&theirs, "now").await.1;
    let own = read(&ours, "now").await.1;
    let beyond = format!("{}3", &own[..32]);
    for (offset, cause) in
        [(&*foreign, "another node"), (&beyond, "past the end"), ("7", "must be -1, now or")]
    {
        assert_has(error(ours.get(&format!("{PATH}?offset={offset}")).await, 400).await, &[cause]);
    }
}
