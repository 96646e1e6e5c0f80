//! Starts blocklog or a baseline on loopback.

use std::{
    fs,
    net::{SocketAddr, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::{http::Connection, measure, ports};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Blocklog,
    /// The last release, which `tools/bench` builds.
    Released,
    /// Electric's Durable Streams server, which `tools/bench` installs.
    Peer,
    /// Serves the folder's files.
    Nginx,
}

impl Kind {
    pub fn command(self) -> anyhow::Result<Command> {
        let installed =
            |name| std::env::var_os(name).map(Command::new).context("run this through tools/bench");
        match self {
            Self::Blocklog => Ok(measure::blocklog()),
            Self::Released => installed("BLOCKLOG_BENCH_RELEASED"),
            Self::Peer => installed("BLOCKLOG_BENCH_PEER"),
            Self::Nginx => Ok(Command::new("nginx")),
        }
    }
}

pub struct Server {
    pub child: Child,
    pub address: SocketAddr,
    pub grpc_url: String,
    _folder: Option<TempDir>,
}

impl Server {
    pub fn start(kind: Kind) -> anyhow::Result<Self> {
        Self::start_on(kind, measure::scratch()?)
    }

    pub fn start_on(kind: Kind, folder: TempDir) -> anyhow::Result<Self> {
        let mut server = Self::start_in(kind, folder.path())?;
        server._folder = Some(folder);
        Ok(server)
    }

    /// blocklog reads blocks from its standard input.
    pub fn start_in(kind: Kind, folder: &Path) -> anyhow::Result<Self> {
        Self::start_with(kind, folder, |command| {
            command.args((kind == Kind::Blocklog).then_some("--stdin"));
        })
    }

    /// `adjust` adds to the command.
    pub fn start_with(
        kind: Kind,
        folder: &Path,
        adjust: impl FnOnce(&mut Command),
    ) -> anyhow::Result<Self> {
        let address = ports::reserve();
        let grpc = ports::reserve();
        let mut command = kind.command()?;
        let args = match kind {
            Kind::Blocklog | Kind::Released => {
                format!("serve --log-level error --http {address} --grpc {grpc} --data-dir")
            }
            Kind::Peer => format!(
                "--host 127.0.0.1 --port {} --durability wal --wal-shards 2 --worker-threads 2 --data-dir",
                address.port()
            ),
            Kind::Nginx => {
                fs::write(folder.join("nginx.conf"), nginx_config(address))?;
                "-e stderr -c nginx.conf -p".to_owned()
            }
        };
        command.args(args.split(' ')).arg(folder).stdin(Stdio::piped()).stdout(Stdio::null());
        adjust(&mut command);
        let server = Self {
            child: command.spawn()?,
            address,
            grpc_url: format!("http://{grpc}"),
            _folder: None,
        };

        let deadline = Instant::now() + Duration::from_secs(30);
        while TcpStream::connect(address).is_err() {
            ensure!(Instant::now() < deadline, "{kind:?} did not start");
            thread::sleep(Duration::from_millis(1));
        }
        Ok(server)
    }

    /// Waits until blocklog's chain is as `is_done` wants it in `/status`.
    pub async fn wait_for(&self, is_done: impl Fn(&Value) -> bool) -> anyhow::Result<()> {
        let mut connection = Connection::open(self.address).await?;
        loop {
            let status: Value = serde_json::from_slice(connection.get("/status").await?.body)?;
            let chain = &status["chains"][0];
            ensure!(chain["source"]["error"].is_null(), "the source failed: {chain}");
            if is_done(chain) {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Until its views have caught up, a node is busy with more than what it is asked.
    pub async fn settle(&self) -> anyhow::Result<()> {
        self.wait_for(|chain| chain["views"]["lag_blocks"] == 0).await
    }

    pub fn peak_mib(&self) -> anyhow::Result<f64> {
        Ok(self.kibibytes("VmHWM:")? / 1024.0)
    }

    /// A figure of the process's memory.
    pub fn kibibytes(&self, field: &str) -> anyhow::Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let value =
            status.lines().find_map(|line| line.strip_prefix(field)).context("no such figure")?;
        Ok(value.trim_end_matches("kB").trim().parse()?)
    }
}

/// One process, so that killing it ends it all.
fn nginx_config(address: SocketAddr) -> String {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path {it};"))
        .concat();
    format!(
        "daemon off; master_process off; pid pid; error_log stderr; events {{}}
         http {{ {temporary} access_log off; sendfile on; keepalive_requests 1000000;
                 server {{ listen {address}; root .; }} }}"
    )
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
