//! A real S3 server on loopback, and a relay that can stand between it and a node.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use super::{data, ports};

pub const URL: &str = "s3://history/some/prefix";

pub struct S3 {
    child: Child,
    pub address: SocketAddr,
}

impl S3 {
    /// moto, with the bucket made.
    pub fn start() -> Option<Self> {
        let address = ports::reserve();
        let mut command = Command::new(data::client("python/bin/moto_server")?);
        command.args(["-H", "127.0.0.1", "-p", &address.port().to_string()]);
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let s3 = Self { child, address };
        let started = Instant::now();
        while TcpStream::connect(address).is_err() {
            assert!(started.elapsed() < Duration::from_secs(60), "the S3 server did not start");
            thread::sleep(Duration::from_millis(20));
        }
        s3.ask("PUT", "");
        Some(s3)
    }

    /// The answer to a request about the bucket, which must succeed.
    pub fn ask(&self, method: &str, query: &str) -> String {
        let mut socket = TcpStream::connect(self.address).unwrap();
        let mut answer = String::new();
        let host = self.address;
        write!(
            socket,
            "{method} /history{query} HTTP/1.0\r\nHost: {host}\r\nContent-Length: 0\r\n\r\n"
        )
        .unwrap();
        socket.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
        answer
    }

    /// How many objects the default chain has in one folder, such as `pages`.
    pub fn objects(&self, kind: &str) -> usize {
        let query = format!("?list-type=2&prefix=some/prefix/chains/default/{kind}/");
        self.ask("GET", &query).matches("<Key>").count()
    }

    /// Of all its objects.
    pub fn bytes(&self) -> u64 {
        let listing = self.ask("GET", "?list-type=2&max-keys=1000000");
        let sizes = listing.split("<Size>").skip(1);
        sizes.map(|rest| rest.split('<').next().unwrap().parse::<u64>().unwrap()).sum()
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Gives a command static credentials and this endpoint, and nothing that would lead it elsewhere.
pub fn aim(command: &mut Command, endpoint: SocketAddr) -> &mut Command {
    let leads_away =
        |name: &String| name.starts_with("AWS_") || name.to_lowercase().ends_with("_proxy");
    for name in std::env::vars().map(|(name, _)| name).filter(leads_away) {
        command.env_remove(name);
    }
    command.envs([("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "hush-hush")]);
    command.env("AWS_REGION", "us-east-1").env("AWS_ENDPOINT_URL", format!("http://{endpoint}"))
}

pub struct Relay {
    pub address: SocketAddr,
    /// Added to each request.
    delay: Duration,
    /// Requests stall once they have carried this many more bytes.
    pub allowance: AtomicU64,
    pub answered_bytes: AtomicU64,
}

impl Relay {
    pub fn start(server: SocketAddr, delay: Duration) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let allowance = u64::MAX.into();
        let relay = Arc::new(Self { address, delay, allowance, answered_bytes: 0.into() });
        let weak = Arc::downgrade(&relay);
        thread::spawn(move || {
            while let (Ok((client, _)), Some(relay)) = (listener.accept(), weak.upgrade()) {
                thread::spawn(move || relay.carry(&client, &TcpStream::connect(server)?));
            }
        });
        relay
    }

    fn carry(&self, client: &TcpStream, server: &TcpStream) -> io::Result<()> {
        let is_answered = AtomicBool::new(true);
        thread::scope(|scope| {
            scope.spawn(|| {
                copy(server, client, |bytes| {
                    is_answered.store(true, SeqCst);
                    self.answered_bytes.fetch_add(bytes, SeqCst);
                })
            });
            copy(client, server, |bytes| {
                if is_answered.swap(false, SeqCst) {
                    thread::sleep(self.delay);
                }
                let spend = |left: u64| Some(left.saturating_sub(bytes));
                while self.allowance.fetch_update(SeqCst, SeqCst, spend) == Ok(0) {
                    thread::sleep(Duration::from_millis(20));
                }
            })
        })
    }
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, before: impl Fn(u64)) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    to.set_nodelay(true)?;
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        before(len as u64);
        to.write_all(&buffer[..len])?;
    }
    to.shutdown(Shutdown::Write)
}
