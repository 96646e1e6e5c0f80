//! Reading streams from their start. Each is first read back and checked record by record. wrk then
//! asks for its chunks in turn, as each server cut them.

use crate::{
    http,
    measure::{self, Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
    wrk::Wrk,
};

const HOT_BYTES: u64 = 32 << 20;
const COLD_BYTES: u64 = 2 << 30;
const COLD_STREAMS: u64 = 16;
const CONNECTIONS: u64 = 16;
const SECONDS: u64 = 3;

struct Filled(Server, Vec<String>);

impl Filled {
    fn new(kind: Kind, streams: u64, total: u64, record: usize) -> anyhow::Result<Self> {
        let server = Server::start(kind)?;
        let paths = block_on(http::fill(server.address, 0..streams, total, record))?;
        measure::settle_disk()?;
        Ok(Self(server, paths))
    }

    fn read(&self, seconds: u64) -> anyhow::Result<f64> {
        Ok(Wrk::start(self.0.address, &self.1, CONNECTIONS, seconds, 0)?
            .finish()?
            .megabytes_per_second)
    }

    fn against(
        &self,
        baseline: Option<Self>,
        size: Size,
        name: &str,
        target: Target,
    ) -> anyhow::Result<Row> {
        let read_baseline = || baseline.as_ref().map_or(Ok(0.0), |baseline| baseline.read(SECONDS));
        let rounds = size.rounds(read_baseline, || self.read(size.times(SECONDS).min(15)))?;
        Ok(Row::new(name, "MB/s", target, rounds, self.0.peak_mib()?))
    }
}

pub fn hot(size: Size) -> anyhow::Result<Vec<Row>> {
    let fill = |kind| Filled::new(kind, 1, size.times(HOT_BYTES), 1 << 10);
    let own = fill(Kind::Blocklog)?;
    let peer = (size == Size::Own).then(|| fill(Kind::Peer)).transpose()?;
    let mut rows = vec![own.against(peer, size, "Catch-up, hot", Target::AtLeast(0.9))?];
    if size == Size::Own {
        let folder = measure::scratch()?;
        std::fs::write(folder.path().join("file"), vec![7; HOT_BYTES as usize])?;
        let nginx = Filled(Server::start_on(Kind::Nginx, folder)?, vec!["/file".to_owned()]);
        rows.push(own.against(
            Some(nginx),
            size,
            "Catch-up, hot, against nginx on a file",
            Target::None,
        )?);
    }
    Ok(rows)
}

/// Writing 20 GiB in small appends would take too long, so only large ones are run tenfold.
pub fn cold(size: Size) -> anyhow::Result<Vec<Row>> {
    let records = [1 << 10, 64 << 10].into_iter().skip(usize::from(size == Size::Tenfold));
    let row = |record: usize| {
        let fill = |kind| Filled::new(kind, COLD_STREAMS, size.times(COLD_BYTES), record);
        let own = fill(Kind::Blocklog)?;
        let peer = (size == Size::Own).then(|| fill(Kind::Peer)).transpose()?;
        own.against(
            peer,
            size,
            &format!("Catch-up over 2 GiB of {} KiB appends", record >> 10),
            Target::AtLeast(0.6),
        )
    };
    records.map(row).collect()
}
