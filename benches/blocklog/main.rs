//! Whole-process benchmarks. Each workload runs beside its baseline in alternating rounds, checks
//! its result, and prints medians and ratios. Name workloads as arguments to run only those.

mod appends;
mod backfill;
#[path = "../../tests/blocklog/harness/data.rs"]
#[allow(dead_code, clippy::unwrap_used)]
mod data;
#[path = "../../tests/blocklog/harness/evm.rs"]
#[allow(dead_code, clippy::unwrap_used)]
mod evm;
mod filters;
mod measure;
mod memory;
mod server;

use anyhow::ensure;

type Workload = fn() -> anyhow::Result<()>;

const WORKLOADS: &[(&str, Workload)] = &[
    ("appends", appends::run),
    ("backfill", backfill::run),
    ("filters", filters::run),
    ("memory", memory::run),
];

fn main() -> anyhow::Result<()> {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let names: Vec<_> = WORKLOADS.iter().map(|(name, _)| *name).collect();
    for name in &wanted {
        ensure!(names.contains(&name.as_str()), "the workloads are {}", names.join(", "));
    }
    for (name, run) in WORKLOADS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n== {name}");
            run()?;
        }
    }
    Ok(())
}
