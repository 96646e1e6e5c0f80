//! A running `blocklog serve`, which is killed when dropped.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, Command, ExitStatus, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::eventually;

pub struct Node {
    pub child: Child,
    pub url: String,
    /// The shared gRPC port, and then those of single chains.
    pub grpc: Vec<String>,
    pub banner: String,
    pub http: reqwest::Client,
    log: NamedTempFile,
}

impl Node {
    /// Returns once the node has printed its addresses.
    pub fn start(command: &mut Command) -> Self {
        Self::try_start(command).unwrap_or_else(|log| panic!("the node did not start: {log}"))
    }

    /// Fails with what the node said.
    pub fn try_start(command: &mut Command) -> Result<Self, String> {
        let log = NamedTempFile::new().unwrap();
        let mut child =
            command.stdout(Stdio::piped()).stderr(log.reopen().unwrap()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let banner = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
        let words: Vec<_> = banner.split_whitespace().collect();
        let after =
            |label| words.windows(2).filter(move |w| w[0] == label).map(|w| w[1].to_owned());
        let url = after("HTTP").next().unwrap_or_default();
        let grpc = after("gRPC").collect();
        let http = super::http_client().build().unwrap();
        let node = Self { child, url, grpc, banner, http, log };
        if node.url.is_empty() { Err(node.log()) } else { Ok(node) }
    }

    pub fn feed(&mut self, text: impl AsRef<[u8]>) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_ref()).unwrap();
    }

    pub fn close_input(&mut self) {
        self.child.stdin.take();
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }

    pub async fn get(&self, path: &str) -> reqwest::Response {
        self.http.get(format!("{}{path}", self.url)).send().await.unwrap()
    }

    pub async fn json(&self, path: &str) -> Value {
        self.get(path).await.json().await.unwrap()
    }

    /// A whole-numbered sample, by its name and labels without the common prefix.
    pub async fn metric(&self, name: &str) -> u64 {
        let text = self.get("/metrics").await.text().await.unwrap();
        let prefix = format!("blocklog_{name} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }

    /// Waits until the first chain's status has this value at this JSON pointer, and returns it.
    pub async fn wait_for(&self, pointer: &str, value: impl Into<Value>) -> Value {
        self.wait_for_chain(0, pointer, value).await
    }

    pub async fn wait_for_chain(
        &self,
        index: usize,
        pointer: &str,
        value: impl Into<Value>,
    ) -> Value {
        let value = value.into();
        eventually(async || {
            let chain = self.json("/status").await["chains"][index].take();
            let seen = format!("{pointer} is not {value} in {chain}\n{}", self.log());
            Some(chain).filter(|chain| chain.pointer(pointer) == Some(&value)).ok_or(seen)
        })
        .await
    }

    /// Waits until the first chain's views have reached the block with this hash.
    pub async fn wait_for_views(&self, hash: impl AsRef<[u8]>) -> Value {
        self.wait_for("/views/position/hash", const_hex::encode(hash)).await
    }

    /// Waits for the source to fail, and returns the reason.
    pub async fn failure(&self) -> String {
        let chain = self.wait_for("/source/state", "failed").await;
        chain["source"]["error"].as_str().unwrap().to_owned()
    }

    /// A figure of the process's memory, such as `VmRSS`, in MiB.
    pub fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    }

    pub fn descriptors(&self) -> u64 {
        std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count() as u64
    }

    pub fn address(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGTERM and waits for the exit.
    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        eventually(async || self.child.try_wait().unwrap().ok_or("still running".to_owned())).await
    }

    /// As `kill -9`.
    pub fn kill(self) {}
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
