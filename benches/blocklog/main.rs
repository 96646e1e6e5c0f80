//! Whole-process benchmarks. Each workload runs beside its baseline in alternating rounds and checks
//! its result. It then runs once at ten times its size. Name workloads as arguments to run only those.

mod appends;
mod archive;
mod backfill;
mod blocks;
mod bucket;
mod catch_up;
mod chains;
mod compaction;
mod contention;
#[path = "../../tests/blocklog/harness/data.rs"]
#[allow(dead_code, clippy::unwrap_used)]
mod data;
mod dna;
#[path = "../../tests/blocklog/harness/era.rs"]
#[allow(dead_code, clippy::unwrap_used)]
mod era;
#[path = "../../tests/blocklog/harness/evm.rs"]
#[allow(dead_code, clippy::unwrap_used)]
mod evm;
mod filters;
mod grpc;
mod http;
mod jsonrpc;
mod live;
mod measure;
mod memory;
mod memory_bucket;
#[path = "../../tests/blocklog/harness/ports.rs"]
#[allow(clippy::unwrap_used)]
mod ports;
mod provider;
#[path = "../../tests/blocklog/harness/recorded.rs"]
#[allow(dead_code, clippy::unwrap_used)]
mod recorded;
mod report;
mod restart;
#[path = "../../tests/blocklog/harness/s3.rs"]
#[allow(dead_code, clippy::unwrap_used)]
mod s3;
mod scale;
mod segments;
mod server;
mod sources;
mod stream_archive;
mod subscriptions;
mod wrk;

use std::path::Path;

use anyhow::ensure;

use self::{measure::Size, report::Row};

type Workload = fn(Size) -> anyhow::Result<Vec<Row>>;

const WORKLOADS: &[(&str, Workload)] = &[
    ("appends", appends::concurrent),
    ("sustained", appends::sustained),
    ("serial", appends::serial),
    ("stream-archive", stream_archive::run),
    ("subscriptions", subscriptions::run),
    ("hot", catch_up::hot),
    ("cold", catch_up::cold),
    ("fan-out", live::fan_out),
    ("idle", live::idle),
    ("backfill", backfill::run),
    ("rpc", sources::rpc),
    ("era", sources::era),
    ("websocket", sources::websocket),
    ("blocks", blocks::history),
    ("dna", dna::run),
    ("jsonrpc", jsonrpc::run),
    ("latency", blocks::latency),
    ("contention", contention::run),
    ("restart", restart::run),
    ("filters", filters::run),
    ("memory", memory::run),
    ("archive", archive::run),
    ("segments", segments::run),
    ("compaction", compaction::run),
    ("history", scale::history),
    ("scale", scale::run),
];

fn main() -> anyhow::Result<()> {
    let (flags, wanted): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|arg| arg.starts_with('-'));
    let names: Vec<_> = WORKLOADS.iter().map(|(name, _)| *name).collect();
    for name in &wanted {
        ensure!(names.contains(&name.as_str()), "the workloads are {}", names.join(", "));
    }
    let mut all = Vec::new();
    for (name, run) in
        WORKLOADS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name))
    {
        println!("== {name}");
        let mut rows = run(Size::Own)?;
        if !flags.iter().any(|flag| flag == "--quick") {
            for large in run(Size::Tenfold)? {
                let own = rows.iter_mut().find(|row| row.name == large.name);
                own.into_iter().for_each(|row| row.scaled(&large));
            }
        }
        rows.iter().for_each(|row| println!("{row}"));
        all.extend(rows);
    }
    println!("\n{}", report::HEADING);
    all.iter().for_each(|row| println!("{row}"));
    let chart = Path::new(env!("CARGO_TARGET_TMPDIR")).join("performance.svg");
    std::fs::write(&chart, report::chart(&all))?;
    println!("\nThe chart is in {}", chart.display());
    Ok(())
}
