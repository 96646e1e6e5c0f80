//! `blocklog stream`

use std::{
    fs::File,
    io::{BufRead, BufReader},
    process::Stdio,
};

use futures_util::future::join_all;

use super::Stream;
use crate::harness::{Home, assert_has, free_address, succeed};

#[test]
fn a_stream_is_created_appended_to_read_listed_and_deleted() {
    let home = Home::new();
    assert_has(home.fail("stream list"), &["no node is running"]);
    let _node = home.serve("--auth");
    home.run("stream create orders/é?#1 [1,2]");
    let offset = home.run("stream append /v1/stream/orders/é?#1 -3");
    succeed(home.command("stream append orders/é?#1").arg("{\n\"a\": 4}"));
    assert_eq!(home.run("stream read orders/é?#1"), "1\n2\n-3\n{ \"a\": 4}\n");
    assert_eq!(home.run(&format!("stream read orders/é?#1 --offset {offset}")), "{ \"a\": 4}\n");

    let text = "line\n".repeat(500_000);
    home.write("in", &text);
    home.run("stream create log --content-type text/plain --ttl 1h");
    succeed(home.command("stream append log").stdin(File::open(home.path("in")).unwrap()));
    home.run("stream append log --close");
    assert!(
        home.run("stream read log --offset -1") == text && home.run("stream follow log") == text
    );
    assert_eq!(
        home.run("stream list"),
        "log\ttext/plain\tclosed\norders/é?#1\tapplication/json\topen\n"
    );

    for (args, cause) in [
        ("append log more", "closed"),
        ("append none 1", "no stream"),
        ("append orders/é?#1 {", "JSON"),
        ("create orders/é?#1 5", "not stored"),
        ("delete orders/../log", "segment"),
        ("delete log more", "take data"),
        ("read", "name the stream"),
        ("read log --offset 7", "offset must be"),
    ] {
        assert_has(home.fail(&format!("stream {args}")), &[cause]);
    }
    home.run("stream delete log");
    assert_eq!(home.run("stream list l"), "");
}

#[tokio::test]
async fn a_list_goes_through_every_page_and_a_remote_node_takes_a_key() {
    let home = Home::new();
    let mut node = home.serve("");
    let paths = Vec::from_iter((0..1100).map(|index| format!("a/{index:04}")));
    for paths in paths.chunks(100) {
        join_all(paths.iter().map(|path| Stream::create(&node, path, Stream::TEXT))).await;
    }
    node.terminate().await;
    let key = home.run("key create --allow-prefix a/");
    let remote = format!("stream list --url {}", {
        node = home.serve("--auth");
        &node.url
    });
    assert_has(home.fail(&remote), &["API key"]);
    let listed = home.run(&format!("{remote} --token {key}"));
    assert!(listed.lines().map(|line| line.split('\t').next().unwrap()).eq(&paths));
}

#[test]
fn following_goes_on_across_a_restart_and_ends_when_the_stream_is_closed() {
    let home = Home::new();
    let flags = format!("--http {}", free_address());
    let node = home.serve(&flags);
    home.run("stream create s 1");
    let mut command = home.command(&format!("stream follow s --url {}", node.url));
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "1");
    node.kill();
    let _node = home.serve(&flags);
    home.run("stream append s [2,3] --close");
    assert_eq!(Vec::from_iter(lines), ["2", "3"]);
    assert!(child.wait().unwrap().success());
}
