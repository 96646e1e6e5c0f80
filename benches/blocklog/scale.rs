//! Twenty gigabytes of simulated blocks with mainnet's statistics, in which no block repeats.

use std::{
    fs::File,
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use alloy_primitives::{hex, keccak256};
use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::{
    bucket::{self, Bucket},
    evm::{log_filter, v2},
    grpc::{self, DnaReader},
    measure::{self, Size, block_on},
    report::{Row, Target},
    s3,
    server::{Kind, Server},
};

const BLOCKS: u64 = 16_100;
/// Replay, the archive and whole blocks are measured on this many.
const FEW_BLOCKS: u64 = 3100;
const READ_BLOCKS: u64 = 1000;
const DELAY: Duration = Duration::from_millis(30);
/// The simulator's most used token, which has a fifth of all logs.
const COIN: [u8; 20] = hex!("5151000000000000000000000000000000000400");

fn simulate(blocks: u64) -> Command {
    let mut command = measure::blocklog();
    command.args(["simulate", "--profile", "mainnet", "--blocks", &blocks.to_string()]);
    command
}

fn serve(store: &TempDir, args: &[&str]) -> anyhow::Result<Server> {
    Server::start_with(Kind::Blocklog, store.path(), |command| _ = command.args(args))
}

fn transfers() -> [v2::LogFilter; 1] {
    [log_filter(Some(&COIN), &[&keccak256("Transfer(address,address,uint256)")[..]])]
}

fn alone(
    name: &str,
    unit: &'static str,
    target: Target,
    figures: impl IntoIterator<Item = f64>,
    peak: f64,
) -> Row {
    Row::new(name, unit, target, figures.into_iter().map(|figure| (None, figure)), peak)
}

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let store = measure::scratch()?;
    let mut source = simulate(BLOCKS).stdout(Stdio::piped()).spawn()?;
    let mut backfill = measure::backfill(&store, "-".as_ref());
    backfill
        .args(["--log-level", "error"])
        .stdin(source.stdout.take().context("no pipe")?)
        .stdout(Stdio::null());
    ensure!(backfill.status()?.success() && source.wait()?.success(), "the backfill failed");
    drop(serve(&store, &["--no-views"])?);
    let each = |blocks: u64, extension| {
        measure::store_bytes(store.path(), extension) as f64 / blocks as f64 / 1e3
    };
    let mut rows = vec![
        alone(
            "Disk for each simulated mainnet block",
            "kB",
            Target::None,
            [each(BLOCKS, None)],
            0.0,
        ),
        alone("Of that, headers and indexes", "kB", Target::None, [each(BLOCKS, Some("sst"))], 0.0),
    ];
    rows.extend(cold(&store, "cold")?);
    let plain = whole_blocks(&store)?;

    let before = measure::store_bytes(store.path(), None);
    let kept = BLOCKS / 20 * 19;
    let is_done = AtomicBool::new(false);
    let (run, peak_bytes) = thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let sample = || {
                thread::sleep(Duration::from_millis(20));
                (!is_done.load(Relaxed)).then(|| measure::store_bytes(store.path(), None))
            };
            std::iter::from_fn(sample).fold(before, u64::max)
        });
        let mut compact = measure::blocklog();
        compact
            .args(["compact", "--keep-blocks", &kept.to_string(), "--data-dir"])
            .arg(store.path());
        let run = measure::process(&compact);
        is_done.store(true, Relaxed);
        (run, watcher.join().unwrap_or_default())
    });
    let run = run?;
    let extra = (peak_bytes - before) as f64 / f64::from(1 << 30);
    rows.extend([
        alone(
            "Extra disk for a `compact` that drops 5%",
            "GiB",
            Target::AtMost(2.0),
            [extra],
            run.peak_mib,
        ),
        alone(
            "That compaction",
            "blocks/s",
            Target::None,
            [kept as f64 / run.seconds],
            run.peak_mib,
        ),
        alone("Disk for each block afterwards", "kB", Target::None, [each(kept, None)], 0.0),
    ]);
    let rounds = plain.into_iter().map(Some).zip(whole_blocks(&store)?);
    rows.push(Row::new(
        "Whole blocks after compaction, against before",
        "blocks/s",
        Target::AtLeast(0.33),
        rounds,
        0.0,
    ));
    rows.extend(cold(&store, "cold and compacted")?);
    Ok(rows)
}

/// Scans the whole store on a new node, with nothing of it in the page cache.
fn cold(store: &TempDir, state: &str) -> anyhow::Result<Vec<Row>> {
    let chain = measure::stored_chain(store)?;
    let blocks = BLOCKS - chain["first"]["number"].as_u64().context("the store is empty")?;
    let mut peak = 0.0;
    let mut scan = |entries: &[v2::LogFilter]| {
        measure::drop_page_cache(store.path())?;
        let server = serve(store, &["--no-views"])?;
        let found = grpc::count(&server, entries)?;
        peak = server.peak_mib()?;
        anyhow::Ok(found)
    };
    let (mut dense, mut rare) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let (logs, seconds) = scan(&transfers())?;
        ensure!(logs > 20 * blocks, "there are only {logs} transfers");
        dense.push(blocks as f64 / seconds);
        rare.push(scan(&[log_filter(Some(&[7; 20]), &[])])?.1 * 1e3);
    }
    Ok(vec![
        alone(
            &format!("The busiest token's transfers, {state}"),
            "blocks/s",
            Target::None,
            dense,
            peak,
        ),
        alone(&format!("An address with no logs, {state}"), "ms", Target::None, rare, peak),
    ])
}

/// The blocks a second of each round after the first, which fills the page cache.
fn whole_blocks(store: &TempDir) -> anyhow::Result<Vec<f64>> {
    let server = serve(store, &["--no-views"])?;
    let round = |_| {
        block_on(async {
            let mut reader =
                DnaReader::open(grpc::channel(&server).await?, Default::default()).await?;
            let started = Instant::now();
            for _ in 0..READ_BLOCKS {
                ensure!(reader.data().await?.data[0].len() > 100_000, "a block is too small");
            }
            Ok(READ_BLOCKS as f64 / started.elapsed().as_secs_f64())
        })
    };
    Ok((0..4).map(round).collect::<anyhow::Result<Vec<_>>>()?.split_off(1))
}

/// The views' replay against a backfill of the same blocks, and a scan of their archive.
pub fn history(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let scratch = measure::scratch()?;
    let input = scratch.path().join("blocks.fire");
    ensure!(
        simulate(FEW_BLOCKS).stdout(File::create(&input)?).status()?.success(),
        "simulate failed"
    );
    let (mut rounds, mut peak, mut last) = (Vec::new(), 0.0, None);
    for _ in 0..3 {
        let store = last.insert(measure::scratch()?);
        let backfill = measure::process(&measure::backfill(store, &input))?;
        measure::settle_disk()?;
        let server = serve(store, &[])?;
        let started = Instant::now();
        block_on(server.settle())?;
        rounds.push((
            Some(FEW_BLOCKS as f64 / backfill.seconds),
            FEW_BLOCKS as f64 / started.elapsed().as_secs_f64(),
        ));
        peak = server.peak_mib()?;
    }
    let replay =
        Row::new("Views' replay, against backfill", "blocks/s", Target::AtLeast(2.0), rounds, peak);
    drop(scratch);
    Ok(vec![replay, archived(&last.context("there was no round")?)?])
}

fn archived(store: &TempDir) -> anyhow::Result<Row> {
    let folder = measure::scratch()?;
    let primary =
        serve(store, &["--no-views", "--archive", &format!("file://{}", folder.path().display())])?;
    block_on(primary.wait_for(|it| it["archive"]["published"][0][1] == it["sealed"][1]))?;
    measure::settle_disk()?;
    let bucket = Bucket::start(folder.path(), DELAY)?;
    let (logs, _) = grpc::count(&primary, &transfers())?;
    let rate = |server: &Server| Ok(FEW_BLOCKS as f64 / grpc::scan(server, &transfers(), logs)?);
    let mut peak = 0.0;
    let on_replica = || {
        let folder = measure::scratch()?;
        let replica = Server::start_with(Kind::Blocklog, folder.path(), |command| {
            s3::aim(command, bucket.address).args(["--no-views", "--archive", bucket::URL]);
            command.args(["--replica", "--firehose", &primary.grpc_url]);
        })?;
        block_on(replica.wait_for(|chain| chain["head"]["number"] == FEW_BLOCKS - 1))?;
        let rate = rate(&replica)?;
        peak = replica.peak_mib()?;
        Ok(rate)
    };
    let rounds = Size::Own.rounds(|| rate(&primary), on_replica)?;
    let name = "The busiest token's transfers from the archive, against local ones";
    Ok(Row::new(name, "blocks/s", Target::AtLeast(0.4), rounds, peak))
}
