//! Runs the executable, and writes input for it.

mod anvil;
pub mod data;
pub mod era;
pub mod evm;
pub mod fire;
mod nginx;
mod node;
mod ports;
pub mod proxy;
pub mod recorded;
pub mod relay;
pub mod rpc;
pub mod s3;
pub mod schema;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    sync::LazyLock,
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

pub use self::{anvil::Anvil, nginx::Nginx, node::Node};

/// Only a failing test ever waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A scratch folder in which commands run, so that their store is its `blocklog-data`.
pub struct Home {
    folder: TempDir,
    s3: Option<SocketAddr>,
}

impl Home {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), s3: None }
    }

    /// All its commands find S3 at this endpoint.
    pub fn with_s3(endpoint: SocketAddr) -> Self {
        Self { s3: Some(endpoint), ..Self::new() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// The executable, with `args` split on spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(executable());
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("BLOCKLOG_")) {
            command.env_remove(name);
        }
        command.env("BLOCKLOG_HTTP", "127.0.0.1:0").env("BLOCKLOG_GRPC", "127.0.0.1:0");
        if let Some(endpoint) = self.s3 {
            s3::aim(&mut command, endpoint);
        }
        command.args(args.split_whitespace()).current_dir(self.folder.path()).stdin(Stdio::null());
        command
    }

    /// The same, run by a shell after `setup`, and by `launcher` if there is one.
    pub fn command_after(&self, launcher: &str, setup: &str, args: &str) -> Command {
        let inner = self.command(args);
        let mut command = Command::new("env");
        command.args(launcher.split_whitespace()).args(["sh", "-c"]);
        command.arg(format!(r#"{setup} && exec "$@""#)).arg("sh").arg(executable());
        for (name, value) in inner.get_envs() {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command.args(inner.get_args()).current_dir(self.folder.path()).stdin(Stdio::null());
        command
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn run(&self, args: &str) -> String {
        succeed(&mut self.command(args))
    }

    /// The error output of a command that must fail.
    #[track_caller]
    pub fn fail(&self, args: &str) -> String {
        let Output { status, stderr, .. } = finish(&mut self.command(args));
        let stderr = String::from_utf8(stderr).unwrap();
        assert!(matches!(status.code(), Some(1 | 2)), "{status}: {stderr}");
        stderr
    }

    /// Makes the folder's `name` stand for a path, which may have spaces in it.
    pub fn link(&self, name: &str, path: &Path) {
        std::os::unix::fs::symlink(path, self.path(name)).unwrap();
    }

    /// Every block as FIRE lines, less their `lib_num`, which depends on the source.
    pub fn blocks(&self, args: &str) -> Vec<String> {
        let without_lib = |line: &str| {
            let mut fields: Vec<_> = line.splitn(9, ' ').collect();
            fields.remove(6);
            fields.join(" ")
        };
        self.run(&format!("export - {args}")).lines().skip(1).map(without_lib).collect()
    }

    /// A self-signed certificate for loopback, in `cert.pem` and `key.pem`.
    pub fn certify(&self) {
        let names = ["localhost".to_owned(), "127.0.0.1".to_owned()];
        let made = rcgen::generate_simple_self_signed(names).unwrap();
        self.write("cert.pem", made.cert.pem());
        self.write("key.pem", made.signing_key.serialize_pem());
    }

    /// The first chain, as `blocklog status` shows it.
    pub fn status(&self) -> Value {
        serde_json::from_str::<Value>(&self.run("status --json")).unwrap()["chains"][0].take()
    }

    pub fn serve(&self, args: &str) -> Node {
        Node::start(self.command(&format!("serve {args}")).stdin(Stdio::piped()))
    }
}

pub fn http_client() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE)
}

/// Serves a router on loopback for as long as the test runs, and returns its URL.
pub async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

/// An address on loopback that no other test or process is given, even while its server is down.
pub fn free_address() -> String {
    ports::reserve().to_string()
}

/// `BLOCKLOG_TEST_BINARY` names another, such as an optimized one.
pub fn executable() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let other = std::env::var_os("BLOCKLOG_TEST_BINARY");
        other.unwrap_or_else(|| env!("CARGO_BIN_EXE_blocklog").into()).into()
    });
    &PATH
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{status}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, parts: &[&str]) {
    for part in parts {
        assert!(text.as_ref().contains(part), "{part:?} is not in:\n{}", text.as_ref());
    }
}

/// Polls until `check` gives `Ok`. Its last `Err` says what was seen instead.
pub async fn eventually<T>(mut check: impl AsyncFnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match check().await {
            Ok(value) => return value,
            Err(seen) => assert!(Instant::now() < deadline, "gave up waiting: {seen}"),
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[test]
fn a_free_address_is_given_to_nobody_else_before_or_between_its_servers() {
    use std::net::{TcpListener, TcpStream};

    let home = Home::new();
    let reserved: Vec<_> = (0..32).map(|_| free_address()).collect();
    for _ in 0..2 {
        // Without the reservation, about twenty of these would get one of those ports.
        for _ in 0..5000 {
            let other = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
            assert!(!reserved.contains(&other.to_string()), "{other} was given out twice");
        }
        let node = home.serve(&format!("--http {}", reserved[0]));
        assert_eq!(node.address(), reserved[0]);
        TcpStream::connect(&reserved[0]).unwrap();
        node.kill();
        let refusal = TcpStream::connect(&reserved[0]).unwrap_err();
        assert_eq!(refusal.kind(), std::io::ErrorKind::ConnectionRefused);
    }
}

/// The output of a command that ends by itself. One that does not, such as a node that should have
/// refused to start, is killed, so that its test fails and does not hang.
#[track_caller]
pub fn finish(command: &mut Command) -> Output {
    let piped = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let child = piped.spawn().unwrap();
    let pid = child.id().to_string();
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
    match receiver.recv_timeout(3 * PATIENCE) {
        Ok(output) => output,
        Err(_) => {
            Command::new("kill").args(["-KILL", &pid]).status().unwrap();
            panic!("{command:?} did not end: {:?}", receiver.recv());
        }
    }
}
