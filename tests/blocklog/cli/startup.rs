use std::net::TcpListener;

use crate::harness::{Home, assert_has, fire};

#[tokio::test]
async fn the_command_suggested_at_start_up_names_this_node() {
    let home = Home::new();
    let node = home.serve("--stdin --chain eth");
    assert_has(&node.banner, &[&format!("blocklog tail --url {} --chain eth", node.url)]);
}

#[tokio::test]
async fn a_locked_folder_names_who_holds_it() {
    let home = Home::new();
    home.write("in", fire::INIT);
    let node = home.serve("");
    let holder = format!("node at {} (process {})", node.url, node.child.id());
    for command in ["serve", "backfill in"] {
        assert_has(home.fail(command), &["blocklog-data is in use", &holder, "--data-dir"]);
    }
}

#[test]
fn a_taken_port_names_its_flag() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    for flag in ["--http", "--grpc"] {
        let error = Home::new().fail(&format!("serve {flag} {address}"));
        assert_has(error, &[&format!("{address} is already in use"), flag]);
    }
}

#[test]
fn other_mistakes_get_plain_messages() {
    let home = Home::new();
    home.write("in", fire::INIT);
    assert_has(home.fail("status"), &["there is no blocklog store in ./blocklog-data"]);
    assert_has(home.fail("tail"), &["no node is running"]);
    assert!(!home.path("blocklog-data").exists());
    assert_has(home.fail("serve --data-dir in"), &["cannot use in as the data folder"]);
    assert_has(home.fail("serve --stdin --demo"), &["one source"]);
    assert_has(home.fail("serve --chain a/b"), &["a chain name is"]);
    home.run("backfill --chain-id 1 in");
    assert_has(home.fail("serve --chain-id 5"), &["stored with chain id 1, not 5"]);
}

#[tokio::test]
async fn sigterm_does_not_wait_for_an_idle_standard_input() {
    let home = Home::new();
    let mut node = home.serve("--stdin --shutdown-timeout 10m");
    node.feed(fire::INIT.to_owned() + &fire::main(1..=2, 0));
    node.wait_for("/head/number", 2).await;
    assert!(node.terminate().await.success());
    assert_eq!(home.status()["head"]["number"], 2);
}
