//! Retention and quotas by prefix.

use futures_util::future::join_all;
use reqwest::Method;

use super::Stream;
use crate::{
    harness::{Home, assert_has, eventually},
    http::error,
};

#[tokio::test]
async fn the_longest_prefix_decides_what_is_kept_online_and_offline() {
    const PATHS: [&str; 4] = ["other", "logs/a", "logs/audit/a", "logsx"];
    for is_online in [true, false] {
        let home = Home::new();
        home.write(
            "c.toml",
            "stream-keep-bytes = 8\nprefix-keep-bytes = ['logs/=4', 'logs/audit=all']",
        );
        let mut node = home.serve(if is_online { "--config c.toml" } else { "" });
        for path in PATHS {
            let stream = Stream::create(&node, path, Stream::TEXT).await;
            for text in ["one,", "two,", "six,"] {
                stream.append(text).await;
            }
        }
        if !is_online {
            node.kill();
            home.run("compact --config c.toml");
            node = home.serve("");
        }
        eventually(async || {
            let read = async |path| {
                Stream::at(&node, path, Stream::TEXT).get("").await.text().await.unwrap()
            };
            let kept = join_all(PATHS.map(read)).await;
            (kept == ["two,six,", "six,", "one,two,six,", "two,six,"])
                .then_some(())
                .ok_or(kept.join(" "))
        })
        .await;
    }
}

#[tokio::test]
async fn a_quota_is_exact_outlives_a_restart_and_frees_up_with_deletes_and_retention() {
    const FLAGS: &str = "--prefix-quota t/=100,t/small/=10";
    let home = Home::new();
    let node = home.serve(FLAGS);
    let small = Stream::create(&node, "t/small/s", Stream::TEXT).await;
    assert_has(error(small.post("x".repeat(11)).await, 413).await, &["t/small/", "10 B"]);
    let produce = async || small.produce("p", 0, 0, "x".repeat(10)).send().await.unwrap().status();
    assert_eq!([produce().await, produce().await], [200, 204]);

    let create = async |path: String| {
        let request = Stream::at(&node, &path, Stream::TEXT).request(Method::PUT);
        request.body("x".repeat(30)).send().await.unwrap().status().as_u16()
    };
    let mut statuses = join_all((0..8).map(|index| create(format!("t/{index}")))).await;
    let stored = format!("t/{}", statuses.iter().position(|status| *status == 201).unwrap());
    statuses.sort_unstable();
    assert_eq!(statuses, [201, 201, 201, 413, 413, 413, 413, 413]);
    assert_eq!(create("tx".into()).await, 201);
    node.kill();

    let node = home.serve(FLAGS);
    let fork = || {
        let request = Stream::at(&node, "t/fork", Stream::TEXT).request(Method::PUT);
        request.header("stream-forked-from", "/v1/stream/tx").send()
    };
    assert_has(error(fork().await.unwrap(), 413).await, &["quota of 100 B"]);
    Stream::at(&node, &stored, Stream::TEXT).delete().await;
    assert_eq!(fork().await.unwrap().status(), 201);
    node.kill();

    let node = home.serve(&format!("{FLAGS} --prefix-keep-for t/=1s"));
    let stream = Stream::at(&node, "t/fork", Stream::TEXT);
    let fill = async || stream.post("x".repeat(100)).await.error_for_status();
    eventually(async || fill().await.map_err(|error| error.to_string())).await;
    assert_has(home.fail("serve --prefix-quota t/*=1GiB"), &["no wildcards"]);
}

#[tokio::test]
async fn a_deleted_stream_counts_for_as_long_as_a_fork_keeps_its_data() {
    let home = Home::new();
    let mut node = home.serve("--prefix-quota t/=100");
    let source = Stream::create(&node, "t/source", Stream::TEXT).await;
    source.append("x".repeat(50)).await;
    let fork = |path| {
        Stream::at(&node, path, Stream::TEXT)
            .request(Method::PUT)
            .header("stream-forked-from", "/v1/stream/t/source")
    };
    fork("t/whole").send().await.unwrap();
    fork("t/empty")
        .header("stream-fork-offset", format!("{:016}_{:016}", 0, 0))
        .send()
        .await
        .unwrap();
    Stream::at(&node, "t/whole", Stream::TEXT).delete().await;
    source.delete().await;
    for _ in 0..2 {
        error(Stream::at(&node, "t/empty", Stream::TEXT).post("x".repeat(51)).await, 413).await;
        node.kill();
        node = home.serve("--prefix-quota t/=100");
    }
    Stream::at(&node, "t/empty", Stream::TEXT).delete().await;
    Stream::create(&node, "t/new", Stream::TEXT).await.append("x".repeat(100)).await;
}
