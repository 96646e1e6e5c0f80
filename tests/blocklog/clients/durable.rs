use std::process::Command;

use serde_json::{Value, json};

use super::{Driver, javascript, python, source};
use crate::harness::{Home, data};

#[test]
fn the_official_conformance_suite_passes() {
    let Some(_) = data::client("") else { return };
    let home = Home::new();
    let node = home.serve("--long-poll-timeout 500ms");
    let mut vitest = Command::new(source("node/node_modules/.bin/vitest"));
    vitest.args(["run", "--reporter=json", "--outputFile"]).arg(home.path("report.json"));
    let output = vitest.current_dir(source("node")).env("NODE_URL", &node.url).output().unwrap();

    let report: Value =
        serde_json::from_str(&home.read("report.json")).unwrap_or_else(|_| panic!("{output:?}"));
    let tests = report["testResults"][0]["assertionResults"].as_array().unwrap();
    let with = |status| tests.iter().filter(move |test| test["status"] == status);
    let failures: Vec<_> = with("failed")
        .map(|test| format!("{}: {}", test["fullName"], test["failureMessages"][0]))
        .collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert_eq!((with("passed").count(), tests.len()), (337, 338));
}

#[test]
fn the_official_clients_write_and_follow_a_stream() {
    let home = Home::new();
    let node = home.serve("");
    let expected: Value = (0..200).map(|n| json!({"n": n, "text": " é\n"})).collect();
    for live in ["long-poll", "sse"] {
        for (name, client) in
            [("js", javascript("node/streams.mjs")), ("python", python("streams.py"))]
        {
            let Some(mut client) = client else { return };
            let driver = Driver::start(
                client.args([&format!("{}/v1/stream/{name}/{live}", node.url), live]),
            );
            assert_eq!(driver.next(), expected, "{name} over {live}");
        }
    }
}
