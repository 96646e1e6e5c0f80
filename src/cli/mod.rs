//! The command line: a file for each command. Flags go no further than this module.

mod args;
mod backfill;
mod client;
mod config;
mod serve;
mod simulate;
mod status;
mod stream_args;
mod tail;
mod values;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    prelude::*,
};

/// A stream node: a durable, reorg-aware block log, served over the protocols that indexers speak.
#[derive(Parser)]
#[command(name = "blocklog", version, max_term_width = 100)]
#[command(after_help = "To see it run: blocklog serve --demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve every stored chain, and follow a source if one is given
    Serve(Box<serve::Args>),
    /// Load files of FIRE lines into a chain
    Backfill(backfill::Args),
    /// Show each chain's head, finality and source
    Status(status::Args),
    /// Follow a running node's blocks, reorgs and finality
    Tail(tail::Args),
    /// Print a simulated EVM chain as FIRE lines
    Simulate(simulate::Args),
}

/// Runs the `blocklog` command with this process's arguments.
pub fn run() -> ExitCode {
    match dispatch() {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read our output has seen enough, as with `| head`.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch() -> anyhow::Result<()> {
    let (cli, listed_chains) = config::parse(std::env::args_os().collect())?;
    match cli.command {
        Command::Serve(args) => serve::run(*args, listed_chains),
        Command::Backfill(args) => backfill::run(args),
        Command::Status(args) => status::run(&args),
        Command::Tail(args) => tail::run(&args),
        Command::Simulate(args) => simulate::run(&args),
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
}

fn start_logging(level: LevelFilter) {
    let format = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(wants_colour(&io::stderr()))
        .with_target(false)
        // Reporting a closed stderr on stderr would panic.
        .log_internal_errors(false);
    let others = level.min(LevelFilter::WARN);
    let filter = Targets::new().with_target("blocklog", level).with_default(others);
    tracing_subscriber::registry().with(format).with(filter).init();
}

fn wants_colour(output: &impl IsTerminal) -> bool {
    output.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}
