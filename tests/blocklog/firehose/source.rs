//! blocklog as the client of an endpoint that hangs, lags, has no live source, or is not one at all.

use std::{
    io::{Read, Write},
    net::TcpListener,
    process::{Output, Stdio},
};

use serde_json::Value;

use super::{
    node_with,
    upstream::{Behaviour, Fault},
};
use crate::harness::{Home, Node, assert_has, eventually, fire};

/// Long enough that a busy machine's answer is not taken for the end of an endpoint's blocks.
const TIMEOUT: &str = "--request-timeout 2s";

/// Whether it succeeded, and all that it printed. The endpoint runs on this thread meanwhile.
async fn backfill(home: &Home, args: &str) -> (bool, String) {
    let mut command = home.command(&format!("backfill {TIMEOUT} {args}"));
    let mut child =
        Running(Some(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()));
    let is_done =
        async || child.0.as_mut().unwrap().try_wait().unwrap().ok_or("it hangs".to_owned());
    eventually(is_done).await;
    let Output { status, stdout, stderr } = child.0.take().unwrap().wait_with_output().unwrap();
    (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

/// A process that a failing test does not leave behind.
struct Running(Option<std::process::Child>);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// The chain's status, once it says this of the source.
async fn reported(node: &Node, text: &str) -> Value {
    eventually(async || {
        let chain = node.json("/status").await["chains"][0].take();
        let error = chain["source"]["error"].as_str().unwrap_or_default().to_owned();
        if error.contains(text) { Ok(chain) } else { Err(format!("{text:?} is not in {chain}")) }
    })
    .await
}

fn stored(lines: &str) -> Home {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + lines);
    home.run("backfill in");
    home
}

#[tokio::test]
async fn a_backfill_goes_on_after_a_stream_that_goes_silent_or_ends_early() {
    for fault in [Fault::Silence, Fault::End] {
        let upstream = Behaviour::live(1..=40).failing(20..=20, fault, 1).serve().await;
        let (is_ok, output) =
            backfill(&Home::new(), &format!("--range 5..30 {}", upstream.url)).await;
        assert!(is_ok, "{output}");
        assert_has(output, &["holds 5..30.", "block 20"]);
    }
}

#[tokio::test]
async fn a_backfill_fails_on_a_silence_that_lasts() {
    let upstream = Behaviour::live(1..=40).failing(20..=20, Fault::Silence, 99).serve().await;
    let home = Home::new();
    let (is_ok, output) = backfill(&home, &format!("--range 5..30 {}", upstream.url)).await;
    assert!(!is_ok);
    assert_has(output, &["gone silent at block 20", "may be missing"]);
    assert_eq!(home.status()["head"]["number"], 19);
}

#[tokio::test]
async fn a_backfill_takes_all_of_an_endpoint_with_no_live_source_as_final() {
    let upstream = Behaviour::files(5..=250).serve().await;
    let home = Home::new();
    assert_has(
        backfill(&home, &format!("--range 100..120 {}", upstream.url)).await.1,
        &["100..120."],
    );
    let (is_ok, output) = backfill(&home, &format!("--range 2..9 {}", upstream.url)).await;
    assert!(!is_ok);
    assert_has(output, &["does not have blocks 2..4"]);

    let (is_ok, output) = backfill(&home, &upstream.url).await;
    assert!(is_ok, "{output}");
    assert_has(output, &["holds 5..250."]);
    assert_eq!(home.status()["finalized"]["number"], 250);
}

#[tokio::test]
async fn a_missing_file_is_not_taken_for_the_end_of_an_endpoint_with_no_live_source() {
    // The stream meets the gap, and so does the first look beyond it.
    let upstream = Behaviour::files(5..=250).failing(100..=199, Fault::Silence, 2).serve().await;
    let (is_ok, output) = backfill(&Home::new(), &upstream.url).await;
    assert!(is_ok, "{output}");
    assert_has(output, &["silent at block 100, though it has block 200", "holds 5..250."]);
}

#[tokio::test]
async fn a_follower_leaves_a_silent_stream() {
    let upstream = Behaviour::live(1..=40).failing(20..=20, Fault::Silence, 1).serve().await;
    let home = Home::new();
    let node = home.serve(&format!("--firehose {} {TIMEOUT}", upstream.url));
    node.wait_for("/head/number", 40).await;
    assert_has(node.log(), &["went silent before block 20"]);
}

#[tokio::test]
async fn a_follower_goes_on_from_its_head_with_an_endpoint_that_has_no_live_source() {
    let upstream = Behaviour::files(1..=70).serve().await;
    let home = stored(&fire::main(50..=60, 0));
    home.serve(&format!("--firehose {}", upstream.url)).wait_for("/head/number", 70).await;
}

#[tokio::test]
async fn firehose_core_lagging_after_a_restart_causes_no_reorg() {
    let upstream = Behaviour::live(1..=12).serve().await;
    let home = stored(&fire::main(1..=20, 0));
    let node = home.serve(&format!("--firehose {} {TIMEOUT}", upstream.url));
    let chain = reported(&node, "at block 12, behind the stored head, 20").await;
    assert_eq!([&chain["head"]["number"], &chain["reorgs"]], [20, 0]);

    upstream.head.send_replace(22);
    let chain = node.wait_for("/head/number", 22).await;
    assert_eq!((&chain["reorgs"], &chain["source"]["error"]), (&0.into(), &Value::Null));
}

#[tokio::test]
async fn a_blocklog_that_catches_up_through_a_fork_that_lost_causes_no_reorg() {
    let far = Home::new();
    let home = stored(&fire::main(1..=20, 0));
    let lines = fire::main(1..=10, 0) + &fire::fork('x', 11..=12, 'm', 0);
    let mut primary = node_with(&far, fire::INIT, &lines, "");
    let node = home.serve(&format!("--firehose http://{}", primary.grpc[0]));
    assert_eq!(reported(&node, "at block 12, behind").await["head"]["hash"], "m20");

    primary.feed(fire::main(11..=21, 0));
    assert_eq!(node.wait_for("/head/hash", "m21").await["reorgs"], 0);
}

#[tokio::test]
async fn a_start_above_the_head_is_waited_for_and_shown() {
    let far = Home::new();
    let mut primary = node_with(&far, fire::INIT, &fire::main(1..=12, 0), "");
    let upstream = Behaviour::live(1..=12).serve().await;
    let homes = [Home::new(), Home::new()];
    let urls = [format!("http://{}", primary.grpc[0]), upstream.url.clone()];
    let nodes =
        [0, 1].map(|at| homes[at].serve(&format!("--firehose {} --from-block 15", urls[at])));
    for (node, head) in nodes.iter().zip(["block 12.", "block 11 or 12."]) {
        let notice = format!("--from-block 15 is above the endpoint's head, which is {head}");
        assert_eq!(reported(node, &notice).await["source"]["state"], "running");
        assert_has(node.log(), &[&notice]);
    }

    primary.feed(fire::main(13..=16, 0));
    upstream.head.send_replace(16);
    for node in &nodes {
        let chain = node.wait_for("/head/number", 16).await;
        assert_eq!(
            (&chain["first"]["number"], &chain["source"]["error"]),
            (&15.into(), &Value::Null)
        );
    }
}

/// A server that knows only HTTP/1.1.
fn web_server() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let _ = socket.read(&mut [0; 4096]);
            let _ = socket.write_all(b"HTTP/1.1 400 Bad Request\r\ncontent-length: 0\r\n\r\n");
            let _ = socket.read(&mut [0; 4096]);
        }
    });
    address
}

#[tokio::test]
async fn an_address_that_is_not_a_firehose_endpoint_is_reported_by_its_cause() {
    let homes = [(); 3].map(|()| Home::new());
    let plain = node_with(&homes[0], fire::INIT, &fire::main(1..=2, 0), "");
    homes[1].certify();
    let secure = homes[1].serve("--tls-cert cert.pem --tls-key key.pem");
    let guarded = homes[2].serve("--auth");
    // The port is held, so nothing else can come to listen on it.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let web = web_server();
    let stranger = Home::new();
    stranger.certify();

    for (url, cause) in [
        (plain.url.clone(), "instead of gRPC. This is an HTTP port"),
        (format!("http://{web}"), "something other than gRPC"),
        (format!("https://{web}"), "does not answer with TLS"),
        (format!("https://{}", plain.grpc[0]), "write http:// before the address"),
        (format!("http://{}", secure.grpc[0]), "write https:// before the address"),
        (format!("https://{}", secure.grpc[0]), "not signed by a trusted authority"),
        (format!("http://{}", closed.local_addr().unwrap()), "nothing is listening"),
        (format!("http://{}", guarded.grpc[0]), "--firehose-token"),
    ] {
        let home = Home::new();
        let mut command = home.command(&format!("serve --firehose {url}"));
        command.env("SSL_CERT_FILE", stranger.path("cert.pem")).env_remove("SSL_CERT_DIR");
        let chain = Node::start(&mut command).wait_for("/source/state", "restarting").await;
        assert_has(chain["source"]["error"].as_str().unwrap(), &[&url, cause]);
    }
}
