use std::process::Command;

use serde_json::Value;

use crate::harness::{Home, data, fire, succeed};

#[tokio::test]
async fn firehose_rs_streams_resumes_from_an_orphan_and_fetches() {
    let Some(program) = data::client("rust/debug/examples/firehose") else { return };
    let home = Home::new();
    let mut node = home.serve("--stdin");
    let url = format!("http://{}", node.grpc[0]);
    let run = |args: &[&str]| -> Vec<Value> {
        let output = succeed(Command::new(&program).arg(&url).args(args));
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    let steps = |lines: &[Value]| -> Vec<_> {
        lines.iter().map(|line| format!("{} {}", line[0], line[1]).replace('"', "")).collect()
    };

    node.feed(fire::INIT.to_owned() + &fire::main(1..=3, 1));
    let first = run(&["stream", "3"]);
    assert_eq!(steps(&first), ["STEP_NEW m1", "STEP_NEW m2", "STEP_NEW m3"]);

    node.feed(fire::fork('x', 3..=4, 'm', 1));
    node.wait_for("/head/number", 4).await;
    let resumed = run(&["stream", "4", first[2][2].as_str().unwrap()]);
    assert_eq!(steps(&resumed), ["STEP_UNDO m3", "STEP_NEW x3", "STEP_NEW x4"]);
    assert_eq!([run(&["fetch", "3"]), run(&["fetch", "3", "m3"])], [["x3"], ["m3"]]);
}
