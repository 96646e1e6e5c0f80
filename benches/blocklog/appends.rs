//! Durable 256-byte appends from 256 connections, against Electric's server.
//!
//! wrk makes the load on the same machine. Afterwards every stream is read back, to check that it
//! holds what was acknowledged.

use std::process::Command;

use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    measure::{self, Rounds, verdict},
    server::{Kind, Server},
};

const CONNECTIONS: u64 = 256;
const BODY_BYTES: u64 = 256;
const ROUNDS: usize = 5;
const SECONDS: &str = "8s";
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/blocklog/appends.lua");

struct Load {
    per_second: f64,
    p99_ms: f64,
}

pub fn run() -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    for streams in [1, 1000] {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let [peer, ours] =
                [Kind::Peer, Kind::Blocklog].map(|kind| runtime.block_on(round(kind, streams)));
            rounds.push([peer?, ours?]);
        }
        println!("{streams} streams");
        for (index, name) in ["peer", "blocklog"].into_iter().enumerate() {
            let rate: Rounds = rounds.iter().map(|round| round[index].per_second).collect();
            let p99: Rounds = rounds.iter().map(|round| round[index].p99_ms).collect();
            println!("  {name}: {rate:.0} appends a second, p99 {p99:.1} ms");
        }
        let ratio: Rounds =
            rounds.iter().map(|[peer, ours]| ours.per_second / peer.per_second).collect();
        println!("  ratio {ratio}");
        verdict(
            "rate as a share of the peer's",
            ratio.median(),
            "1 or more",
            ratio.median() >= 1.0,
        );
    }
    Ok(())
}

async fn round(kind: Kind, streams: u64) -> anyhow::Result<Load> {
    let server = Server::start(kind)?;
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    let urls =
        || stream::iter(1..=streams).map(|index| format!("{}/v1/stream/bench/{index}", server.url));
    let create = async |url| {
        http.put(url)
            .header("content-type", "application/octet-stream")
            .send()
            .await?
            .error_for_status()
    };
    urls().map(create).buffer_unordered(16).try_for_each(async |_| Ok(())).await?;

    measure::settle_disk()?;
    let mut wrk = Command::new("wrk");
    wrk.args([
        "-t1",
        &format!("-c{CONNECTIONS}"),
        "-d",
        SECONDS,
        "--timeout",
        SECONDS,
        "-s",
        SCRIPT,
    ]);
    let output =
        wrk.args([&server.url, "--", &streams.to_string()]).output().context("wrk is needed")?;
    let report = String::from_utf8(output.stdout)?;
    let figures = report.lines().last().unwrap_or_default().split('\t').map(str::parse);
    let [acked, micros, p99, failed] = figures.collect::<Result<Vec<u64>, _>>()?[..] else {
        anyhow::bail!("wrk printed: {report}");
    };
    ensure!(failed == 0, "{failed} requests to {kind:?} failed");

    let lengths = urls().map(|url| length(&http, url)).buffer_unordered(16).try_collect::<Vec<_>>();
    let stored = lengths.await?.iter().sum::<u64>() / BODY_BYTES;
    // Requests that were in flight when wrk stopped may have been stored too.
    ensure!(
        (acked..=acked + CONNECTIONS).contains(&stored),
        "{kind:?} acknowledged {acked} and stored {stored}"
    );
    Ok(Load { per_second: acked as f64 * 1e6 / micros as f64, p99_ms: p99 as f64 / 1e3 })
}

async fn length(http: &reqwest::Client, url: String) -> anyhow::Result<u64> {
    let (mut offset, mut length) = ("-1".to_owned(), 0);
    loop {
        let response =
            http.get(format!("{url}?offset={offset}")).send().await?.error_for_status()?;
        offset =
            response.headers().get("stream-next-offset").context("no offset")?.to_str()?.to_owned();
        let is_last = response.headers().contains_key("stream-up-to-date");
        length += response.bytes().await?.len() as u64;
        if is_last {
            return Ok(length);
        }
    }
}
