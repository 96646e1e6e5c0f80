//! Every command that blocklog prints is run as printed: by a shell, in another folder, and beside a
//! chain named `default` that it must leave alone.

use std::process::Command;

use super::chains::{chains, home_with};
use crate::{
    dna::{self, pb::stream_client::StreamClient},
    harness::{Home, assert_has, eventually, executable, fire, rpc::MockNode, succeed},
    http::error,
};

/// The store is reached through a folder whose name a shell would take apart.
const AWKWARD: &str = "it's $a \"store\"";

struct Operator {
    home: Home,
    /// Where the printed commands are run. It has a store of its own, which must not change.
    elsewhere: Home,
}

impl Operator {
    fn new() -> Self {
        let home = home_with(&["default"]);
        home.link(AWKWARD, &home.path("blocklog-data"));
        home.write("c.toml", format!("data-dir = {AWKWARD:?}"));
        Self { home, elsewhere: home_with(&["default", "x"]) }
    }

    fn backfill(&self, flags: &str, lines: &str) -> Result<String, String> {
        self.home.write("lines", fire::INIT.to_owned() + lines);
        let args = format!("backfill --config c.toml --chain x {flags} lines");
        let output = self.home.command(&args).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    /// Runs the last command in the text, with the file `in` as its source.
    #[track_caller]
    fn follow(&self, advice: &str) -> String {
        let start = advice.rfind(": blocklog ").unwrap_or_else(|| panic!("no command: {advice}"));
        let line = advice[start + 2..].lines().next().unwrap();
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!(
            r#"blocklog() {{ "$BINARY" "$@"; }}; {}"#,
            line.replace("<source>", "in")
        ));
        let output =
            succeed(shell.env("BINARY", executable()).current_dir(self.elsewhere.path("")));
        assert_eq!(chains(&self.elsewhere), ["default 1..100", "x 1..100"]);
        assert_eq!(chains(&self.home)[0], "default 1..100");
        output
    }

    fn x(&self) -> Option<String> {
        chains(&self.home).into_iter().nth(1)
    }
}

#[test]
fn after_a_reorg_below_finality() {
    let operator = Operator::new();
    operator.backfill("--final", &fire::main(1..=5, 0)).unwrap();
    let fork = fire::fork('y', 2..=7, 'm', 0);
    operator.follow(&operator.backfill("", &fork).unwrap_err());
    assert_eq!(operator.x().unwrap(), "x 1..1");
    operator.backfill("", &fork).unwrap();
    assert_eq!(operator.x().unwrap(), "x 1..7");
}

#[test]
fn after_a_reorg_below_the_first_block() {
    let operator = Operator::new();
    operator.backfill("--final", &fire::main(3..=5, 0)).unwrap();
    let fork = fire::fork('y', 3..=7, 'm', 0);
    operator.follow(&operator.backfill("", &fork).unwrap_err());
    operator.backfill("", &fork).unwrap();
    assert_eq!(operator.x().unwrap(), "x 3..7");
}

#[test]
fn after_a_backfill_that_leaves_a_hole_or_a_gap() {
    for flags in ["--final", ""] {
        let operator = Operator::new();
        operator.backfill(flags, &fire::main(1..=5, 0)).unwrap();
        operator.follow(&operator.backfill(flags, &fire::main(20..=25, 0)).unwrap());
        operator.follow(
            &operator
                .backfill("", &(fire::main(26..=27, 0) + &fire::main(30..=31, 0)))
                .unwrap_err(),
        );
        assert_eq!(operator.x().unwrap(), "x 1..31");
    }
}

#[tokio::test]
async fn when_a_client_asks_for_blocks_that_are_missing() {
    let operator = Operator::new();
    operator.backfill("--final", &fire::main(20..=25, 0)).unwrap();
    let node = operator.home.serve("--config c.toml --chain x");
    let response = node.get("/v1/stream/chains/x/finalized/headers?from_block=15").await;
    let over_http = error(response, 410).await;
    let mut client = StreamClient::new(dna::channel(&node.grpc[0]).await);
    let mut stream = client.stream_data_immutable(dna::after(9, "")).await.unwrap().into_inner();
    stream.message().await.unwrap();
    let over_grpc = stream.message().await.unwrap_err();
    node.kill();

    operator.follow(&over_http);
    assert_eq!(operator.x().unwrap(), "x 15..25");
    operator.follow(over_grpc.message());
    assert_eq!(operator.x().unwrap(), "x 10..25");
}

#[tokio::test]
async fn when_a_node_has_gone_back_below_finality() {
    let operator = Operator::new();
    let mock = MockNode::start(20, Some(15)).await;
    let flags =
        format!("--config c.toml --chain x --from-block 0 --poll-interval 10ms --rpc {}", mock.url);
    let node = operator.home.serve(&flags);
    node.wait_for_chain(1, "/finalized/number", 15).await;
    mock.script().finalized = None;
    mock.script().blocks.truncate(11);
    let advice = eventually(async || {
        let error = node.json("/status").await["chains"][1]["source"]["error"].take();
        error
            .as_str()
            .filter(|it| it.contains("rewind"))
            .map(str::to_owned)
            .ok_or(error.to_string())
    })
    .await;
    node.kill();
    operator.follow(&advice);
    assert_eq!(operator.x().unwrap(), "x 0..10");
}

#[test]
fn when_real_blocks_meet_the_demos() {
    let operator = Operator::new();
    operator.backfill("", &operator.home.run("simulate --blocks 5")).unwrap();
    let real = "FIRE INIT 3.0 geth 1.16.0\n".to_owned() + &fire::main(1..=1, 0);
    operator.home.write("real", real);
    operator.follow(&operator.home.fail("backfill --config c.toml --chain x real"));
    assert_eq!(operator.x(), None);
}

#[test]
fn when_a_key_is_not_found() {
    let operator = Operator::new();
    operator.home.run("key create indexer");
    for command in ["key revoke", "key revoke 00000000"] {
        let advice = operator.home.fail(&format!("{command} --config c.toml"));
        assert_has(operator.follow(&advice), &["indexer"]);
    }
}
