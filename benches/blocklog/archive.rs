//! An archive on a real S3 server, with 30 ms added to each of a replica's requests.

use std::{
    collections::HashMap,
    net::SocketAddr,
    path::Path,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use alloy_primitives::keccak256;
use anyhow::{Context, ensure};
use prost::Message;
use tempfile::TempDir;

use crate::{
    chains::{self, FIRST, Mainnet, SPARSE_EVERY},
    evm::{self, eth, log_filter, v2},
    grpc::{self, DnaReader},
    http::Connection,
    measure::{self, Size, block_on},
    report::{Row, Target},
    s3::{self, Relay, S3},
    server::{Kind, Server},
};

const DELAY: Duration = Duration::from_millis(30);
/// The S3 server reads a whole object for each range, so segments are small.
const SEGMENT: u64 = 20;
const BLOCKS: u64 = 2000;
/// What lies above the archive, for a replica to take from its primary.
const UNSEALED: u64 = 64;
const SPARSE_BLOCKS: u64 = 200_000;

/// A primary that has archived its store, and still holds all of it.
struct Site {
    primary: Server,
    relay: Arc<Relay>,
    s3: S3,
    folder: TempDir,
    head: u64,
}

fn node(folder: &Path, endpoint: SocketAddr, args: &[&str]) -> anyhow::Result<Server> {
    Server::start_with(Kind::Blocklog, folder, |command| {
        s3::aim(command, endpoint).args(["--no-views", "--archive", s3::URL]).args(args);
    })
}

impl Site {
    fn start(folder: TempDir) -> anyhow::Result<Self> {
        let s3 = S3::start().context("run this through tools/bench")?;
        let head = measure::stored_head(&folder)?;
        let primary = node(folder.path(), s3.address, &[])?;
        block_on(primary.wait_for(|it| it["archive"]["published"][0][1] == it["sealed"][1]))?;
        Ok(Self { primary, relay: Relay::start(s3.address, DELAY), s3, folder, head })
    }

    /// Runs `work` on a new replica, with the milliseconds until it was ready and had the head.
    fn with_replica(
        &self,
        work: impl FnOnce(&Server, f64) -> anyhow::Result<f64>,
    ) -> anyhow::Result<f64> {
        let folder = measure::scratch()?;
        let started = Instant::now();
        let replica = node(
            folder.path(),
            self.relay.address,
            &["--replica", "--firehose", &self.primary.grpc_url],
        )?;
        block_on(async {
            replica.wait_for(|chain| chain["head"]["number"] == self.head).await?;
            Connection::open(replica.address).await?.get("/readyz").await.map(drop)
        })?;
        work(&replica, started.elapsed().as_secs_f64() * 1e3)
    }

    /// The percentage of the archive that a new replica fetches for a scan, HTTP headers included.
    fn fetched(&self, name: &str, entry: v2::LogFilter, logs: u64) -> anyhow::Result<Row> {
        let all = self.s3.bytes() as f64;
        let mut peak = 0.0;
        let share = || {
            self.relay.answered_bytes.store(0, SeqCst);
            self.with_replica(|replica, _| {
                grpc::scan(replica, std::slice::from_ref(&entry), logs)?;
                peak = replica.peak_mib()?;
                Ok(100.0 * self.relay.answered_bytes.load(SeqCst) as f64 / all)
            })
        };
        let rounds = Size::Own.rounds(|| Ok(0.0), share)?.into_iter().map(|(_, own)| (None, own));
        Ok(Row::new(name, "%", Target::AtMost(2.0), rounds, peak))
    }
}

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let mut rows = real()?;
    rows.extend(sparse()?);
    Ok(rows)
}

fn real() -> anyhow::Result<Vec<Row>> {
    let mainnet = Mainnet::load()?;
    let peak = std::cell::Cell::new(0.0);
    let site = |blocks| Site::start(mainnet.store_in_segments(blocks + UNSEALED, SEGMENT)?);
    let small = site(BLOCKS / 10)?;
    let site = site(BLOCKS)?;
    let ready = |site: &Site| {
        site.with_replica(|replica, millis| {
            replica.peak_mib().map(|mib| peak.set(mib)).map(|()| millis)
        })
    };
    let rounds = Size::Own.rounds(|| ready(&small), || ready(&site))?;
    let mut rows = vec![Row::new(
        "A new replica is ready, against a tenth of the archive",
        "ms",
        Target::AtMost(1.25),
        rounds,
        peak.get(),
    )];
    drop(small);

    let whole = |server: &Server| {
        block_on(async {
            let channel = grpc::channel(server).await?;
            let started = Instant::now();
            let mut reader = DnaReader::open(channel, Default::default()).await?;
            for index in 0..BLOCKS {
                ensure!(
                    reader.data().await?.data[0] == mainnet.payload(index),
                    "block {index} is wrong"
                );
            }
            Ok(started.elapsed().as_secs_f64())
        })
    };
    let counts = logs_by_contract(&mainnet, site.head + 1 - FIRST)?;
    let megabytes = mainnet.megabytes(BLOCKS);
    let mut scan = |name, target, seconds: &dyn Fn(&Server) -> anyhow::Result<f64>| {
        let rate = |server: &Server| Ok(megabytes / seconds(server)?);
        let archived = || {
            site.with_replica(|replica, _| {
                rate(replica)
                    .and_then(|rate| replica.peak_mib().map(|mib| peak.set(mib)).map(|()| rate))
            })
        };
        let rounds = Size::Own.rounds(|| rate(&site.primary), archived)?;
        rows.push(Row::new(name, "MB/s", target, rounds, peak.get()));
        anyhow::Ok(())
    };
    scan("Archived blocks over DNA, against local ones", Target::AtLeast(0.5), &whole)?;

    let (rarest, logs) = counts
        .into_iter()
        .min_by(|a, b| (a.1, &a.0).cmp(&(b.1, &b.0)))
        .context("there are no logs")?;
    rows.push(site.fetched(
        "Fetched for a contract in 1 block of 23, mainnet",
        log_filter(Some(&rarest), &[]),
        logs,
    )?);
    let each = site.s3.bytes() as f64 / BLOCKS as f64 / 1e3;
    rows.push(Row::new(
        "Archive for each mainnet block",
        "kB",
        Target::None,
        [(None, each)],
        site.primary.peak_mib()?,
    ));
    Ok(rows)
}

/// The logs of the first blocks of the repeated chain.
fn logs(mainnet: &Mainnet, blocks: u64) -> anyhow::Result<Vec<(eth::Log, u64)>> {
    let mut all = Vec::new();
    let distinct = mainnet.blocks(1);
    for (payload, index) in mainnet.payloads.iter().zip(0..) {
        let receipts = eth::Block::decode(&payload[..])?
            .transaction_traces
            .into_iter()
            .filter_map(|tx| tx.receipt);
        let times = (blocks - index).div_ceil(distinct);
        all.extend(receipts.flat_map(|receipt| receipt.logs).map(|log| (log, times)));
    }
    Ok(all)
}

fn logs_by_contract(mainnet: &Mainnet, blocks: u64) -> anyhow::Result<HashMap<bytes::Bytes, u64>> {
    let mut counts = HashMap::new();
    logs(mainnet, blocks)?
        .into_iter()
        .for_each(|(log, times)| *counts.entry(log.address).or_default() += times);
    Ok(counts)
}

fn sparse() -> anyhow::Result<Vec<Row>> {
    // Real hashes do not compress.
    let hash = |number: u64| keccak256(number.to_be_bytes()).to_vec().into();
    let site = Site::start(chains::sparse_with(SPARSE_BLOCKS, hash)?)?;
    let rare = log_filter(Some(&evm::address(0)), &[]);
    let fetched = site.fetched(
        "Fetched for 1 block in 10,000, of one log each",
        rare,
        SPARSE_BLOCKS / SPARSE_EVERY,
    )?;

    let Site { primary, s3, folder, .. } = site;
    drop(primary);
    let primary = node(folder.path(), s3.address, &["--local-budget", "1B"])?;
    block_on(primary.wait_for(|it| it["archive"]["evicted"][0][1] == it["sealed"][1]))?;
    let peak = primary.peak_mib()?;
    drop(primary);
    measure::process(measure::blocklog().args(["compact", "--data-dir"]).arg(folder.path()))?;
    let each = measure::store_bytes(folder.path(), None) as f64 / SPARSE_BLOCKS as f64;
    Ok(vec![
        fetched,
        Row::new("Disk for each evicted block", "B", Target::None, [(None, each)], peak),
    ])
}
