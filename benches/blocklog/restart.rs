//! From the start of a node that was killed until it is ready and has served a stream.

use std::time::Instant;

use tempfile::TempDir;

use crate::{
    appends::{BODY_BYTES, CONNECTIONS},
    chains,
    http::{self, Connection},
    measure::{self, Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
    wrk::Wrk,
};

const BLOCKS: u64 = 1_000_000;
const STREAMS: u64 = 100_000;

/// The baseline is a tenth of the store, so this is a tenfold run already.
pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let small = store(10)?;
    let large = store(1)?;
    let mut peak = 0f64;
    let own = || restart(&large).map(|(millis, mebibytes)| (peak = peak.max(mebibytes), millis).1);
    let rounds = size.rounds(|| Ok(restart(&small)?.0), own)?;
    Ok(vec![Row::new(
        "Ready after kill -9, against a tenth of the store",
        "ms",
        Target::AtMost(2.0),
        rounds,
        peak,
    )])
}

fn store(divisor: u64) -> anyhow::Result<TempDir> {
    let folder = chains::sparse(BLOCKS / divisor)?;
    let server = Server::start_in(Kind::Blocklog, folder.path())?;
    block_on(http::create(server.address, 0..STREAMS / divisor))?;
    block_on(server.settle())?;
    Ok(folder)
}

/// Each kill follows a second of appends, so that there is a log to replay.
fn restart(folder: &TempDir) -> anyhow::Result<(f64, f64)> {
    let server = Server::start_in(Kind::Blocklog, folder.path())?;
    Wrk::start(server.address, &[http::path(0)], CONNECTIONS, 1, BODY_BYTES)?.finish()?;
    drop(server);
    measure::settle_disk()?;

    let started = Instant::now();
    let server = Server::start_in(Kind::Blocklog, folder.path())?;
    block_on(async {
        let mut connection = Connection::open(server.address).await?;
        connection.get("/readyz").await?;
        connection.get(&format!("{}?offset=now", http::path(0))).await.map(drop)
    })?;
    Ok((started.elapsed().as_secs_f64() * 1e3, server.peak_mib()?))
}
