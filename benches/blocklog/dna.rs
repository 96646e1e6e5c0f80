//! Filtered DNA v2 streams over blocks from JSON-RPC, against the last release.

use std::time::Instant;

use anyhow::{Context, ensure};
use prost::{Message, encoding};

use crate::{
    evm::{self, dna, log_filter, only_logs, v2},
    grpc::{self, DnaReader},
    measure::{self, Size, block_on},
    provider::{FIRST, Provider},
    report::{Row, Target},
    server::{Kind, Server},
};

const BLOCKS: u64 = 2000;

/// Counts the fields of an encoded block, which are its header and its rows. Decoding them would make
/// the client the bottleneck.
fn count_rows(mut block: &[u8]) -> anyhow::Result<u64> {
    let mut count = 0;
    while !block.is_empty() {
        encoding::decode_key(&mut block)?;
        let len = encoding::decode_varint(&mut block)?;
        block = block.get(len as usize..).context("a block is cut short")?;
        count += 1;
    }
    Ok(count)
}

/// Returns the blocks a second up to the head, how many rows and bytes came, and the last block's data.
fn stream(server: &Server, filter: &v2::Filter) -> anyhow::Result<(f64, [u64; 2], v2::Block)> {
    let filter =
        v2::Filter { header: v2::HeaderFilter::OnDataOrOnNewBlock.into(), ..filter.clone() };
    let request = dna::StreamDataRequest {
        filter: vec![filter.encode_to_vec().into()],
        ..Default::default()
    };
    block_on(async {
        let channel = grpc::channel(server).await?;
        let started = Instant::now();
        let mut reader = DnaReader::open(channel, request).await?;
        let mut totals = [0, 0];
        loop {
            let data = reader.data().await?;
            totals[0] += count_rows(&data.data[0])?;
            totals[1] += data.data[0].len() as u64;
            if data.production() == dna::DataProduction::Live {
                let rate = BLOCKS as f64 / started.elapsed().as_secs_f64();
                return Ok((rate, totals, v2::Block::decode(data.data[0].clone())?));
            }
        }
    })
}

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let last = FIRST + BLOCKS - 1;
    let provider = Provider::start(BLOCKS)?;
    provider.set_head(last);
    let serve = |kind: Kind| {
        let store = measure::scratch()?;
        let mut backfill = kind.command()?;
        backfill
            .args(["backfill", "--range", &format!("{FIRST}..{last}"), "--data-dir"])
            .arg(store.path());
        measure::process(backfill.arg(format!("http://{}", provider.address)))?;
        let server =
            Server::start_with(kind, store.path(), |command| _ = command.arg("--no-views"))?;
        anyhow::Ok((server, store))
    };
    let (released, old_store) = serve(Kind::Released)?;
    let (own, store) = serve(Kind::Blocklog)?;

    let joined = v2::LogFilter {
        include_transaction: Some(true),
        include_receipt: Some(true),
        ..grpc::usdc()
    };
    let everything = v2::TransactionFilter { transaction_status: Some(3), ..Default::default() };
    let absent = (1 << 40..).map(|id| log_filter(Some(&evm::address(id)), &[]));
    let mut rows = Vec::new();
    for (name, target, filter) in [
        ("USDC transfers with transactions and receipts", 6.0, only_logs(vec![joined])),
        (
            "All transactions",
            3.0,
            v2::Filter { transactions: vec![everything], ..Default::default() },
        ),
        ("All logs", 1.5, only_logs(vec![log_filter(None, &[])])),
        ("USDC transfers alone", 1.5, only_logs(vec![grpc::usdc()])),
        ("1,000 addresses", 1.0, only_logs(absent.take(999).chain([grpc::usdc()]).collect())),
    ] {
        let (_, totals, block) = stream(&released, &filter)?;
        let (_, own_totals, own_block) = stream(&own, &filter)?;
        ensure!(
            totals[0] == own_totals[0] && totals[0] > 2 * BLOCKS,
            "{name}: {own_totals:?}, not {totals:?}"
        );
        ensure!(
            block.logs == own_block.logs && block.transactions == own_block.transactions,
            "{name}: the rows differ"
        );
        let rounds =
            size.rounds(|| Ok(stream(&released, &filter)?.0), || Ok(stream(&own, &filter)?.0))?;
        rows.push(Row::new(
            format!("DNA v2: {name}"),
            "blocks/s",
            Target::AtLeast(target),
            rounds,
            own.peak_mib()?,
        ));
    }
    let [old, new] = [&old_store, &store]
        .map(|it| measure::store_bytes(it.path(), Some("blob")) as f64 / BLOCKS as f64 / 1e3);
    rows.push(Row::new(
        "Disk for each of those blocks, before compaction",
        "kB",
        Target::None,
        [(Some(old), new)],
        0.0,
    ));
    Ok(rows)
}
