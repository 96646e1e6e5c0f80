//! Appends, and then ingest, each as fast as it goes, with and without readers who are catching up as
//! fast as they can. Half of those read a stream over HTTP, and half whole blocks over DNA.

use std::{
    cell::{Cell, RefCell},
    sync::atomic::{AtomicU64, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use tokio_util::sync::CancellationToken;

use crate::{
    appends::{self, BODY_BYTES, CONNECTIONS},
    chains::{FIRST, Mainnet},
    grpc::{self, DnaReader},
    http,
    measure::{Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
    wrk::Wrk,
};

const READERS: u64 = 64;
const STREAM_BYTES: u64 = 512 << 20;
const HISTORY_PASSES: u64 = 10;
const INGESTED_PASSES: u64 = 10;
const SECONDS: u64 = 3;
const WARM_UP: Duration = Duration::from_millis(700);

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    let mainnet = Mainnet::load()?;
    let stored = Cell::new(mainnet.blocks(HISTORY_PASSES));
    let mut server = Server::start_on(Kind::Blocklog, mainnet.store(stored.get())?)?;
    let input = RefCell::new(server.child.stdin.take().context("no pipe")?);
    let history = block_on(http::fill(server.address, 0..1, STREAM_BYTES, 16 << 10))?;
    let server = &server;
    let streams = Cell::new(1);

    let append = || {
        let stream = streams.replace(streams.get() + 1);
        block_on(http::create(server.address, stream..stream + 1))?;
        let load =
            Wrk::start(server.address, &[http::path(stream)], CONNECTIONS, SECONDS, BODY_BYTES)?
                .finish()?;
        ensure!(
            block_on(appends::count(server, stream..stream + 1))? >= load.requests,
            "appends were lost"
        );
        Ok(load.per_second)
    };
    let ingest = || {
        let blocks = mainnet.blocks(INGESTED_PASSES);
        let started = Instant::now();
        let first = stored.replace(stored.get() + blocks);
        mainnet.write_lines(first..first + blocks, &mut *input.borrow_mut())?;
        block_on(server.wait_for(|chain| chain["head"]["number"] == FIRST + first + blocks - 1))?;
        Ok(blocks as f64 / started.elapsed().as_secs_f64())
    };
    let mut rows = Vec::new();
    let works: [(_, _, &dyn Fn() -> anyhow::Result<f64>); 2] =
        [("Appends", "/s", &append), ("Ingest", "blocks/s", &ingest)];
    for (name, unit, work) in works {
        let mut read = Vec::new();
        let alone = || block_on(server.settle()).and_then(|()| work());
        let crowded = || {
            block_on(server.settle())?;
            let (rate, megabytes_per_second) =
                beside_readers(server, &history, size.times(READERS), work)?;
            read.push((None, megabytes_per_second));
            Ok(rate)
        };
        let rounds = size.rounds(alone, crowded)?;
        let peak = server.peak_mib()?;
        rows.push(Row::new(
            format!("{name} beside 64 catch-up readers"),
            unit,
            Target::AtLeast(0.5),
            rounds,
            peak,
        ));
        rows.push(Row::new(
            format!("Those readers, beside {}", name.to_lowercase()),
            "MB/s",
            Target::None,
            read,
            peak,
        ));
    }
    Ok(rows)
}

/// The work's figure, and what the readers got meanwhile.
fn beside_readers(
    server: &Server,
    history: &[String],
    readers: u64,
    work: &dyn Fn() -> anyhow::Result<f64>,
) -> anyhow::Result<(f64, f64)> {
    let stop = CancellationToken::new();
    let bytes = AtomicU64::new(0);
    let read_blocks = async |_| {
        let channel = grpc::channel(server).await?;
        loop {
            let mut reader = DnaReader::open(channel.clone(), Default::default()).await?;
            for _ in 0..200 {
                bytes.fetch_add(reader.data().await?.data[0].len() as u64, Ordering::Relaxed);
            }
        }
    };
    thread::scope(|scope| {
        let all = async || {
            stop.run_until_cancelled(try_join_all((0..readers / 2).map(read_blocks)))
                .await
                .transpose()
        };
        let dna = scope.spawn(move || block_on::<Option<Vec<()>>>(all()));
        let started = Instant::now();
        let wrk = Wrk::start(server.address, history, readers / 2, 3600, 0);
        thread::sleep(WARM_UP);
        let figure = work();
        stop.cancel();
        let over_dna = bytes.load(Ordering::Relaxed) as f64 / 1e6 / started.elapsed().as_secs_f64();
        let over_http = wrk?.interrupt()?.megabytes_per_second;
        dna.join().ok().context("the readers panicked")??;
        Ok((figure?, over_dna + over_http))
    })
}
