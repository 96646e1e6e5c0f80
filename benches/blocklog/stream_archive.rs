//! Appends with `--archive-streams`, what they cost in requests, and taking them over.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::ensure;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::{
    appends,
    bucket::{self, Bucket},
    http::{self, BINARY, Connection},
    measure::{self, Size, block_on},
    memory_bucket::{self, Contents},
    report::{Row, Target},
    s3,
    server::{Kind, Server},
    wrk::Load,
};

const DELAY: Duration = Duration::from_millis(30);
const STREAMS: u64 = 1000;
const SECONDS: u64 = 30;
/// One more round is this long, so that compaction on both sides has time to show.
const LONG_SECONDS: u64 = 240;
const IDLE_TIME: Duration = Duration::from_secs(20);
const ROUNDS: usize = 3;

struct Round {
    load: Load,
    peak_mib: f64,
    /// Writes and reads of the bucket in an hour.
    requests: [f64; 2],
    takeover_seconds: f64,
    takeover_mib: f64,
    megabytes: f64,
}

type Figure = fn(&Round) -> f64;

fn serve(bucket: &Bucket, mode: &str) -> anyhow::Result<(Server, TempDir)> {
    let folder = measure::scratch()?;
    let server = Server::start_with(Kind::Blocklog, folder.path(), |command| {
        s3::aim(command, bucket.address).args([
            "--archive",
            bucket::URL,
            "--archive-streams",
            mode,
        ]);
    })?;
    block_on(async { Connection::open(server.address).await?.get("/readyz").await.map(drop) })?;
    Ok((server, folder))
}

/// Returns the requests since the last call, as so many in an hour.
fn hourly(contents: &Mutex<Contents>, time: Duration) -> [f64; 2] {
    let contents = &mut *contents.lock();
    [&mut contents.writes, &mut contents.reads]
        .map(|count| std::mem::take(count) as f64 * 3600.0 / time.as_secs_f64())
}

fn round(mode: &str, seconds: u64) -> anyhow::Result<Round> {
    let (bucket, contents) = memory_bucket::start(DELAY)?;
    let (server, _folder) = serve(&bucket, mode)?;
    block_on(http::create(server.address, 0..STREAMS))?;
    hourly(&contents, DELAY);
    let load = appends::append_for(&server, STREAMS, seconds)?;
    let requests = hourly(&contents, Duration::from_secs(seconds));
    let peak_mib = server.peak_mib()?;
    // The bucket catches up meanwhile, as the successor's count shows.
    thread::sleep(Duration::from_secs(3));
    let stored = appends::check_stored(&server, STREAMS, &load)?;
    drop(server);

    let started = Instant::now();
    let (successor, _folder) = serve(&bucket, mode)?;
    block_on(async {
        Connection::open(successor.address)
            .await?
            .call("PUT", "/v1/stream/new", BINARY, &[])
            .await
            .map(drop)
    })?;
    let takeover_seconds = started.elapsed().as_secs_f64();
    let takeover_mib = successor.peak_mib()?;
    let found = block_on(appends::count(&successor, 0..STREAMS))?;
    ensure!(found == stored, "the successor has {found} of {stored} appends");
    let megabytes = (stored * appends::BODY_BYTES) as f64 / 1e6;
    Ok(Round { load, peak_mib, requests, takeover_seconds, takeover_mib, megabytes })
}

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let (mut local, mut early, mut late) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        local.push(appends::round(Kind::Blocklog, STREAMS, SECONDS)?.0);
        early.push(round("async", SECONDS)?);
        late.push(round("sync", SECONDS)?);
    }
    let mut rows = Vec::new();
    for (mode, rounds, rate_target, p99_target) in [
        ("async", early, Target::AtLeast(0.7), Target::None),
        ("sync", late, Target::None, Target::AtMost(150.0)),
    ] {
        let most = |figure: Figure| rounds.iter().map(figure).fold(0.0, f64::max);
        let rates = local
            .iter()
            .zip(&rounds)
            .map(|(local, own)| (Some(local.per_second), own.load.per_second));
        rows.push(Row::new(
            format!("Appends with {mode}, against local ones"),
            "/s",
            rate_target,
            rates,
            most(|it| it.peak_mib),
        ));
        let mut row = |name: &str, unit, target, figure: Figure, peak| {
            let figures = rounds.iter().map(|round| (None, figure(round)));
            rows.push(Row::new(format!("With {mode}: {name}"), unit, target, figures, most(peak)));
        };
        let (busy, taking): (Figure, Figure) = (|it| it.peak_mib, |it| it.takeover_mib);
        row("p99", "ms", p99_target, |it| it.load.p99_ms, busy);
        row("bucket writes under that load", "/h", Target::None, |it| it.requests[0], busy);
        row("bucket reads under that load", "/h", Target::None, |it| it.requests[1], busy);
        row("what that appended", "MB", Target::None, |it| it.megabytes, busy);
        row(
            "taking it over, to the first write",
            "s",
            Target::None,
            |it| it.takeover_seconds,
            taking,
        );

        let (bucket, contents) = memory_bucket::start(DELAY)?;
        let (server, _folder) = serve(&bucket, mode)?;
        thread::sleep(Duration::from_secs(1));
        hourly(&contents, DELAY);
        thread::sleep(IDLE_TIME);
        for (kind, count) in ["writes", "reads"].into_iter().zip(hourly(&contents, IDLE_TIME)) {
            let name = format!("With {mode}: bucket {kind} when idle");
            rows.push(Row::new(name, "/h", Target::None, [(None, count)], server.peak_mib()?));
        }
    }
    rows.extend(long_round()?);
    Ok(rows)
}

fn long_round() -> anyhow::Result<[Row; 4]> {
    let (local, _) = appends::round(Kind::Blocklog, STREAMS, LONG_SECONDS)?;
    let Round { load, peak_mib, takeover_seconds, takeover_mib, megabytes, .. } =
        round("async", LONG_SECONDS)?;
    let rates = [(Some(local.per_second), load.per_second)];
    Ok([
        Row::new("Appends with async for 4 minutes", "/s", Target::AtLeast(0.7), rates, peak_mib),
        Row::new(
            "Their p99.9",
            "ms",
            Target::None,
            [(Some(local.p999_ms), load.p999_ms)],
            peak_mib,
        ),
        Row::new("What they appended", "MB", Target::None, [(None, megabytes)], peak_mib),
        Row::new("Taking that over", "s", Target::None, [(None, takeover_seconds)], takeover_mib),
    ])
}
