//! Load from wrk, on one thread of the same machine.

use std::{
    io::Write,
    net::SocketAddr,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, bail, ensure};
use tempfile::NamedTempFile;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/blocklog/load.lua");

pub struct Wrk {
    child: Child,
    _paths: NamedTempFile,
}

pub struct Load {
    pub requests: u64,
    pub per_second: f64,
    pub megabytes_per_second: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
}

impl Wrk {
    /// It posts bodies of `body_bytes`, or with 0 it reads.
    pub fn start(
        address: SocketAddr,
        paths: &[String],
        connections: u64,
        seconds: u64,
        body_bytes: u64,
    ) -> anyhow::Result<Self> {
        let mut file = NamedTempFile::new()?;
        writeln!(file, "{}", paths.join("\n"))?;
        let mut command = Command::new("wrk");
        command.args(
            format!("-t1 -c{connections} -d{seconds}s --timeout 60s http://{address}").split(' '),
        );
        command.args(["-s", SCRIPT, "--"]).arg(file.path()).arg(body_bytes.to_string());
        Ok(Self {
            child: command.stdout(Stdio::piped()).spawn().context("wrk is needed")?,
            _paths: file,
        })
    }

    /// Ends it early.
    pub fn interrupt(self) -> anyhow::Result<Load> {
        rustix::process::kill_process(
            rustix::process::Pid::from_child(&self.child),
            rustix::process::Signal::INT,
        )?;
        self.finish()
    }

    pub fn finish(self) -> anyhow::Result<Load> {
        let report = String::from_utf8(self.child.wait_with_output()?.stdout)?;
        let figures = report.lines().last().unwrap_or_default().split('\t').map(str::parse);
        let [requests, bytes, micros, p99, p999, failed] =
            figures.collect::<Result<Vec<f64>, _>>()?[..]
        else {
            bail!("wrk printed: {report}");
        };
        ensure!(failed == 0.0, "requests failed: {report}");
        Ok(Load {
            requests: requests as u64,
            per_second: requests * 1e6 / micros,
            megabytes_per_second: bytes / micros,
            p99_ms: p99 / 1e3,
            p999_ms: p999 / 1e3,
        })
    }
}
