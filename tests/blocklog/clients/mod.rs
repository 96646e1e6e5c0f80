//! Real third-party software, unchanged, against the node. Its drivers are in `tests/clients`.

mod anvil;
mod apibara;
mod apps;
mod console;
mod durable;
mod failover;
mod firehose;
pub mod indexer;
mod jsonrpc;
mod oracle;
mod protocols;
mod tracer;
mod traces;
mod wallet;

use std::{
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
};

use crossbeam_channel::Receiver;
use serde_json::Value;

use crate::harness::{PATIENCE, data};

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(name)
}

fn python(script: &str) -> Option<Command> {
    let mut command = Command::new(data::client("python/bin/python")?);
    command.arg(source("python").join(script));
    Some(command)
}

fn javascript(script: &str) -> Option<Command> {
    data::client("")?;
    let mut command = Command::new("node");
    command.arg(source(script));
    Some(command)
}

/// A driver that prints a line of JSON for each thing that its client receives.
struct Driver {
    child: Child,
    lines: Receiver<String>,
}

impl Driver {
    fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
        let (sender, lines) = crossbeam_channel::unbounded();
        let output = BufReader::new(child.stdout.take().unwrap());
        thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|l| sender.send(l))
        });
        Self { child, lines }
    }

    /// An empty line only says that a long script is getting on, and starts the time limit again.
    #[track_caller]
    fn next(&self) -> Value {
        loop {
            let line = self.lines.recv_timeout(PATIENCE).expect("the client stopped");
            if !line.is_empty() {
                return serde_json::from_str(&line).unwrap();
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
