//! Filtered DNA v2 streams. Each is timed from its request, filter included, to its last block, and
//! the client decodes and counts the logs.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::Path,
    process::Command,
    time::Instant,
};

use alloy_primitives::{hex, keccak256};
use anyhow::{Context, bail, ensure};
use indexmap::IndexSet;
use prost::Message;
use tokio::runtime::Runtime;
use tonic::transport::Channel;

use crate::{
    backfill, data,
    evm::{
        self,
        dna::{self, dna_stream_client::DnaStreamClient, stream_data_response::Message as Dna},
        eth, log_filter, only_logs, v2,
    },
    measure::{self, Rounds, verdict},
    server::{Kind, Server},
};

const ROUNDS: usize = 5;
const PASSES: usize = 100;
const USDC: [u8; 20] = hex!("a0b86991c6218b36c1d19d4a2e9eb0ce3606eb48");
const SPARSE_BLOCKS: u64 = 1_000_000;
const SPARSE_EVERY: u64 = 10_000;

pub fn run() -> anyhow::Result<()> {
    real()?;
    sparse()
}

fn real() -> anyhow::Result<()> {
    let file = data::real(data::ETHEREUM).context("this workload needs the real blocks")?;
    let payloads: Vec<_> = data::blocks(&file).into_iter().map(|(_, payload)| payload).collect();
    let scratch = measure::scratch()?;
    let [lines, bare, packed] =
        ["blocks.fire", "payloads", "payloads.zst"].map(|name| scratch.path().join(name));
    backfill::write_inputs(&payloads, PASSES, &lines, &bare)?;
    measure::process(Command::new("zstd").args(["-3", "-T2", "-q", "--rm"]).arg(&bare))?;
    let node = Node::start(&lines)?;

    let usdc = [log_filter(Some(&USDC), &[&keccak256("Transfer(address,address,uint256)")[..]])];
    println!("USDC transfers in {} mainnet blocks", PASSES * payloads.len());
    let ratio = compare(
        ("zstd -d", &|| {
            Ok(measure::process(Command::new("zstd").arg("-dcq").arg(&packed))?.seconds)
        }),
        ("stream", &|| node.stream(&usdc, 432 * PASSES)),
    )?;
    verdict("speed as a multiple of zstd's", ratio, "5 or more", ratio >= 5.0);

    let mut emitters = Vec::new();
    for payload in &payloads {
        let receipts = eth::Block::decode(&payload[..])?
            .transaction_traces
            .into_iter()
            .filter_map(|tx| tx.receipt);
        emitters.extend(receipts.flat_map(|receipt| receipt.logs).map(|log| log.address));
    }
    let chosen: IndexSet<_> =
        emitters.iter().collect::<IndexSet<_>>().into_iter().take(100).collect();
    let logs = PASSES * emitters.iter().filter(|address| chosen.contains(address)).count();
    addresses(&node, chosen.iter().map(|address| log_filter(Some(address), &[])).collect(), logs)
}

/// Every block has one log, from a contract of its own unless it is the rare one.
fn sparse() -> anyhow::Result<()> {
    let scratch = measure::scratch()?;
    let lines = scratch.path().join("blocks.fire");
    let mut file = BufWriter::new(File::create(&lines)?);
    file.write_all(evm::INIT.as_bytes())?;
    for number in 1..=SPARSE_BLOCKS {
        let log = evm::log(if number % SPARSE_EVERY == 0 { 0 } else { number }, &[1, number]);
        let block = evm::block(number, [0, 0], vec![evm::transaction(vec![log])]);
        file.write_all(evm::line(&block, number.saturating_sub(64)).as_bytes())?;
    }
    file.flush()?;
    let (node, logs) = (Node::start(&lines)?, (SPARSE_BLOCKS / SPARSE_EVERY) as usize);

    let rare = log_filter(Some(&evm::address(0)), &[]);
    // An entry with no address matches nothing here, and keeps the index from ruling anything out.
    let reverted = Some(v2::TransactionStatusFilter::Reverted.into());
    let unindexed =
        [rare.clone(), v2::LogFilter { transaction_status: reverted, ..Default::default() }];
    println!("1 block in {SPARSE_EVERY} of {SPARSE_BLOCKS}");
    let first = node.stream(&unindexed[..1], logs)?;
    compare(
        ("every block read", &|| node.stream(&unindexed, logs)),
        ("indexed", &|| node.stream(&unindexed[..1], logs)),
    )?;
    verdict("seconds for the first scan after a start", first, "under 1", first < 1.0);
    addresses(&node, vec![rare], logs)
}

/// Pads a filter with addresses that match nothing.
fn addresses(node: &Node, matching: Vec<v2::LogFilter>, logs: usize) -> anyhow::Result<()> {
    let absent = (1 << 40..).map(|id| log_filter(Some(&evm::address(id)), &[]));
    let many: Vec<_> = matching.into_iter().chain(absent).take(100_000).collect();
    println!("{logs} logs by address");
    let ratio = compare(
        ("100,000 addresses", &|| node.stream(&many, logs)),
        ("100", &|| node.stream(&many[..100], logs)),
    )?;
    verdict("cost of 100,000 addresses over that of 100", ratio, "2 or less", ratio <= 2.0);
    Ok(())
}

type Timed<'a> = (&'a str, &'a dyn Fn() -> anyhow::Result<f64>);

/// The median of the first's time over the second's.
fn compare(first: Timed, second: Timed) -> anyhow::Result<f64> {
    let rounds =
        (0..ROUNDS).map(|_| Ok((first.1()?, second.1()?))).collect::<anyhow::Result<Vec<_>>>()?;
    let of = |figure: fn(&(f64, f64)) -> f64| rounds.iter().map(figure).collect::<Rounds>();
    let ratio = of(|(a, b)| a / b);
    println!(
        "  {} {:.3} s, {} {:.3} s, ratio {ratio}",
        first.0,
        of(|r| r.0),
        second.0,
        of(|r| r.1)
    );
    Ok(ratio.median())
}

struct Node {
    server: Server,
    runtime: Runtime,
}

impl Node {
    fn start(lines: &Path) -> anyhow::Result<Self> {
        let store = measure::scratch()?;
        measure::process(&measure::backfill(&store, lines))?;
        std::fs::remove_file(lines)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { server: Server::start_on(Kind::Blocklog, store)?, runtime })
    }

    /// The seconds that it takes to reach the head, which must give this many logs.
    fn stream(&self, entries: &[v2::LogFilter], expected: usize) -> anyhow::Result<f64> {
        let header = v2::HeaderFilter::OnDataOrOnNewBlock.into();
        let filter = v2::Filter { header, ..only_logs(entries.to_vec()) }.encode_to_vec();
        let request = dna::StreamDataRequest { filter: vec![filter.into()], ..Default::default() };
        self.runtime.block_on(async {
            let channel = Channel::from_shared(self.server.grpc_url.clone())?.connect().await?;
            let (started, mut logs) = (Instant::now(), 0);
            let mut stream = DnaStreamClient::new(channel).stream_data(request).await?.into_inner();
            while let Some(response) = stream.message().await? {
                let Some(Dna::Data(data)) = response.message else { continue };
                logs += v2::Block::decode(data.data[0].clone())?.logs.len();
                if data.production() == dna::DataProduction::Live {
                    ensure!(logs == expected, "the stream gave {logs} logs, not {expected}");
                    return Ok(started.elapsed().as_secs_f64());
                }
            }
            bail!("the stream ended before the head")
        })
    }
}
