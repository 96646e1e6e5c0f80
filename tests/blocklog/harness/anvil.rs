//! A real EVM node, on loopback.

use std::{
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::{Home, data, eventually, free_address, http_client};

pub struct Anvil {
    child: Child,
    command: Command,
    pub url: String,
    http: reqwest::Client,
    pub home: Home,
}

impl Anvil {
    /// The first of the accounts that anvil signs for.
    pub const ACCOUNT: &str = "0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266";

    pub async fn start(flags: &str) -> Option<Self> {
        let (program, home, address): (PathBuf, _, _) =
            (data::client("anvil")?, Home::new(), free_address());
        let mut command = Command::new(program);
        command.args(["--host", "127.0.0.1", "--port", address.split_once(':').unwrap().1]);
        command.args(["--state", "state.json"]).args(flags.split_whitespace());
        command.current_dir(home.path("")).env("HOME", home.path("")).stdout(Stdio::null());
        let url = format!("http://{address}");
        let http = http_client().build().unwrap();
        let anvil = Self { child: command.spawn().unwrap(), command, url, http, home };
        anvil.wait_until_up().await;
        Some(anvil)
    }

    async fn wait_until_up(&self) {
        eventually(async || self.send("eth_chainId", json!([])).await.map_err(|e| e.to_string()))
            .await;
    }

    /// It saves its chain on the way out.
    pub fn stop(&mut self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        self.child.wait().unwrap();
    }

    pub async fn resume(&mut self) {
        self.child = self.command.spawn().unwrap();
        self.wait_until_up().await;
    }

    async fn send(&self, method: &str, params: Value) -> reqwest::Result<Value> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        self.http.post(&self.url).json(&request).send().await?.json().await
    }

    pub async fn call(&self, method: &str, params: Value) -> Value {
        let mut answer = self.send(method, params).await.unwrap();
        assert!(answer["error"].is_null(), "{method}: {answer}");
        answer["result"].take()
    }

    /// The head's hash as blocklog shows it.
    pub async fn head(&self) -> String {
        let block = self.call("eth_getBlockByNumber", json!(["latest", false])).await;
        block["hash"].as_str().unwrap()[2..].to_owned()
    }
}

impl Drop for Anvil {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
