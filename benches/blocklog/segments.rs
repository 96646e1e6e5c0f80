//! One rare address on chains of very many small segments, in the store and in the archive.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::{
    chains,
    evm::{self, log_filter},
    grpc,
    http::Connection,
    measure::{self, Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
};

const SEGMENT: u64 = 4;
/// The rare contract has this many logs, however long the chain is.
const MATCHES: u64 = 5;

/// Every block has one log, from a contract of its own unless it is the rare one.
fn store(segments: u64) -> anyhow::Result<TempDir> {
    let blocks = segments * SEGMENT;
    chains::store(SEGMENT, |out| {
        out.write_all(evm::INIT.as_bytes())?;
        for number in 1..=blocks {
            let is_rare = number % (blocks / MATCHES) == 77;
            let log = evm::log(if is_rare { 0 } else { number }, &[1, number]);
            let block = evm::block(number, [0, 0], vec![evm::transaction(vec![log])]);
            out.write_all(evm::line(&block, number - 1).as_bytes())?;
        }
        Ok(())
    })
}

fn serve(store: &TempDir, args: &[&str]) -> anyhow::Result<Server> {
    Server::start_with(Kind::Blocklog, store.path(), |command| {
        _ = command.arg("--no-views").args(args)
    })
}

fn millis(server: &Server) -> anyhow::Result<f64> {
    Ok(grpc::scan(server, &[log_filter(Some(&evm::address(0)), &[])], MATCHES)? * 1e3)
}

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let stores = [store(2500)?, store(25_000)?];
    let [small, large] = [serve(&stores[0], &[])?, serve(&stores[1], &[])?];
    let mean = |server| Ok((0..20).map(|_| millis(server)).sum::<anyhow::Result<f64>>()? / 20.0);
    let rounds = size.rounds(|| mean(&small), || mean(&large))?;
    let name = "One rare address over 25,000 segments, against 2,500";
    let mut rows = vec![Row::new(name, "ms", Target::AtMost(2.0), rounds, large.peak_mib()?)];
    drop((small, large));
    rows.push(archived(&stores[0], 2500)?);

    let store = store(400_000)?;
    let mut peak = 0.0;
    let mut starts = Vec::new();
    let cold = || {
        measure::drop_page_cache(store.path())?;
        let started = Instant::now();
        let server = serve(&store, &[])?;
        block_on(server.wait_for(|_| true))?;
        starts.push((None, started.elapsed().as_secs_f64() * 1e3));
        let millis = millis(&server)?;
        peak = server.peak_mib()?;
        Ok(millis)
    };
    let rounds = size.rounds(|| Ok(0.0), cold)?.into_iter().map(|(_, own)| (None, own));
    rows.push(Row::new(
        "The same over 400,000 segments, cold",
        "ms",
        Target::AtMost(1000.0),
        rounds,
        peak,
    ));
    rows.push(Row::new("Starting on those segments, cold", "ms", Target::None, starts, peak));
    Ok(rows)
}

/// Counts all the requests of a new replica's scan, including those for the segments that match.
fn archived(store: &TempDir, segments: u64) -> anyhow::Result<Row> {
    let bucket = measure::scratch()?;
    let url = format!("file://{}", bucket.path().display());
    let primary = serve(store, &["--archive", &url])?;
    block_on(primary.wait_for(|it| it["archive"]["published"][0][1] == it["sealed"][1]))?;
    let started = Instant::now();
    while !bucket.path().join("chains/default/summary/latest").exists() {
        ensure!(started.elapsed() < Duration::from_secs(60), "the summary was not published");
        std::thread::sleep(Duration::from_millis(50));
    }
    let folder = measure::scratch()?;
    let replica =
        serve(&folder, &["--archive", &url, "--replica", "--firehose", &primary.grpc_url])?;
    block_on(replica.wait_for(|chain| chain["head"]["number"] == segments * SEGMENT))?;
    let requests = || {
        block_on(async {
            let mut connection = Connection::open(replica.address).await?;
            let text = String::from_utf8_lossy(connection.get("/metrics").await?.body).into_owned();
            let value =
                text.lines().find_map(|it| it.strip_prefix("blocklog_archive_requests_total "));
            Ok(value.context("there is no such metric")?.parse::<f64>()?)
        })
    };
    let before = requests()?;
    millis(&replica)?;
    let each = (requests()? - before) * 50.0 / segments as f64;
    let name = "The same in an archive of 2,500, for each 50 segments";
    Ok(Row::new(name, "requests", Target::AtMost(1.0), [(None, each)], replica.peak_mib()?))
}
