//! The console in a real browser, and the snippets that it gives.

use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;

use super::{Driver, javascript, source};
use crate::{
    harness::{
        Home, assert_has, recorded,
        rpc::{MockNode, Reply},
    },
    streams::Stream,
};

const NAME: &str = "<img src=x onerror=alert(1)><b>name";
const CONTENT: &str = "<script>alert(2)</script><img src=x onerror=alert(3)>";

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
    let snippets = Driver::start(browser.args([&node.url, &key, NAME, CONTENT])).next();
    assert_has(snippets["Firehose"].as_str().unwrap(), &[&node.grpc[0], "--firehose-token"]);

    for (name, program, expected) in [
        ("JSON-RPC", "sh -c", r#""result":["#),
        ("Apibara DNA", "node --input-type=module -e", "endCursor"),
        ("WebSocket", "node --experimental-websocket --no-warnings -e", "BlockIngested"),
        ("Durable Streams", "sh -c", "blockNumber"),
        ("HTTP and SSE", "sh -c", "event: BlockIngested"),
    ] {
        // In a group of its own, which `timeout` ends as a whole.
        let mut command = Command::new("timeout");
        command.arg("60").args(program.split(' ')).arg(snippets[name].as_str().unwrap());
        command.env("KEY", &key).env("no_proxy", "*").current_dir(source("indexer"));
        let driver = Driver::start(command.stderr(std::process::Stdio::null()));
        assert!(driver.lines.iter().any(|line| line.contains(expected)), "{name}");
        let group = rustix::process::Pid::from_child(&driver.child);
        let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_shows_which_checks_hold_and_how_each_upstream_is_doing() {
    let Some(mut browser) = javascript("node/upstreams.mjs") else { return };
    let Some(chain) = recorded::test_chain(53) else { return };
    let honest = MockNode::with(&chain, recorded::TEST_CHAIN_ID).await;
    let broken = MockNode::start(0, None).await;
    broken.fail(|_, _| Some(Reply::Error(-32000, "<b>out of order</b>".to_owned())));
    let home = Home::new();
    let node = home.serve(&format!("--rpc {} --rpc {}", broken.url, honest.url));
    node.wait_for("/head/number", 54).await;
    let shown = Driver::start(browser.arg(&node.url)).next();
    let active = format!("active{}", honest.url);
    let parts =
        ["receipts-root holds", "0 unproven", &active, "1 eth_getBlockReceipts", "<b>out of order"];
    assert_has(shown.as_str().unwrap(), &parts);
}
