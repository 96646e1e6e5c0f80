//! How small and how fast compaction is on the real blocks, and whether retention gives space back.

use std::{
    fs,
    io::Write,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};

use crate::{
    chains::{self, FIRST, Mainnet},
    data, evm,
    measure::{self, Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
};

/// The size of the 23 blocks as Firehose's bundle, compressed with zstd.
const BUNDLE_BYTES: f64 = 7_448_339.0;
const FED_BLOCKS: u64 = 2000;
const KEPT_BLOCKS: u64 = 50;
/// A node reclaims space every half a minute.
const RECLAIM_TIME: Duration = Duration::from_secs(65);

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let mainnet = Mainnet::load()?;
    let scratch = measure::scratch()?;
    let payloads = scratch.path().join("payloads");
    fs::write(&payloads, mainnet.payloads.concat())?;
    let megabytes = mainnet.megabytes(mainnet.blocks(1));
    let zstd = || measure::process(Command::new("zstd").args(["-9", "-T2", "-cq"]).arg(&payloads));
    let mut rows = Vec::new();
    for (name, flags, targets) in [
        ("Compacting the 23 real blocks", &[][..], [Target::AtLeast(0.15), Target::AtMost(0.95)]),
        ("The same with `--plain-payloads`", &["--plain-payloads"], [Target::None; 2]),
    ] {
        let (mut bytes, mut peak) = (0.0, 0.0);
        let compact = || {
            let store = measure::scratch()?;
            let input = data::real(data::ETHEREUM).context("the real blocks are needed")?;
            measure::process(measure::backfill(&store, &input).arg("--final"))?;
            let run = measure::process(
                measure::blocklog().args(["compact", "--data-dir"]).arg(store.path()).args(flags),
            )?;
            (bytes, peak) = (measure::store_bytes(store.path(), None) as f64, run.peak_mib);
            Ok(megabytes / run.seconds)
        };
        let rounds = size.rounds(|| Ok(megabytes / zstd()?.seconds), compact)?;
        rows.push(Row::new(name, "MB/s", targets[0], rounds, peak));
        let sizes = [(Some(BUNDLE_BYTES / 1e6), bytes / 1e6)];
        rows.push(Row::new("That store, against their bundle", "MB", targets[1], sizes, peak));
    }
    rows.push(retention(&mainnet)?);
    Ok(rows)
}

/// Two chains are fed in step, so that they share every file. One keeps a few blocks, and the other, which
/// gets a block for each twenty of the first, keeps all.
fn retention(mainnet: &Mainnet) -> anyhow::Result<Row> {
    let folder = measure::scratch()?;
    let pipe = folder.path().join("pipe");
    ensure!(Command::new("mkfifo").arg(&pipe).status()?.success(), "mkfifo failed");
    let config = folder.path().join("config.toml");
    let second = format!("[[chains]]\nchain = 'second'\ncommand = ['cat', '{}']", pipe.display());
    fs::write(
        &config,
        format!(
            "[[chains]]\nchain = 'first'\nstdin = true\nfinality-depth = 8\nkeep-blocks = {KEPT_BLOCKS}\n{second}"
        ),
    )?;
    let mut server = Server::start_with(Kind::Blocklog, folder.path(), |command| {
        command.args(["--no-views", "--config"]).arg(&config);
    })?;
    let mut first = server.child.stdin.take().context("no pipe")?;
    let mut second = fs::OpenOptions::new().write(true).open(&pipe)?;
    first.write_all(evm::INIT.as_bytes())?;
    second.write_all(evm::INIT.as_bytes())?;
    for index in 0..FED_BLOCKS {
        mainnet.write_line(index, &mut first).and_then(|()| first.write_all(b"\n"))?;
        if index % 20 == 0 {
            mainnet.write_line(index / 20, &mut second).and_then(|()| second.write_all(b"\n"))?;
        }
    }
    block_on(server.wait_for(|chain| chain["head"]["number"] == FIRST + FED_BLOCKS - 1))?;

    let kept = chains::store(1000, |mut out| {
        mainnet.write_lines(0..KEPT_BLOCKS + FED_BLOCKS / 20, &mut out)
    })?;
    drop(Server::start_in(Kind::Blocklog, kept.path())?);
    let without_log = |folder: &std::path::Path| {
        (measure::store_bytes(folder, None) - measure::store_bytes(folder, Some("log"))) as f64
            / 1e6
    };
    let kept = without_log(kept.path());
    let started = Instant::now();
    while without_log(folder.path()) > 2.0 * kept && started.elapsed() < RECLAIM_TIME {
        thread::sleep(Duration::from_secs(1));
    }
    let sizes = [(Some(kept), without_log(folder.path()))];
    Ok(Row::new(
        "`keep-blocks` beside a second chain, against what is kept",
        "MB",
        Target::AtMost(2.0),
        sizes,
        server.peak_mib()?,
    ))
}
