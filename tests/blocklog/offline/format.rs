//! Stores that earlier releases wrote, made by `tools/fixture`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    harness::{Home, Node, assert_has, succeed},
    streams::{Stream, header},
};

#[tokio::test]
async fn every_released_format_opens_whole_and_answers_as_it_did() {
    let fixtures = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    let is_store =
        |path: &PathBuf| path.file_name().unwrap().to_string_lossy().starts_with("format-");
    let stores: Vec<_> = fixtures.unwrap().map(|it| it.unwrap().path()).filter(is_store).collect();
    assert!(stores.len() >= 3);
    for fixture in stores {
        let home = Home::new();
        let is_doubled = ![1, 2].iter().any(|it| fixture.ends_with(format!("format-{it}.tar.zst")));
        succeed(Command::new("tar").arg("-xf").arg(fixture).current_dir(home.path("")));
        assert_eq!(home.status()["head"]["number"], 59);
        assert_has(home.run("verify"), &["2 streams checked", "sound"]);

        for step in ["verify --repair", "compact"] {
            home.run(step);
            check_answers(&home, &home.serve("")).await;
        }

        // An offset keeps its meaning when newer ones follow it.
        let node = home.serve("");
        let notes = Stream::at(&node, "notes", Stream::JSON);
        let tail = header(&notes.get("").await, "stream-next-offset").to_owned();
        // From format 3 on, an offset holds twice the position.
        let step = r#"{"n":1} "#.len() * if is_doubled { 2 } else { 1 };
        let [first, third] = [1, 3].map(|count| format!("{}{:016}", &tail[..17], count * step));
        assert!(tail == third && notes.append("4").await > tail);
        for (offset, rest) in [(first, r#"[{"n":2},{"n":3},4]"#), (tail, "[4]")] {
            assert_eq!(notes.get(&format!("offset={offset}")).await.text().await.unwrap(), rest);
        }
    }
}

/// Checks a node against the answers that are in the home's fixture.
pub async fn check_answers(home: &Home, node: &Node) {
    for (path, index) in home.read("answers/paths").lines().zip(1..) {
        let expected = fs::read(home.path(&format!("answers/{index}"))).unwrap();
        assert!(node.get(path).await.bytes().await.unwrap() == expected, "{path}");
    }
    let notes = Stream::at(node, "notes", Stream::JSON);
    assert_eq!(notes.produce("p", 0, 0, "{}").send().await.unwrap().status(), 204);
    assert_eq!(Stream::at(node, "copy", Stream::JSON).post("{}").await.status(), 409);
    let subscription = node.json("/v1/stream/__ds/subscriptions/worker").await;
    assert_eq!(subscription["pattern"], "quiet/*");
}
