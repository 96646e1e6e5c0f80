//! Starts blocklog or its peer on loopback.

use std::{
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::measure::{self, BLOCKLOG};

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Blocklog,
    /// Electric's Durable Streams server, which `tools/bench` installs.
    Peer,
}

pub struct Server {
    child: Child,
    pub url: String,
    pub grpc_url: String,
    _folder: TempDir,
}

impl Server {
    pub fn start(kind: Kind) -> anyhow::Result<Self> {
        Self::start_on(kind, measure::scratch()?)
    }

    pub fn start_on(kind: Kind, folder: TempDir) -> anyhow::Result<Self> {
        let listeners = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let (address, grpc) = (listeners[0].local_addr()?, listeners[1].local_addr()?);
        drop(listeners);
        let (program, args) = match kind {
            Kind::Blocklog => (BLOCKLOG.into(), format!("serve --http {address} --grpc {grpc}")),
            Kind::Peer => (
                std::env::var_os("BLOCKLOG_BENCH_PEER").context("run this through tools/bench")?,
                format!(
                    "--host 127.0.0.1 --port {} --durability wal --wal-shards 2 --worker-threads 2",
                    address.port()
                ),
            ),
        };
        let mut command = Command::new(program);
        command.args(args.split(' ')).arg("--data-dir").arg(folder.path()).stdout(Stdio::null());
        let server = Self {
            child: command.spawn()?,
            url: format!("http://{address}"),
            grpc_url: format!("http://{grpc}"),
            _folder: folder,
        };

        let deadline = Instant::now() + Duration::from_secs(30);
        while TcpStream::connect(address).is_err() {
            ensure!(Instant::now() < deadline, "{kind:?} did not start");
            thread::sleep(Duration::from_millis(20));
        }
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
