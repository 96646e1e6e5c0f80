//! History in object storage, and replicas that read it.

mod failover;
mod faults;
mod losses;
mod offline;
mod replica;
mod retries;
mod serving;
mod streams;
mod summary;
mod views;

use std::{
    fs,
    net::SocketAddr,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    process::Stdio,
};

use serde_json::{Value, json};
use tonic::Status;

use crate::{
    filters::client::firehose_all,
    harness::{Home, Node, eventually, evm::firehose, fire, s3},
};

/// Where a test's archive is.
#[derive(Clone)]
enum Bucket {
    Folder(PathBuf),
    S3(SocketAddr),
}

impl Bucket {
    fn within(home: &Home) -> Self {
        Self::Folder(home.path("bucket"))
    }

    fn try_serve(&self, home: &Home, args: &str) -> Result<Node, String> {
        let mut command = home.command(&format!("serve {args} --archive"));
        match self {
            Self::Folder(path) => command.arg(url::Url::from_file_path(path).unwrap().as_str()),
            Self::S3(endpoint) => s3::aim(command.arg(s3::URL), *endpoint),
        };
        Node::try_start(command.stdin(Stdio::piped()))
    }

    fn serve(&self, home: &Home, args: &str) -> Node {
        self.try_serve(home, args).unwrap()
    }

    fn replica(&self, home: &Home, primary: &Node, args: &str) -> Node {
        self.serve(home, &format!("--replica --firehose http://{} {args}", primary.grpc[0]))
    }
}

/// The objects of the segments in a home's bucket, in order.
fn segments(home: &Home) -> Vec<PathBuf> {
    objects(home, "segments")
}

fn objects(home: &Home, kind: &str) -> Vec<PathBuf> {
    let folder = fs::read_dir(home.path("bucket/chains/default").join(kind)).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn noise(number: u64) -> Vec<u8> {
    let mut bytes = vec![0; 1 << 20];
    fastrand::Rng::with_seed(number).fill(&mut bytes);
    bytes
}

/// Blocks that are final at once, each with this many bytes of its noise, which do not compress.
pub fn noisy_blocks(numbers: RangeInclusive<u64>, bytes: usize) -> String {
    let line = |n| fire::line(n, &format!("m{n}"), &format!("m{}", n - 1), n, &noise(n)[..bytes]);
    numbers.map(line).collect()
}

fn flip(path: &Path, place: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[place] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// A primary that has blocks `m1` to `m45`, final up to 42, and has evicted 10 to 39.
async fn evicted(home: &Home, bucket: &Bucket) -> Node {
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=42, 0));
    home.run("backfill --segment-size 10 --final in");
    let mut node = bucket.serve(home, "--stdin --local-budget 1B --no-views");
    node.feed(fire::INIT.to_owned() + &fire::main(43..=45, 42));
    node.wait_for("/head/number", 45).await;
    node.wait_for("/archive/published", json!([[1, 39]])).await;
    node.wait_for("/archive/evicted", json!([[10, 39]])).await;
    node
}

async fn trouble(node: &Node) -> String {
    eventually(async || {
        let status: Value = node.json("/status").await;
        let error = status["chains"][0]["archive"]["error"].as_str();
        error.map(str::to_owned).ok_or(format!("no trouble in {status}"))
    })
    .await
}

/// Scripted blocks over Firehose, by their payloads.
async fn payloads(node: &Node, first: u64, last: u64) -> Result<Vec<String>, Status> {
    let request = firehose::Request {
        start_block_num: first as i64,
        stop_block_num: last,
        ..Default::default()
    };
    let text =
        |response: firehose::Response| String::from_utf8(response.block.unwrap().value).unwrap();
    Ok(firehose_all(node, request).await?.into_iter().map(text).collect())
}

fn names(branch: char, first: u64, last: u64) -> Vec<String> {
    (first..=last).map(|number| format!("{branch}{number}")).collect()
}
