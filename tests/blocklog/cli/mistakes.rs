//! What people type by mistake, and what they are told.

use rustix::process::Signal;

use crate::harness::{Home, assert_has, eventually, fire, rpc::MockNode};

const SECRET: &str = "hunter2hunter2";

#[test]
fn numbers_are_taken_as_people_type_them() {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(995..=1010, 0));
    home.write("c.toml", "chain-id = \"18M\"");
    home.run("backfill --config c.toml --range 1_000..1,009 --finality-depth 0x2 in");
    let chain = home.status();
    let numbers = ["first", "finalized", "head"].map(|end| chain[end]["number"].clone());
    assert_eq!(numbers, [1000, 1007, 1009]);
    assert_eq!(chain["chain_id"], 18_000_000);
}

#[test]
fn every_flag_that_takes_a_number_explains_a_bad_one() {
    let home = Home::new();
    let mut tried = 0;
    for command in ["serve", "backfill", "compact", "rewind", "tail", "simulate"] {
        let help = home.run(&format!("{command} --help"));
        let words: Vec<_> = help.split_whitespace().collect();
        for flag in words.windows(2).filter(|pair| pair[1] == "<N>").map(|pair| pair[0]) {
            let error = home.fail(&format!("{command} {flag} 1,5"));
            assert_has(error, &[flag, "expected a whole number"]);
            tried += 1;
        }
    }
    assert!(tried > 25, "only {tried} flags were found");
    assert_has(home.fail("serve --keep-blocks -5"), &["cannot be negative"]);
    assert_has(home.fail("compact --level 23"), &["from 1 to 22"]);
    assert_has(home.fail("serve --log-level loud"), &["expected off, error"]);
}

#[test]
fn no_error_shows_a_secret() {
    let home = Home::new();
    home.write("c.toml", format!("demo = false\nrpc = \"https://node.example/{SECRET}\n"));
    home.write("d.toml", format!("chain-id = \"https://node.example/{SECRET}\""));
    home.write("e.toml", format!("\"https://node.example/{SECRET}\" = 1"));
    let closed = crate::harness::free_address();
    for (command, said) in [
        ("serve --config c.toml".to_owned(), "line 2"),
        ("serve --config d.toml".to_owned(), "expected a whole number"),
        (format!("serve user:{SECRET}@node.example:1/{SECRET}"), "unexpected argument"),
        (format!("serve https://user:a'{SECRET}@node.example"), "unexpected argument"),
        ("serve --config e.toml".to_owned(), "unknown key"),
        (format!("serve https://node.example/{SECRET}"), "unexpected argument"),
        (format!("status --url http://user:{SECRET}@{closed}/{SECRET}?token={SECRET}"), &closed),
        (format!("tail --url http://{closed}/{SECRET}"), &closed),
        (format!("status --url http://[/{SECRET}"), "not valid"),
    ] {
        let error = home.fail(&command);
        assert!(error.contains(said) && !error.contains(SECRET), "{command}: {error}");
    }
}

#[test]
fn a_file_path_is_never_taken_for_a_host() {
    let home = Home::new();
    // Every host name here is an address on loopback, in case one is looked up after all.
    for flag in ["serve --rpc", "serve --firehose", "status --url", "tail --url"] {
        for path in ["/127.0.0.1/geth", "127.0.0.1/blocks.fire"] {
            let mut command = home.command_after("timeout 30", "true", &format!("{flag} {path}"));
            let error = String::from_utf8(command.output().unwrap().stderr).unwrap();
            assert_has(error, &["looks like a file path"]);
        }
    }
    assert_has(home.fail("backfill T10:00.fire"), &["cannot read T10:00.fire"]);
    assert!(!home.path("blocklog-data").exists());
}

#[tokio::test]
async fn a_port_that_speaks_another_protocol_is_named_as_such() {
    let far = Home::new();
    let far = far.serve("");
    let grpc = &far.grpc[0];
    assert_has(Home::new().fail(&format!("status --url {grpc}")), &["a gRPC port"]);
    let home = Home::new();
    let node = home.serve(&format!("--rpc {grpc}"));
    let chain = node.wait_for("/source/state", "restarting").await;
    assert_has(chain["source"]["error"].as_str().unwrap(), &["a gRPC port", "--firehose"]);
}

#[tokio::test]
async fn a_start_above_the_nodes_head_is_reported_until_it_is_reached() {
    let home = Home::new();
    let mock = MockNode::start(10, None).await;
    let node = home.serve(&format!("--rpc {} --from-block 20 --poll-interval 10ms", mock.url));
    let said = "--from-block 20 is above the node's head, 10";
    eventually(async || {
        let error = node.json("/status").await["chains"][0]["source"]["error"].to_string();
        if error.contains(said) { Ok(()) } else { Err(error) }
    })
    .await;
    assert_eq!(node.log().matches(said).count(), 1);
    mock.script().grow(0, 11, 21);
    node.wait_for("/head/number", 21).await;
    node.wait_for("/source/error", ()).await;
}

#[tokio::test]
async fn a_setting_that_has_no_effect_is_pointed_out() {
    let home = Home::new();
    let node = home.serve("--stdin --from-block 5 --pending --backfill-final");
    let said = ["--from-block has no effect", "--pending has no effect", "--backfill-final has no"];
    assert_has(node.log(), &said);
}

#[tokio::test]
async fn the_signals_that_daemons_are_sent_do_not_stop_the_node() {
    let home = Home::new();
    let mut node = home.serve("");
    for (signal, name) in
        [(Signal::HUP, "SIGHUP"), (Signal::USR1, "SIGUSR1"), (Signal::USR2, "SIGUSR2")]
    {
        node.signal(signal);
        eventually(async || node.log().contains(name).then_some(()).ok_or(node.log())).await;
    }
    assert_eq!(node.get("/readyz").await.status(), 200);
    assert!(node.terminate().await.success());
}

#[test]
fn a_key_is_not_made_in_a_mistyped_folder() {
    let home = Home::new();
    assert_has(home.fail("key create --data-dir typo"), &["no blocklog store", "--new-store"]);
    assert!(!home.path("typo").exists());

    std::fs::create_dir(home.path("volume")).unwrap();
    for flags in ["", "--data-dir volume", "--data-dir new --new-store"] {
        let create = || {
            let output = home.command(&format!("key create {flags}")).output().unwrap();
            assert!(output.status.success());
            String::from_utf8(output.stderr).unwrap().contains("Made a new store in /")
        };
        assert_eq!([create(), create()], [true, false], "{flags}");
    }
}

#[test]
fn a_backfill_of_blocks_that_do_not_link_fails() {
    let line = |n: u64| fire::line(n, &format!("m{n}"), &format!("x{}", n - 1), 0, "payload");
    for flags in ["", "--final"] {
        let home = Home::new();
        home.write("in", fire::INIT.to_owned() + &(1..=9).map(line).collect::<String>());
        let error = home.fail(&format!("backfill {flags} in"));
        assert_has(error, &["do not link", "block 9 (m9)", "x8", "m8"]);
        assert!(home.status()["finalized"].is_null());
    }
}

#[test]
fn a_backfill_whose_blocks_cannot_be_made_final_fails_and_keeps_them() {
    let home = Home::new();
    for (name, numbers) in [("low", 1..=5), ("middle", 6..=9), ("high", 10..=15)] {
        home.write(name, fire::INIT.to_owned() + &fire::main(numbers, 0));
    }
    home.run("backfill low");
    assert_has(home.fail("backfill --final high"), &["--final was not applied", "--range 6..9"]);
    home.run("backfill middle");
    home.run("backfill --final high");
    assert_eq!(home.status()["finalized"]["number"], 15);
}
