//! Whatever happens on the way, the views end as a replay of the canonical chain leaves them.

use serde_json::{Value, json};

use super::{account, event, everything, socket::Socket, sync, topic};
use crate::harness::{
    Home,
    evm::{self, eth},
};

const HOUR_NANOS: u64 = 3_600_000_000_000;

/// A block an hour, with a few events of every family from a few contracts, some new to its branch.
pub fn line(number: u64, branches: [u64; 2], lib: u64) -> String {
    let mut random = fastrand::Rng::with_seed(branches[0] << 32 | number);
    let mut transaction = || {
        let id = random.u64(..3) + branches[0] % 3;
        let amounts = [(); 5].map(|()| random.u128(1..1000));
        let log = match random.u8(..5) {
            0 => sync(10 + id, [amounts[0], amounts[1]]),
            1 => event(
                20 + id,
                "Swap(address,address,int256,int256,uint160,uint128,int24)",
                &[topic(0); 2],
                &amounts,
            ),
            2 => event(
                30 + id,
                "Deposit(address,address,uint256,uint256)",
                &[topic(0); 2],
                &amounts[..2],
            ),
            3 => event(
                40,
                "ReserveDataUpdated(address,uint256,uint256,uint256,uint256,uint256)",
                &[topic(id)],
                &amounts,
            ),
            _ => event(
                50,
                "Transfer(address,address,uint256)",
                &[topic(1), topic(random.u64(100..140))],
                &[1],
            ),
        };
        let from = evm::address(random.u64(100..140));
        let hash = evm::word(random.u64(..1 << 40));
        // Some payloads are large enough for a blob file.
        let len = if number.is_multiple_of(4) { 1500 } else { 0 };
        let input = (0..len).map(|_| random.u8(..)).collect();
        eth::TransactionTrace { from, hash, input, ..evm::transaction(vec![log]) }
    };
    let text =
        evm::line(&evm::block(number, branches, (0..4).map(|_| transaction()).collect()), lib);
    let mut fields: Vec<_> = text.splitn(9, ' ').map(str::to_owned).collect();
    fields[7] = (number * HOUR_NANOS).to_string();
    fields.join(" ")
}

pub fn flags() -> String {
    format!("--watch {} --scope-capacity 24 --history-blocks 10", account(1))
}

pub async fn replayed(lines: &str, flags: &str) -> Value {
    let home = Home::new();
    home.write("in", evm::INIT.to_owned() + lines);
    home.run("backfill in");
    let node = home.serve(flags);
    node.wait_for("/views/position", home.status()["head"].take()).await;
    everything(&node).await
}

#[tokio::test]
async fn reorgs_and_kills_leave_what_a_replay_gives_and_events_lead_a_client_to_the_same() {
    for seed in 0..2 {
        let home = Home::new();
        let mut random = fastrand::Rng::with_seed(seed);
        let serve = || {
            let mut node = home.serve(&format!("--stdin {}", flags()));
            node.feed(evm::INIT);
            node
        };
        let mut node = serve();
        let mut canonical = Vec::<(u64, String)>::new();
        for branch in 0..16 {
            let end = canonical.len() as u64 + random.u64(1..4);
            canonical.truncate(canonical.len().saturating_sub(random.usize(..5)));
            for number in canonical.len() as u64 + 1..=end {
                let parent = canonical.last().map_or(0, |(branch, _)| *branch);
                canonical.push((branch, line(number, [branch, parent], number.saturating_sub(6))));
                node.feed(&canonical.last().unwrap().1);
            }
            node.wait_for("/head/number", end).await;
            match random.u8(..4) {
                0 => node = (node.kill(), serve()).1,
                1 => {}
                _ => drop(node.wait_for_views(evm::hash(branch, end)).await),
            }
        }
        let head = evm::hash(15, canonical.len() as u64);
        node.wait_for_views(&head).await;
        let lines: String = canonical.into_iter().map(|(_, line)| line).collect();
        let served = everything(&node).await;
        assert_eq!(served, replayed(&lines, &flags()).await, "seed {seed}");
        assert!(served["events"][0]["block_number"].as_u64().unwrap() > 10, "nothing was pruned");

        let mut socket = Socket::connect(&node).await;
        let mut states = json!({});
        socket.send(json!({"action": "subscribe", "topics": ["*"], "from_sequence": 0})).await;
        for event in
            socket.until(&head).await.iter().filter(|it| it["type"] == "ProtocolStateUpdate")
        {
            let (payload, address) =
                (&event["payload"], event["payload"]["address"].as_str().unwrap());
            patch(&mut states[address], &payload["state_delta"]);
            if payload["removed"] == true {
                states.as_object_mut().unwrap().remove(address);
            }
        }
        for protocol in served["protocols"].as_array().unwrap() {
            let path = format!(
                "/chain/v1/default/protocol/{}/schema",
                protocol["address"].as_str().unwrap()
            );
            let mut expected = Value::Null;
            for field in node.json(&path).await["display_fields"].as_array().unwrap() {
                let id = field["id"].as_str().unwrap();
                patch(&mut expected, &json!({id: protocol["state"][id]}));
            }
            assert_eq!(
                states.as_object_mut().unwrap().remove(protocol["address"].as_str().unwrap()),
                Some(expected)
            );
        }
        assert_eq!(states, json!({}));
    }
}

/// Applies a delta, in which `null` takes a field away.
fn patch(state: &mut Value, delta: &Value) {
    let Some(fields) = delta.as_object() else { return *state = delta.clone() };
    for (key, value) in fields {
        patch(&mut state[key], value);
        state.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    }
}

#[tokio::test]
async fn older_history_other_settings_and_a_rewind_all_end_as_a_replay_does() {
    let lines = |numbers: std::ops::RangeInclusive<u64>, branch| -> String {
        numbers.map(|n| line(n, [branch, if n == 21 { 0 } else { branch }], n)).collect()
    };
    let home = Home::new();
    let old = lines(1..=30, 0);
    home.write("old", evm::INIT.to_owned() + &old);
    home.run("backfill --range 25.. old");
    home.serve("").wait_for_views(evm::hash(0, 30)).await;

    let node = home.serve("--backfill old");
    let expected = replayed(&old, "").await;
    let is_rebuilt = async || {
        (everything_if_settled(&node).await == Some(expected.clone()))
            .then_some(())
            .ok_or(node.log())
    };
    crate::harness::eventually(is_rebuilt).await;
    node.kill();

    let watching = format!("--watch {} --factory {}", account(1), account(2));
    let node = home.serve(&watching);
    node.wait_for_views(evm::hash(0, 30)).await;
    assert_eq!(everything(&node).await, replayed(&old, &watching).await);
    node.kill();

    home.run("rewind --to 20");
    home.write("new", evm::INIT.to_owned() + &lines(21..=26, 1));
    home.run("backfill new");
    let node = home.serve(&watching);
    node.wait_for_views(evm::hash(1, 26)).await;
    assert_eq!(
        everything(&node).await,
        replayed(&(lines(1..=20, 0) + &lines(21..=26, 1)), &watching).await
    );
    assert!(!node.log().contains("again"), "a short rewind needs no rebuild");
}

/// `None` until the views cover both the first block and the head.
async fn everything_if_settled(node: &crate::harness::Node) -> Option<Value> {
    let blocks = node.json("/chain/v1/default/blocks/recent?n=30").await;
    let is_covered = |index: usize| blocks[index]["filter_hit"].is_boolean();
    if is_covered(0) && is_covered(29) { Some(everything(node).await) } else { None }
}

#[tokio::test]
async fn a_new_watch_list_rebuilds_nothing_and_a_rebuild_repeats_no_alert() {
    let home = Home::new();
    let lines = |numbers: std::ops::RangeInclusive<u64>| {
        numbers.map(|n| line(n, [0, 0], n)).collect::<String>()
    };
    home.write("in", evm::INIT.to_owned() + &lines(1..=30));
    home.run("backfill in");
    home.serve("").wait_for_views(evm::hash(0, 30)).await;

    // Returns the blocks that have alerts, and how often the views have started again.
    let run = async |flags: &str, numbers: std::ops::RangeInclusive<u64>| {
        let mut node =
            home.serve(&format!("--stdin --watch {} --price-move 5 {flags}", account(1)));
        let head = evm::hash(0, *numbers.end());
        node.feed(evm::INIT.to_owned() + &lines(numbers));
        let mut socket = Socket::connect(&node).await;
        socket.send(json!({"action": "subscribe", "topics": ["*"], "from_sequence": 0})).await;
        let events = socket.until(&head).await;
        let of_type = |name: &'static str| events.iter().filter(move |it| it["type"] == name);
        let alerts =
            of_type("TriageAlert").map(|it| it["payload"]["block_number"].as_u64().unwrap());
        (Vec::from_iter(alerts), of_type("ChainReorg").count())
    };
    let (before, restarts) = run("", 31..=40).await;
    assert!(restarts == 0 && before.iter().any(|number| *number > 30), "{before:?}");
    let (after, restarts) = run(&format!("--factory {}", account(2)), 41..=50).await;
    assert_eq!((restarts, &after[..before.len()]), (1, &before[..]));
    assert!(after.len() > before.len() && after[before.len()..].iter().all(|number| *number > 40));
}

#[tokio::test]
async fn answers_say_when_the_views_are_behind() {
    let home = Home::new();
    home.write(
        "in",
        evm::INIT.to_owned() + &(1..=30).map(|n| line(n, [0, 0], n)).collect::<String>(),
    );
    home.run("backfill in");
    let behind = async |node: &crate::harness::Node| {
        let response = node.get("/chain/v1/default/protocols").await;
        response.headers().get("blocklog-views-behind").map(|it| it.to_str().unwrap().to_owned())
    };
    // The views wait while the disk counts as full.
    assert_eq!(behind(&home.serve("--min-free-space 1000TB")).await.as_deref(), Some("30"));
    let node = home.serve("");
    node.wait_for_views(evm::hash(0, 30)).await;
    assert_eq!(behind(&node).await, None);
}
