use std::path::Path;

use crate::harness::{Home, Node, assert_has, eventually, fire};

/// Serves with a shell script as the node.
fn serve(home: &Home, flags: &str, script: &str) -> Node {
    home.write("first", fire::INIT.to_owned() + &fire::main(1..=2, 0));
    home.write("node.sh", format!("echo $$ > pid\n{script}"));
    home.serve(&format!("{flags} -- sh node.sh"))
}

async fn wait_for_exit(home: &Home, pid_file: &str) {
    let stat = Path::new("/proc").join(home.read(pid_file).trim()).join("stat");
    eventually(async || match std::fs::read_to_string(&stat) {
        Ok(stat) if !stat.contains(") Z ") => Err(format!("still running: {stat}")),
        _ => Ok(()),
    })
    .await;
}

#[tokio::test]
async fn a_node_that_dies_in_mid_line_is_restarted_and_its_logs_are_passed_on() {
    let home = Home::new();
    home.write("cut", fire::line(3, "m3", "m2", 0, "cut").trim_end());
    home.write("second", fire::INIT.to_owned() + &fire::main(2..=4, 0));
    let script = r#"
        if [ -e ran ]; then until [ -e go ]; do sleep 0.05; done; cat second; exec sleep 600; fi
        touch ran; echo "to stdout"; printf 'to stderr \033[2J\n' >&2; cat first cut; exit 3"#;
    let node = serve(&home, "", script);

    let chain = node.wait_for("/source/state", "restarting").await;
    assert_has(
        chain["source"]["error"].as_str().unwrap(),
        &["exit status: 3", "line 5: ", "cut off"],
    );
    assert_eq!(node.get("/readyz").await.status(), 503);
    home.write("go", "");

    let chain = node.wait_for("/head/number", 4).await;
    assert_eq!(chain["source"]["state"], "running");
    assert_eq!(chain["source"]["restarts"], 1);
    assert_eq!(
        crate::dna::Client::follow(&node).await.take(3).await[2],
        "accepted 2:m2..3:m3 [m3]"
    );
    assert_has(node.log(), &["node: to stdout", "node: to stderr \\u{1b}[2J"]);
}

#[tokio::test]
async fn restarts_back_off() {
    let home = Home::new();
    let node = serve(&home, "", "exit 0");
    let pauses = ["restarting it in 250ms", "restarting it in 500ms", "restarting it in 1s"];
    eventually(async || Some(()).filter(|()| node.log().contains(pauses[2])).ok_or(node.log()))
        .await;
    assert_has(node.log(), &pauses);
}

#[tokio::test]
async fn on_sigterm_the_blocks_that_a_node_prints_while_stopping_are_stored() {
    let home = Home::new();
    home.write("last", fire::main(3..=3, 0));
    // The node runs behind a wrapper, which dies at once.
    home.write(
        "inner.sh",
        "trap 'sleep 0.3; cat last; exit' TERM; cat first; while :; do sleep 0.05; done",
    );
    let mut node = serve(&home, "", "sh inner.sh; true");
    node.wait_for("/head/number", 2).await;
    assert!(node.terminate().await.success());
    assert_eq!(home.status()["head"]["number"], 3);
}

#[tokio::test]
async fn a_node_that_ignores_sigterm_is_killed_at_the_deadline() {
    let home = Home::new();
    let mut node = serve(&home, "--shutdown-timeout 1s", "trap '' TERM; cat first; exec sleep 600");
    node.wait_for("/head/number", 2).await;
    assert!(node.terminate().await.success());
    wait_for_exit(&home, "pid").await;
}

#[tokio::test]
async fn a_malformed_line_stops_the_node_for_good() {
    let home = Home::new();
    let node = serve(&home, "", "cat first; echo FIRE BLOCK nonsense; exec sleep 600");
    assert_has(node.failure().await, &["line 4: ", "has 1 fields"]);
    wait_for_exit(&home, "pid").await;
    assert_eq!(node.wait_for("/head/number", 2).await["source"]["restarts"], 0);
}

#[tokio::test]
async fn a_refused_reorg_stops_even_a_silent_node() {
    let home = Home::new();
    home.write("fork", fire::fork('x', 2..=3, 'm', 0));
    let node = serve(&home, "--finality-depth 0", "cat first fork; exec sleep 600");
    assert_has(node.failure().await, &["below finality"]);
    wait_for_exit(&home, "pid").await;
}

#[tokio::test]
async fn the_node_does_not_outlive_a_killed_blocklog() {
    let home = Home::new();
    let node = serve(&home, "", "cat first; exec sleep 600");
    node.wait_for("/head/number", 2).await;
    node.kill();
    wait_for_exit(&home, "pid").await;
}

#[tokio::test]
async fn a_command_that_cannot_run_is_a_failed_source() {
    let home = Home::new();
    assert_has(home.serve("-- ./absent").failure().await, &["cannot run \"./absent\""]);
}

#[tokio::test]
async fn a_detached_process_that_holds_the_pipes_does_not_prevent_a_restart() {
    let home = Home::new();
    let script = r#"
        if [ -e ran ]; then exec sleep 600; fi
        setsid sh -c 'touch ran; while [ -e first ]; do sleep 0.1; done' &
        until [ -e ran ]; do sleep 0.01; done; exit 1"#;
    serve(&home, "--shutdown-timeout 10m", script).wait_for("/source/restarts", 1).await;
}
