//! What the index saves, and what a long filter costs, over DNA v2.

use indexmap::IndexSet;
use prost::Message;

use crate::{
    chains::{self, Mainnet, SPARSE_EVERY},
    evm::{self, eth, log_filter, v2},
    grpc::scan,
    measure::{Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
};

const PASSES: u64 = 100;
const SPARSE_BLOCKS: u64 = 1_000_000;

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let mut rows = sparse()?;
    rows.push(real()?);
    Ok(rows)
}

fn real() -> anyhow::Result<Row> {
    let mainnet = Mainnet::load()?;
    let server = Server::start_on(Kind::Blocklog, mainnet.store(mainnet.blocks(PASSES))?)?;
    block_on(server.settle())?;
    let mut emitters = Vec::new();
    for payload in &mainnet.payloads {
        let receipts = eth::Block::decode(&payload[..])?
            .transaction_traces
            .into_iter()
            .filter_map(|tx| tx.receipt);
        emitters.extend(receipts.flat_map(|receipt| receipt.logs).map(|log| log.address));
    }
    let chosen: IndexSet<_> =
        emitters.iter().collect::<IndexSet<_>>().into_iter().take(100).collect();
    let logs = PASSES * emitters.iter().filter(|address| chosen.contains(address)).count() as u64;
    let matching = chosen.iter().map(|address| log_filter(Some(address), &[])).collect();
    addresses("100,000 addresses against 100, mainnet", &server, matching, logs)
}

fn sparse() -> anyhow::Result<Vec<Row>> {
    let server = Server::start_on(Kind::Blocklog, chains::sparse(SPARSE_BLOCKS)?)?;
    block_on(server.settle())?;
    let rare = log_filter(Some(&evm::address(0)), &[]);
    let logs = SPARSE_BLOCKS / SPARSE_EVERY;
    let millis = || Ok(scan(&server, std::slice::from_ref(&rare), logs)? * 1e3);
    let rounds = Size::Own.rounds(|| Ok(0.0), millis)?.into_iter().map(|(_, own)| (None, own));
    let indexed = Row::new(
        "1 block in 10,000 of a million",
        "ms",
        Target::AtMost(1000.0),
        rounds,
        server.peak_mib()?,
    );
    Ok(vec![
        indexed,
        addresses("100,000 addresses against 100, that chain", &server, vec![rare], logs)?,
    ])
}

/// Pads a filter with addresses that match nothing.
fn addresses(
    name: &str,
    server: &Server,
    matching: Vec<v2::LogFilter>,
    logs: u64,
) -> anyhow::Result<Row> {
    let absent = (1 << 40..).map(|id| log_filter(Some(&evm::address(id)), &[]));
    let many: Vec<_> = matching.into_iter().chain(absent).take(100_000).collect();
    let millis = |entries| Ok(scan(server, entries, logs)? * 1e3);
    let rounds = Size::Own.rounds(|| millis(&many[..100]), || millis(&many))?;
    Ok(Row::new(name, "ms", Target::AtMost(2.0), rounds, server.peak_mib()?))
}
