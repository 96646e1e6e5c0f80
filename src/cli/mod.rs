//! The command line: a file for each command. Flags go no further than this module.

mod access_args;
mod archive_args;
mod args;
mod backfill;
mod backup;
mod chain;
mod client;
mod compact;
mod config;
mod confirm;
mod export;
mod follow;
mod jsonrpc_args;
mod key;
mod offline;
mod online;
mod refetch;
mod remote_args;
mod rewind;
mod serve;
mod simulate;
mod source_args;
mod status;
mod stream;
mod stream_args;
mod tail;
mod values;
mod verify;
mod view_args;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    prelude::*,
};

use crate::maintain::MaintainError;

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
    /// Load history from files, folders, an era mirror, JSON-RPC nodes or a Firehose endpoint
    Backfill(Box<backfill::Args>),
    /// Show each chain's head, finality and source
    Status(status::Args),
    /// Follow a running node's blocks, reorgs and finality
    Tail(tail::Args),
    /// Check everything that is stored, and list every fault
    Verify(verify::Args),
    /// Recompress final blocks, apply retention, and give the space back
    Compact(compact::Args),
    /// Take a chain's head and finality back to a block
    Rewind(rewind::Args),
    /// Write a chain's blocks as dbin bundles or FIRE lines
    Export(export::Args),
    /// Make a consistent copy of the store, even while a node is running
    Backup(backup::Args),
    /// Remove a chain from the store
    Chain(chain::Args),
    /// Create, append to, read, follow, list and delete a running node's streams
    Stream(stream::Args),
    /// Make, list and revoke API keys
    Key(key::Args),
    /// Print a simulated EVM chain as FIRE lines
    Simulate(simulate::Args),
}

/// Runs the `blocklog` command with this process's arguments.
pub fn run() -> ExitCode {
    match dispatch() {
        Ok(()) => ExitCode::SUCCESS,
        // Whatever reads our output has closed it, as `| head` does. That is not a failure.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch() -> anyhow::Result<()> {
    let (mut cli, config) = config::parse(std::env::args_os().collect())?;
    if let Command::Serve(args) = &cli.command
        && let Some(name) = args.implied_chain(&config.chains)?
    {
        cli = config.flags_for(&name)?;
    }
    match cli.command {
        Command::Serve(args) => serve::run(*args, config.chains),
        Command::Backfill(args) => backfill::run(*args),
        Command::Verify(args) => verify::run(&args),
        Command::Compact(args) => compact::run(args, &config),
        Command::Rewind(args) => rewind::run(&args),
        Command::Export(args) => export::run(&args),
        Command::Backup(args) => backup::run(&args),
        Command::Chain(args) => chain::run(&args),
        Command::Stream(args) => stream::run(args),
        Command::Key(args) => key::run(args),
        Command::Status(args) => status::run(&args),
        Command::Tail(args) => tail::run(&args),
        Command::Simulate(args) => simulate::run(&args),
    }
}

/// The options of a node that `blocklog serve` would start with these flags.
#[cfg(test)]
pub fn serve_options(flags: &[&str]) -> anyhow::Result<crate::node::NodeOptions> {
    match Cli::try_parse_from([&["blocklog", "serve"], flags].concat())?.command {
        Command::Serve(args) => serve::options(*args, Vec::new()),
        _ => unreachable!("the command is serve"),
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let cause = match error.downcast_ref() {
        Some(MaintainError::Io(_, cause)) => Some(cause),
        _ => error.downcast_ref::<io::Error>(),
    };
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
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
    // A command that opens the store twice gets here twice.
    let _ = tracing_subscriber::registry().with(format).with(filter).try_init();
}

fn wants_colour(output: &impl IsTerminal) -> bool {
    output.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}
