//! Durable 256-byte appends. Afterwards every stream is read back, to check that it holds what was
//! acknowledged.

use std::{io::Write, ops::Range, time::Instant};

use anyhow::ensure;

use crate::{
    http::{self, BINARY, Connection},
    measure::{self, Size, block_on, percentile},
    report::{Row, Target},
    server::{Kind, Server},
    wrk::{Load, Wrk},
};

pub const CONNECTIONS: u64 = 256;
pub const BODY_BYTES: u64 = 256;
const SECONDS: u64 = 3;
const SERIAL_APPENDS: u64 = 2000;

pub fn concurrent(size: Size) -> anyhow::Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (streams, name) in [(1, "1 stream"), (1000, "1,000 streams"), (10_000, "10,000 streams")] {
        let seconds = size.times(SECONDS);
        let rounds = size.rounds(
            || round(Kind::Peer, streams, seconds),
            || round(Kind::Blocklog, streams, seconds),
        )?;
        let peak = rounds.iter().map(|(_, (_, peak))| *peak).fold(0.0, f64::max);
        let of = |figure: fn(&Load) -> f64| {
            rounds
                .iter()
                .map(move |(peer, own)| (peer.as_ref().map(|it| figure(&it.0)), figure(&own.0)))
        };
        rows.push(Row::new(
            format!("Appends, {name}"),
            "/s",
            Target::AtLeast(1.25),
            of(|it| it.per_second),
            peak,
        ));
        rows.push(Row::new(
            format!("Appends, {name}, p99"),
            "ms",
            Target::AtMost(1.0),
            of(|it| it.p99_ms),
            peak,
        ));
    }
    Ok(rows)
}

/// Long runs over 1,000 streams, in which flushes and compactions have time to show. Each is one round.
pub fn sustained(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let both = |seconds| {
        anyhow::Ok((round(Kind::Peer, 1000, seconds)?.0, round(Kind::Blocklog, 1000, seconds)?))
    };
    let (peer, (own, peak)) = both(55)?;
    let rates = [(Some(peer.per_second), own.per_second)];
    let short =
        Row::new("Appends, 1,000 streams, for 55 s", "/s", Target::AtLeast(1.25), rates, peak);
    let (peer, (own, peak)) = both(600)?;
    Ok(vec![
        short,
        Row::new(
            "The same for 10 minutes",
            "/s",
            Target::None,
            [(Some(peer.per_second), own.per_second)],
            peak,
        ),
        Row::new("Its p99.9", "ms", Target::AtMost(1.0), [(Some(peer.p999_ms), own.p999_ms)], peak),
    ])
}

/// Returns the load on a new server, and its peak memory.
pub fn round(kind: Kind, streams: u64, seconds: u64) -> anyhow::Result<(Load, f64)> {
    let server = Server::start(kind)?;
    block_on(http::create(server.address, 0..streams))?;
    let load = append_for(&server, streams, seconds)?;
    check_stored(&server, streams, &load)?;
    Ok((load, server.peak_mib()?))
}

pub fn append_for(server: &Server, streams: u64, seconds: u64) -> anyhow::Result<Load> {
    measure::settle_disk()?;
    let paths: Vec<_> = (0..streams).map(http::path).collect();
    Wrk::start(server.address, &paths, CONNECTIONS, seconds, BODY_BYTES)?.finish()
}

/// Returns how many appends are stored. Those in flight when wrk stopped may be among them.
pub fn check_stored(server: &Server, streams: u64, load: &Load) -> anyhow::Result<u64> {
    let acked = load.requests;
    let stored = block_on(count(server, 0..streams))?;
    ensure!(
        (acked..=acked + CONNECTIONS).contains(&stored),
        "{acked} were acknowledged and {stored} stored"
    );
    Ok(stored)
}

pub async fn count(server: &Server, streams: Range<u64>) -> anyhow::Result<u64> {
    let mut connection = Connection::open(server.address).await?;
    let mut bytes = 0;
    for stream in streams {
        connection.walk(stream, |chunk| bytes += chunk.len() as u64).await?;
    }
    Ok(bytes / BODY_BYTES)
}

/// The median latency of one append at a time, against appending to a file on the same disk.
pub fn serial(size: Size) -> anyhow::Result<Vec<Row>> {
    let appends = size.times(SERIAL_APPENDS);
    let body = [7; BODY_BYTES as usize];
    let mut peak = 0.0;
    let bare = || {
        let mut file = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR"))?;
        let mut times = Vec::new();
        measure::settle_disk()?;
        for _ in 0..appends {
            let started = Instant::now();
            file.write_all(&body)?;
            file.sync_data()?;
            times.push(started.elapsed().as_secs_f64() * 1e6);
        }
        Ok(percentile(times, 0.5))
    };
    let own = || {
        let server = Server::start(Kind::Blocklog)?;
        let mut times = Vec::new();
        block_on(async {
            let mut connection = Connection::open(server.address).await?;
            let path = http::path(0);
            connection.call("PUT", &path, BINARY, &[]).await?;
            measure::settle_disk()?;
            for _ in 0..appends {
                let started = Instant::now();
                connection.call("POST", &path, BINARY, &body).await?;
                times.push(started.elapsed().as_secs_f64() * 1e6);
            }
            ensure!(count(&server, 0..1).await? == appends, "appends were lost");
            peak = server.peak_mib()?;
            Ok(percentile(times, 0.5))
        })
    };
    let rounds = size.rounds(bare, own)?;
    Ok(vec![Row::new("One append at a time", "µs", Target::AtMost(1.5), rounds, peak)])
}
