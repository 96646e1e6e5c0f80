//! Which chain a command or a client gets, and removing one.

use std::fs::File;

use serde_json::Value;

use crate::{
    dna::Client,
    harness::{Home, assert_has, eventually, fire},
};

/// A store with blocks 1 to 100, all final, on each of these chains.
pub fn home_with(chains: &[&str]) -> Home {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=100, 0));
    for chain in chains {
        home.run(&format!("backfill --final --chain {chain} in"));
    }
    home
}

/// Each chain as `NAME FIRST..HEAD`.
pub fn chains(home: &Home) -> Vec<String> {
    let status: Value = serde_json::from_str(&home.run("status --json")).unwrap();
    let describe = |chain: &Value| {
        let name = chain["name"].as_str().unwrap();
        format!("{name} {}..{}", chain["first"]["number"], chain["head"]["number"])
    };
    status["chains"].as_array().unwrap().iter().map(describe).collect()
}

#[tokio::test]
async fn with_no_source_a_setting_belongs_to_the_only_chain() {
    let home = home_with(&["eth"]);
    home.serve(&format!("--watch {}", "11".repeat(20))).kill();
    assert_eq!(chains(&home), ["eth 1..100"]);
    home.serve("--keep-blocks 10").wait_for("/first/number", 91).await;
    assert_eq!(chains(&home), ["eth 91..100"]);
}

#[tokio::test]
async fn a_setting_joins_the_table_of_the_only_listed_chain() {
    let home = Home::new();
    home.write("c.toml", "[[chains]]\nname = \"eth\"\nstdin = true");
    let mut node = home.serve("--config c.toml --finality-depth 3");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=9, 0));
    node.wait_for("/finalized/number", 6).await;
    assert_eq!(chains(&home), ["eth 1..9"]);
}

#[test]
fn compact_keeps_what_the_same_config_would_make_serve_keep() {
    let home = home_with(&["eth"]);
    home.write("empty", fire::INIT);
    home.run("backfill empty");
    home.write("own.toml", "keep-blocks = 10\n[[chains]]\nname = \"eth\"\nkeep-blocks = 90");
    home.run("compact --config own.toml");
    assert_eq!(chains(&home)[0], "eth 11..100");

    // With a source beside it, the rule is for the chain that this source feeds.
    home.write("fed.toml", "keep-blocks = 10\nstdin = true");
    home.run("compact --config fed.toml");
    assert_eq!(chains(&home)[0], "eth 11..100");
    home.run("backfill --final in");
    home.run("compact --config fed.toml");
    assert_eq!(chains(&home), ["eth 11..100", "default 91..100"]);
}

#[test]
fn a_change_that_could_mean_two_chains_is_refused() {
    let home = home_with(&["default", "eth"]);
    for command in ["rewind --to 1", "compact --keep-blocks 10", "serve --keep-blocks 10"] {
        let mut command = home.command_after("timeout 30", "true", command);
        let error = String::from_utf8(command.output().unwrap().stderr).unwrap();
        assert_has(error, &["--chain", "[default, eth]"]);
    }
    assert_eq!(chains(&home), ["default 1..100", "eth 1..100"]);
}

#[tokio::test]
async fn no_chain_is_made_that_nothing_feeds() {
    let home = home_with(&[]);
    assert_has(home.serve("--chain eth --keep-blocks 10").log(), &["eth is not stored"]);
    home.write("junk", "FIRE INIT 3.0 test.Block\nFIRE BLOCK junk\n");
    home.fail("backfill --chain base junk");
    assert!(chains(&home).is_empty());

    home.run("backfill --chain eth in");
    home.write("c.toml", "[[chains]]\nname = \"base\"\ngrpc = \"127.0.0.1:0\"");
    let node = home.serve("--config c.toml");
    assert_has(node.log(), &["base is not stored"]);
    let mut own_port =
        crate::dna::pb::stream_client::StreamClient::new(crate::dna::channel(&node.grpc[1]).await);
    let refusal = own_port.status(crate::dna::pb::StatusRequest {}).await.unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::NotFound);
    node.kill();

    assert_has(home.fail("serve --chain eht"), &["there is no chain eht", "[eth]"]);
    assert_eq!(chains(&home), ["eth 1..100"]);
}

#[test]
fn no_chain_is_made_that_differs_from_another_by_letter_case() {
    let home = home_with(&["eth"]);
    for command in ["backfill --chain ETH in", "serve --chain Eth --demo"] {
        assert_has(home.fail(command), &["letter case", "--chain eth"]);
    }
    assert_eq!(chains(&home), ["eth 1..100"]);
}

#[tokio::test]
async fn after_the_demo_whoever_names_no_chain_gets_the_real_one() {
    let home = home_with(&[]);
    home.serve("--demo").wait_for("/finalized/number", 48).await;
    home.run("backfill --chain eth --range ..2 in");
    assert_eq!(home.blocks("").len(), 2);

    let node = home.serve("");
    assert_has(&node.banner, &["--chain eth"]);
    assert_has(&Client::follow(&node).await.take(1).await[0], &["1:m1"]);
    let said = File::create(home.path("said")).unwrap();
    let mut tail = home.command("tail").stderr(said).spawn().unwrap();
    let greeting = eventually(async || {
        Some(home.read("said")).filter(|text| text.ends_with('\n')).ok_or(String::new())
    })
    .await;
    tail.kill().unwrap();
    tail.wait().unwrap();
    assert_has(greeting, &["Following chain eth"]);
}

#[tokio::test]
async fn a_removed_chain_is_gone_and_leaves_nothing_to_the_next() {
    let home = home_with(&["eth"]);
    home.write("demo", home.run("simulate --blocks 300"));
    home.run("backfill --chain old --segment-size 50 demo");
    home.serve("").wait_for_chain(1, "/views/lag_blocks", 0).await;

    assert_has(home.fail("chain remove odl"), &["there is no chain odl", "[eth, old]"]);
    let plan = ["chain old", "simulated blocks 0..299", "Nothing was changed"];
    assert_has(home.run("chain remove old --dry-run"), &plan);
    assert_eq!(chains(&home), ["eth 1..100", "old 0..299"]);
    assert_has(home.run("chain remove old"), &["Removed chain old", "chains/old/finalized/*"]);
    assert_eq!(chains(&home), ["eth 1..100"]);

    home.run("backfill --chain old --range 5..7 in");
    assert_has(home.run("verify"), &["eth: 100 blocks", "old: 3 blocks", "sound"]);
    let node = home.serve("");
    let mut events = node.get("/chain/v1/stream/sse?topics=chain.old.blocks&from_sequence=0").await;
    let mut text = String::new();
    while !text.contains("data: ") || !text.ends_with("\n\n") {
        text += str::from_utf8(&events.chunk().await.unwrap().unwrap()).unwrap();
    }
    assert_has(text.lines().find(|line| line.starts_with("data: ")).unwrap(), &["m5"]);
}

#[test]
fn a_dry_run_of_a_rewind_names_the_chain_and_the_range() {
    let home = home_with(&["eth"]);
    let plan = ["chain eth", "41..100", "final", "Nothing was changed"];
    assert_has(home.run("rewind --to 40 --dry-run"), &plan);
    assert_has(home.fail("rewind --to 101 --dry-run"), &["within 1..100"]);
    assert_eq!(chains(&home), ["eth 1..100"]);
}

#[test]
fn on_a_terminal_nothing_is_destroyed_without_a_yes() {
    let home = home_with(&["eth"]);
    let on_terminal = |args: &str, answer: &str| {
        home.write("answer", answer);
        let mut shell =
            home.command_after("", r#"exec script -qec "'$1' $ARGS" /dev/null <answer"#, "");
        let output = shell.env("ARGS", args).output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };
    for (args, range) in [("rewind --to 40", "41..100"), ("chain remove eth", "1..100")] {
        for answer in ["\n", "no\n"] {
            let (has_succeeded, said) = on_terminal(args, answer);
            assert_has(said, &["chain eth", range, "[y/N]", "nothing was changed"]);
            assert!(!has_succeeded);
        }
    }
    assert_eq!(chains(&home), ["eth 1..100"]);
    assert!(on_terminal("rewind --to 40", "y\n").0);
    assert_eq!(chains(&home), ["eth 1..40"]);
    assert!(on_terminal("chain remove eth --yes", "").0);
    assert!(chains(&home).is_empty());
}
