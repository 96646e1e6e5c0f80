//! Real blocks over gRPC: history against `zstd -d` of the same payloads, and the latency of a new one.

use std::{
    io::Write,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use tonic::codec::CompressionEncoding;

use crate::{
    chains::{self, FIRST, Mainnet},
    evm::{
        self,
        firehose::{Request, stream_client::StreamClient},
    },
    grpc::{self, DnaReader, USDC_TRANSFERS},
    measure::{self, Size, block_on, percentile},
    report::{Row, Target},
    server::{Kind, Server},
};

const PASSES: u64 = 30;
const CLIENTS: u64 = 100;
const LIVE_PASSES: u64 = 2;
/// Between blocks. It is far shorter than any chain's, but lets the node finish with the last.
const PAUSE: Duration = Duration::from_millis(60);

pub fn history(size: Size) -> anyhow::Result<Vec<Row>> {
    let mainnet = Mainnet::load()?;
    let scratch = measure::scratch()?;
    let passes = size.times(PASSES);
    let blocks = mainnet.blocks(passes);
    let packed = scratch.path().join("payloads.zst");
    if size == Size::Own {
        let mut zstd = Command::new("zstd");
        chains::pipe(zstd.args(["-3", "-T2", "-qo"]).arg(&packed), |mut out| {
            mainnet.write_payloads(blocks, &mut out)
        })?;
    }
    let server = Server::start_on(Kind::Blocklog, mainnet.store(blocks)?)?;
    block_on(server.settle())?;

    let check = |index, payload: &[u8]| {
        ensure!(payload == mainnet.payload(index), "block {index} is wrong");
        Ok(())
    };
    let dna = || {
        block_on(async {
            let channel = grpc::channel(&server).await?;
            let started = Instant::now();
            let mut reader = DnaReader::open(channel, Default::default()).await?;
            for index in 0..blocks {
                check(index, &reader.data().await?.data[0])?;
            }
            Ok(started.elapsed().as_secs_f64())
        })
    };
    let firehose = |encoding: Option<CompressionEncoding>| {
        block_on(async {
            let mut client = StreamClient::new(grpc::channel(&server).await?)
                .max_decoding_message_size(usize::MAX);
            if let Some(encoding) = encoding {
                client = client.accept_compressed(encoding);
            }
            let started = Instant::now();
            let mut responses = client.blocks(Request::default()).await?.into_inner();
            for index in 0..blocks {
                check(
                    index,
                    &responses
                        .message()
                        .await?
                        .and_then(|it| it.block)
                        .context("the stream ended")?
                        .value,
                )?;
            }
            Ok(started.elapsed().as_secs_f64())
        })
    };
    let usdc = || grpc::scan(&server, &[grpc::usdc()], USDC_TRANSFERS * passes);

    let megabytes = mainnet.megabytes(blocks);
    let zstd =
        || Ok(megabytes / measure::process(Command::new("zstd").arg("-dcq").arg(&packed))?.seconds);
    let row = |name, target, seconds: &dyn Fn() -> anyhow::Result<f64>| {
        let rounds = size.rounds(zstd, || Ok(megabytes / seconds()?))?;
        anyhow::Ok(Row::new(name, "MB/s", Target::AtLeast(target), rounds, server.peak_mib()?))
    };
    Ok(vec![
        row("Whole blocks over DNA", 0.6, &dna)?,
        row("Whole blocks over Firehose", 0.6, &|| firehose(None))?,
        row("Whole blocks over Firehose, with zstd", 0.6, &|| {
            firehose(Some(CompressionEncoding::Zstd))
        })?,
        row("USDC transfers over DNA v2", 10.0, &usdc)?,
    ])
}

/// From the newline that ends a block's line until each client has decoded its USDC transfers.
pub fn latency(size: Size) -> anyhow::Result<Vec<Row>> {
    let mainnet = Mainnet::load()?;
    let mut peak = 0.0;
    let round = || {
        let mut server = Server::start(Kind::Blocklog)?;
        let mut input = server.child.stdin.take().context("no pipe")?;
        input.write_all(evm::INIT.as_bytes())?;
        block_on(async {
            let open = async |_| {
                DnaReader::open(grpc::channel(&server).await?, grpc::filtered(&[grpc::usdc()]))
                    .await
            };
            let mut readers = try_join_all((0..size.times(CLIENTS)).map(open)).await?;
            let mut times = Vec::new();
            let mut logs = 0;
            for index in 0..mainnet.blocks(LIVE_PASSES) {
                mainnet.write_line(index, &mut input)?;
                tokio::time::sleep(PAUSE).await;
                let sent = Instant::now();
                input.write_all(b"\n")?;
                let receive = async |reader: &mut DnaReader| {
                    let data = reader.data().await?;
                    ensure!(
                        data.end_cursor.as_ref().is_some_and(|it| it.order_key == FIRST + index),
                        "a wrong block came"
                    );
                    Ok((grpc::count_logs(&data)?, sent.elapsed().as_secs_f64() * 1e3))
                };
                for (count, time) in try_join_all(readers.iter_mut().map(receive)).await? {
                    logs += count;
                    times.push(time);
                }
            }
            ensure!(
                logs == USDC_TRANSFERS * LIVE_PASSES * readers.len() as u64,
                "the clients got {logs} logs"
            );
            peak = server.peak_mib()?;
            Ok(percentile(times, 0.99))
        })
    };
    let rounds = size.rounds(|| Ok(0.0), round)?.into_iter().map(|(_, own)| (None, own));
    Ok(vec![Row::new(
        "A new block to 100 filtered clients, p99",
        "ms",
        Target::AtMost(25.0),
        rounds,
        peak,
    )])
}
