use serde_json::json;

use crate::harness::{Home, Node, assert_has, fire, succeed};

fn home() -> Home {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=9, 0));
    home
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let finalized = |variable: Option<&str>, flag: &str| {
        let home = home();
        home.write("c.toml", "\u{feff}finality_depth = 1\r\nshutdown-timeout = \"1s\"\r\n");
        let mut command = home.command(&format!("backfill {flag} in"));
        command.env("BLOCKLOG_CONFIG", "c.toml");
        succeed(command.envs(variable.map(|value| ("BLOCKLOG_FINALITY_DEPTH", value))));
        home.status()["finalized"]["number"].take()
    };
    assert_eq!(finalized(None, ""), 8);
    assert_eq!(finalized(Some("2"), ""), 7);
    assert_eq!(finalized(Some("2"), "--finality-depth 3"), 6);
}

#[test]
fn a_switch_can_be_set_by_variable_or_key() {
    let home = home();
    home.write("c.toml", "final = true");
    succeed(home.command("backfill --range 1..4 in").env("BLOCKLOG_FINAL", "1"));
    assert_eq!(home.status()["finalized"]["number"], 4);
    succeed(home.command("backfill --config c.toml in").env("BLOCKLOG_FINAL", "false"));
    assert_eq!(home.status()["finalized"]["number"], 4);
    home.run("backfill --config c.toml in");
    assert_eq!(home.status()["finalized"]["number"], 9);
}

#[tokio::test]
async fn a_chains_table_also_serves_commands_that_name_that_chain() {
    let home = home();
    home.write("c.toml", "[[chains]]\nname = \"eth\"\nchain-id = 1\ncommand = [\"./absent\"]");
    home.run("backfill --config c.toml --chain eth in");
    assert_eq!(home.status()["chain_id"], 1);

    let mut node = home.serve("--config c.toml --chain eth --stdin");
    node.feed(fire::INIT.to_owned() + &fire::main(10..=10, 0));
    assert_eq!(node.wait_for("/head/number", 10).await["source"]["error"], json!(null));
}

#[test]
fn a_mistake_in_the_file_is_named() {
    let utf16: Vec<u8> = "\u{feff}demo = true".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (content, cause) in [
        (&b"data-dri = \"x\""[..], "unknown key \"data-dri\". Did you mean data-dir?"),
        (b"[[chains]]\nname = \"a\"\nchainid = 1", "Did you mean chain-id?"),
        (b"[[chain]]\nname = \"a\"", "chain takes text"),
        (b"[[chains]]\ndemo = true", "needs a name"),
        (b"[[chains]]\nname = \"a\"\npartials = \"both\"", "chain \"a\": invalid value 'both'"),
        (b"chain-id = 1\nchain_id = 2", "set twice"),
        (b"chain-id = \"one\"", "invalid value 'one'"),
        (b"demo = \"yes\"", "demo must be true or false"),
        (b"command = \"geth --flag\"", "command must be a list"),
        (b"demo = ", "line 1"),
        (&utf16, "UTF-16"),
    ] {
        let home = Home::new();
        home.write("c.toml", content);
        assert_has(home.fail("serve --config c.toml"), &["c.toml", cause]);
        assert!(!home.path("blocklog-data").exists());
    }
}

#[tokio::test]
async fn a_source_flag_replaces_a_source_variable() {
    let home = Home::new();
    let node = Node::start(home.command("serve --demo").env("BLOCKLOG_STDIN", "1"));
    node.wait_for("/simulated", true).await;
}
