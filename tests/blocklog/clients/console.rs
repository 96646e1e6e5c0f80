//! The console in a real browser, and the snippets that it gives.

use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;
use serde_json::json;

use super::{Driver, javascript, source};
use crate::{
    harness::{
        Home, assert_has, data, recorded,
        rpc::{MockNode, Reply},
    },
    streams::Stream,
};

const NAME: &str = "<img src=x onerror=alert(1)><b>name";
const CONTENT: &str = "<script>alert(2)</script><img src=x onerror=alert(3)>";
/// A minor token that traded in the real blocks, and the symbol that a list gives it.
const TOKEN: &str = "0x6982508145454Ce325dDbE47a25d4ec3d2311933";
const SYMBOL: &str = "<img src=x><b>P";

#[tokio::test]
async fn it_shows_a_live_chain_and_keeps_html_as_text_and_its_snippets_run() {
    let Some(mut browser) = javascript("node/console.mjs") else { return };
    let home = Home::new();
    let key = home.run("key create --scope write").trim().to_owned();
    let node = home.serve("--demo --auth");
    let stream =
        Stream::at(&node, &utf8_percent_encode(NAME, NON_ALPHANUMERIC).to_string(), "text/html");
    let created = stream.request(Method::PUT).bearer_auth(&key).body(CONTENT).send().await;
    assert_eq!(created.unwrap().status(), 201);
    let visit = Driver::start(browser.args([&node.url, &key, NAME, CONTENT]));
    assert_eq!(visit.next(), "followed the chain");
    let snippets = visit.next();
    let firehose = snippets["connect"]["Firehose"].as_str().unwrap();
    assert_has(firehose, &[&node.grpc[0], "--firehose-token"]);

    let (shell, module) = ("sh -c", "node --input-type=module -e");
    let script = "node --experimental-websocket --no-warnings -e";
    let token = "0x5151000000000000000000000000000000000100";
    let programs = crate::harness::executable().parent().unwrap().display();
    let path = format!("{programs}:{}", std::env::var("PATH").unwrap());
    let python = format!("{} -u -c", data::client("python/bin/python").unwrap().display());
    for (page, name, program, folder, expected) in [
        ("connect", "JSON-RPC", shell, "node", r#""result":["#),
        ("connect", "Apibara DNA", module, "indexer", token),
        ("connect", "WebSocket", script, "node", "BlockIngested"),
        ("connect", "Durable Streams", shell, "node", "blockNumber"),
        ("connect", "HTTP and SSE", shell, "node", "event: BlockIngested"),
        ("playground", "curl", shell, "node", token),
        ("playground", "viem", module, "node", token),
        ("playground", "ethers", module, "rpc", token),
        ("playground", "web3.py", python.as_str(), "node", token),
        ("playground", "Apibara DNA", module, "indexer", token),
        ("playground", "Durable Streams", module, "node", token),
        ("playground", "blocklog tail", shell, "node", token),
    ] {
        // In a group of its own, which `timeout` ends as a whole.
        let mut command = Command::new("timeout");
        command.arg("60").args(program.split(' ')).arg(snippets[page][name].as_str().unwrap());
        command.env("KEY", &key).env("no_proxy", "*").env("PATH", &path);
        let driver =
            Driver::start(command.current_dir(source(folder)).stderr(std::process::Stdio::null()));
        assert!(driver.lines.iter().any(|line| line.contains(expected)), "{page}: {name}");
        let group = rustix::process::Pid::from_child(&driver.child);
        let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
    }
}

#[tokio::test]
async fn a_visitor_walks_through_real_blocks_at_a_desk_and_on_a_phone_within_the_anonymous_rate() {
    let Some(file) = data::real(data::ETHEREUM) else { return };
    let home = Home::new();
    home.link("in", &file);
    let token =
        json!({"chainId": 1, "address": TOKEN, "symbol": SYMBOL, "name": NAME, "decimals": 18});
    home.write("tokens.json", json!({"name": "Test", "tokens": [token]}).to_string());
    home.run("backfill --chain-id 1 in");
    for (width, flags) in [("1360", ""), ("390", "--auth --anonymous-reads")] {
        let Some(mut browser) = javascript("node/explorer.mjs") else { return };
        // The limit makes the playground's scan shrink its ranges.
        let node =
            home.serve(&format!("--token-list tokens.json --jsonrpc-max-result 100kB {flags}"));
        // The second node finds the views built, and polling it would spend the anonymous allowance.
        if flags.is_empty() {
            node.wait_for("/views/position/number", 17686132).await;
        }
        let walk = Driver::start(browser.args([&node.url, width, TOKEN, SYMBOL]));
        assert_eq!(walk.next(), "walked to the pool");
        assert_eq!(walk.next(), "used the playground");
        assert_eq!(walk.next(), json!({"refused_requests": 0}));
    }
}

#[tokio::test]
async fn it_shows_a_hole_in_a_chain_that_is_not_evm_and_opens_streams_at_their_tails() {
    let Some(mut browser) = javascript("node/solana.mjs") else { return };
    let Some(folder) = data::real("solana") else { return };
    let home = Home::new();
    home.link("in", &folder);
    home.run("backfill --range 55065000..55065029 in");
    home.run("backfill --range 55065060..55065099 in");
    let node = home.serve("");
    let holes = node.json("/status").await["chains"][0]["holes"].take();
    let shown = Driver::start(browser.arg(&node.url));
    assert_eq!(shown.next(), holes);
    assert_eq!(shown.next(), "browsed the streams");
}

#[tokio::test]
async fn it_decodes_only_what_fits_and_waits_out_a_rate_limit_and_takes_a_limited_key() {
    let Some(mut browser) = javascript("node/guards.mjs") else { return };
    let home = Home::new();
    let writer = home.run("key create --scope write");
    let limited = home.run("key create --allow-prefix own/");
    let node = home.serve("--auth --anonymous-reads --rate-anonymous 60");
    for path in ["own/notes", "other"] {
        let request = Stream::at(&node, path, Stream::TEXT).request(Method::PUT);
        assert_eq!(request.bearer_auth(writer.trim()).send().await.unwrap().status(), 201);
    }
    let listed = Driver::start(browser.args([node.url.as_str(), limited.trim()])).next();
    assert_eq!(listed, json!(["own/"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn it_shows_which_checks_hold_and_which_blocks_are_unproven_and_how_each_upstream_is_doing() {
    let Some(mut browser) = javascript("node/upstreams.mjs") else { return };
    let Some(mut chain) = recorded::test_chain(52) else { return };
    // The last header has an unknown field, so its hash cannot be checked.
    chain[2].block["novelty"] = json!("0x1");
    chain[2].set_hash(&[7; 32]);
    let honest = MockNode::with(&chain, recorded::TEST_CHAIN_ID).await;
    honest.script().finalized = Some(52);
    let broken = MockNode::start(0, None).await;
    broken.fail(|_, _| Some(Reply::Error(-32000, "<b>out of order</b>".to_owned())));
    let home = Home::new();
    let node = home.serve(&format!("--rpc {} --rpc {}", broken.url, honest.url));
    node.wait_for("/head/number", 54).await;
    let shown = Driver::start(browser.arg(&node.url)).next();
    let parts = ["receipts-root holds", "eth_getBlockReceipts", &honest.url, "<b>out of order"];
    assert_has(shown["text"].as_str().unwrap(), &parts);
    assert_eq!(shown["unproven"], json!(["54"]));
}
