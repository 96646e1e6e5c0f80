//! `blocklog simulate`

use std::{
    io::{self, BufWriter, Write},
    thread,
    time::Duration,
};

use clap::ValueEnum;
use rayon::prelude::*;

use super::values;
use crate::{ingest::fire, kinds::evm, simulate};

/// Block 0 is at the start of 2024, and timestamps are 12 seconds apart at any pace of printing.
const GENESIS_SECONDS: u64 = 1_704_067_200;
const SECONDS_PER_BLOCK: u64 = 12;
/// The limit keeps timestamps within 64 bits of nanoseconds.
const MAX_BLOCKS: u64 = 1_000_000_000;
/// How many blocks are made at once, on all cores, when there is no pause between them.
const BLOCKS_AT_ONCE: usize = 32;

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Profile {
    /// Small blocks with a few accounts, tokens and pools
    Demo,
    /// Extended blocks of 1.3 MB, with the statistics of Ethereum's
    Mainnet,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The same seed gives the same chain
    #[arg(long, value_name = "N", default_value_t = simulate::DEFAULT_SEED, value_parser = values::number(0..=u64::MAX))]
    seed: u64,

    /// What the blocks hold
    #[arg(long, default_value = "demo")]
    profile: Profile,

    /// Stop after this many canonical blocks, counted from block 0 [default: go on]
    #[arg(long, value_name = "N", value_parser = values::number(1..=MAX_BLOCKS))]
    blocks: Option<u64>,

    /// The pause between blocks [default: none with --blocks, otherwise 1s]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    interval: Option<Duration>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pause = args.interval.unwrap_or(Duration::from_secs(args.blocks.is_none().into()));
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    fire::write_init(&mut out, evm::PAYLOAD_TYPE)?;
    let profile = match args.profile {
        Profile::Demo => simulate::Profile::Demo,
        Profile::Mainnet => simulate::Profile::Mainnet,
    };
    let line = |slot: simulate::Slot| {
        let (header, payload) =
            slot.build(profile, GENESIS_SECONDS + slot.number * SECONDS_PER_BLOCK);
        let mut line = Vec::new();
        fire::write_block(&mut line, &header, &payload).map(|()| line)
    };
    let mut slots = simulate::slots(args.seed, 0, args.blocks.unwrap_or(MAX_BLOCKS) - 1).peekable();
    while slots.peek().is_some() {
        let some =
            Vec::from_iter(slots.by_ref().take(if pause.is_zero() { BLOCKS_AT_ONCE } else { 1 }));
        for line in some.into_par_iter().map(line).collect::<Vec<_>>() {
            out.write_all(&line?)?;
        }
        if !pause.is_zero() {
            out.flush()?;
            thread::sleep(pause);
        }
    }
    Ok(out.flush()?)
}
