//! Files, settings and endpoints.

use std::io::Write;

use axum::{Router, response::IntoResponse};

use super::{bomb, capped, refused};
use crate::harness::{Home, assert_has, eventually, fire};

#[test]
fn input_that_expands_hugely_is_refused() {
    let home = Home::new();
    let start = fire::INIT.to_owned() + "FIRE BLOCK 1 a 0 b 0 1 ";
    home.write("payload.zst", bomb(start.as_bytes(), b'A', 100_000));
    refused(&home, "backfill --max-line-bytes 200MiB payload.zst", &["limit of 209715200 bytes"]);
    home.write("log.zst", bomb(fire::INIT.as_bytes(), b'x', 100_000));
    refused(&home, "backfill log.zst", &["limit of 1073741824 bytes"]);

    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&vec![b'x'; 1 << 20]).unwrap();
    home.write("log.gz", gzip.finish().unwrap().repeat(300));
    refused(&home, "backfill --max-line-bytes 200MiB log.gz", &["limit of 209715200 bytes"]);

    let header = [&b"dbin\x01\x00\x03a.B"[..], &((1u32 << 30) + 1).to_be_bytes()].concat();
    home.write("block.dbin.zst", bomb(&header, 0, 2000));
    refused(&home, "backfill block.dbin.zst", &["1073741825 bytes is over"]);

    // A frame whose window is 2.25 GiB.
    home.write("window.zst", b"\x28\xb5\x2f\xfd\x00\xa9\x09\x00\x00x");
    refused(&home, "backfill window.zst", &["too much memory"]);
}

#[test]
fn input_and_settings_past_their_limits_are_refused() {
    let home = Home::new();
    for (content, cause) in [
        (format!("{:4097}\n", fire::INIT.trim_end()), "longer than 4096"),
        (format!("FIRE INIT 3.0 a.{}\n", "B".repeat(255)), "protobuf type"),
        (fire::INIT.to_owned() + "FIRE BLOCK 9007199254740992 a 1 b 0 1 \n", "9007199254740991"),
        (fire::INIT.to_owned() + &fire::line(1, &"x".repeat(257), "b", 0, ""), "256"),
    ] {
        home.write("in", content);
        refused(&home, "backfill in", &[cause]);
    }

    for island in 1..=258 {
        home.write("in", fire::INIT.to_owned() + &fire::main(3 * island..=3 * island, 0));
        match island {
            ..=257 => drop(home.run("backfill --final --data-dir holes in")),
            _ => refused(&home, "backfill --final --data-dir holes in", &["256"]),
        }
    }

    home.write("large.toml", "#".repeat((1 << 20) + 1));
    home.write(
        "many.toml",
        (0..1025).map(|n| format!("[[chains]]\nname = \"c{n}\"\n")).collect::<String>(),
    );
    for (flags, cause) in [
        ("--config large.toml", "1048576"),
        ("--config many.toml --data-dir many", "1024"),
        (&format!("--chain {}", "c".repeat(65)), "64"),
        ("--segment-size 10001", "10000"),
        ("--max-line-bytes 2147483649", "2GiB"),
        ("--memory-budget 268435455", "256MiB"),
        ("--long-poll-timeout 86401s", "24h"),
        ("--keep-for 101y", "100y"),
        ("--keep-events 9999", "10000"),
        ("--scope-capacity 100001", "100000"),
        ("--rpc-concurrency 1025", "1024"),
    ] {
        refused(&home, &format!("serve {flags}"), &[cause]);
    }
    refused(&home, &format!("key create {}", "n".repeat(129)), &["128"]);
}

#[tokio::test]
async fn an_endpoints_answer_past_its_limit_is_refused() {
    let answer = async |headers: axum::http::HeaderMap| {
        let more =
            futures_util::stream::repeat(Ok::<_, String>(bytes::Bytes::from(vec![b' '; 1 << 20])));
        let announced = [&[0][..], &((1u32 << 30) + 1).to_be_bytes()].concat();
        match headers["content-type"] == "application/grpc" {
            true => ([("content-type", "application/grpc")], announced).into_response(),
            false => axum::body::Body::from_stream(more).into_response(),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());

    for (flag, limit) in [("--rpc", "268435456"), ("--firehose", "1073741824")] {
        let home = Home::new();
        let node = capped(&home, &format!("{flag} {url}"));
        assert_has(
            node.wait_for("/source/state", "restarting").await["source"].to_string(),
            &[limit],
        );
    }
}

#[tokio::test]
async fn a_long_log_line_is_cut_or_split() {
    let home = Home::new();
    home.write(
        "node",
        format!(
            "echo {0}; echo {1} >&2; exec sleep 600",
            "a".repeat(4096) + "X",
            "b".repeat(4096) + "Y"
        ),
    );
    let node = capped(&home, "-- sh node");
    let lines = [
        format!("node: {} ", "a".repeat(4096)),
        format!("node: {} ", "b".repeat(4096)),
        "node: Y".to_owned(),
    ];
    eventually(async || {
        lines.iter().all(|line| node.log().contains(line)).then_some(()).ok_or(node.log())
    })
    .await;
}
