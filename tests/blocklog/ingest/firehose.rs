//! One blocklog as another's source.

use crate::harness::{Home, Nginx, Node, assert_has, fire, free_address};

fn upstream(home: &Home, address: &str, lines: &str) -> Node {
    let mut node = home.serve(&format!("--stdin --chain-id 9 --finality-depth 6 --grpc {address}"));
    node.feed(fire::INIT.to_owned() + lines);
    node
}

#[tokio::test]
async fn a_follower_has_the_same_chain_and_finality_through_reorgs_and_restarts_of_both() {
    let near = Home::new();
    let far = Home::new();
    let address = free_address();
    let mut primary = upstream(&far, &address, &fire::main(1..=20, 0));
    let follow = || near.serve(&format!("--firehose {address}"));
    let follower = follow();
    follower.wait_for("/finalized/hash", "m14").await;

    primary.feed(fire::fork('x', 18..=21, 'm', 0));
    let chain = follower.wait_for("/head/hash", "x21").await;
    assert_eq!([&chain["reorgs"], &chain["chain_id"], &chain["first"]["number"]], [1, 9, 1]);

    follower.kill();
    primary.feed(fire::fork('y', 16..=22, 'm', 0));
    primary.wait_for("/head/hash", "y22").await;
    let follower = follow();
    follower.wait_for("/head/hash", "y22").await;

    primary.kill();
    follower.wait_for("/source/state", "restarting").await;
    far.run("rewind --to 19");
    let mut primary = upstream(&far, &address, "");
    primary.feed(fire::fork('z', 20..=30, 'y', 0));
    follower.wait_for("/finalized/hash", "z24").await;
    follower.wait_for("/head/hash", "z30").await;
    drop((primary, follower));
    assert_eq!(near.blocks(""), far.blocks(""));
}

#[tokio::test]
async fn a_backfill_detects_the_endpoint_and_another_chain_is_refused() {
    let far = Home::new();
    let address = free_address();
    let primary = upstream(&far, &address, &fire::main(1..=40, 0));
    primary.wait_for("/head/number", 40).await;

    let near = Home::new();
    assert_has(near.run(&format!("backfill --range 20.. http://{address}")), &["holds 20..40."]);
    assert_has(
        near.run(&format!("backfill --range 1..9 http://{address}")),
        &["10..19 are missing"],
    );
    assert_has(
        near.run(&format!("backfill http://{address}")),
        &["Stored 10 blocks", "holds 1..40."],
    );
    assert_eq!(near.status()["finalized"]["number"], 34);

    let other = Home::new();
    other.write("in", fire::INIT.to_owned() + &fire::fork('x', 10..=20, 'x', 0));
    other.run("backfill in");
    assert_has(other.serve(&format!("--firehose {address}")).failure().await, &["another chain"]);
    assert_has(other.fail(&format!("backfill {}", primary.url)), &["neither as JSON-RPC"]);
    assert_eq!(other.status()["waiting_blocks"], 0);
}

#[tokio::test]
async fn an_endpoint_with_tls_and_a_token_is_followed() {
    let far = Home::new();
    let address = free_address();
    let front = Home::new();
    let _primary = upstream(&far, &address, &fire::main(1..=5, 0));
    front.certify();
    let config = format!(
        "server {{ listen 127.0.0.1:8080 ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem;
                  if ($http_authorization != 'Bearer SECRET') {{ return 401; }}
                  location / {{ grpc_pass grpc://{address}; }} }}"
    );
    let Some(nginx) = Nginx::start(front, &config).await else { return };
    let stranger = Home::new();
    stranger.certify();
    let follow = |home: &Home, trusted: &Home, token: &str| {
        let mut command =
            home.command(&format!("serve --firehose https://{} --from-block 3", nginx.address));
        command.env("SSL_CERT_FILE", trusted.path("cert.pem")).env_remove("SSL_CERT_DIR");
        Node::start(command.env("BLOCKLOG_FIREHOSE_TOKEN", token))
    };

    let home = Home::new();
    for (trusted, token, cause) in
        [(&stranger, "SECRET", "certificate"), (&nginx.home, "wrong", "401")]
    {
        let chain = follow(&home, trusted, token).wait_for("/source/state", "restarting").await;
        assert_has(chain["source"]["error"].as_str().unwrap(), &[cause]);
    }
    let chain = follow(&home, &nginx.home, "SECRET").wait_for("/head/number", 5).await;
    assert_eq!(chain["first"]["number"], 3);
}

#[tokio::test]
async fn a_rollback_while_the_follower_was_down_is_followed_and_a_lower_endpoint_is_reported() {
    let near = Home::new();
    let far = Home::new();
    let address = free_address();
    far.write("in", fire::INIT.to_owned() + &fire::main(1..=20, 0));
    far.run("backfill in");
    far.run("backup copy");
    far.run("rewind --to 12");
    let _primary = far.serve(&format!("--grpc {address}"));
    let follower = far.serve(&format!("--data-dir copy --firehose {address}"));
    follower.wait_for("/head/number", 12).await;

    near.write("in", fire::INIT.to_owned() + &fire::fork('x', 50..=60, 'x', 0));
    near.run("backfill in");
    let chain =
        near.serve(&format!("--firehose {address}")).wait_for("/source/state", "restarting").await;
    assert_has(chain["source"]["error"].as_str().unwrap(), &["below the stored chain"]);
    assert_eq!(chain["waiting_blocks"], 0);
}
