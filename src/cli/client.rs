//! Finds a running node and talks to it, for the commands that look at one.

use std::{error::Error, os::unix::net::UnixStream, path::Path, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use reqwest::{Method, RequestBuilder, Response, Url};
use serde::Serialize;

use super::args::FolderArgs;
use crate::{
    address, http_client,
    store::{ControlSocket, Folder},
    text,
};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub struct NodeArgs {
    /// A running node's HTTP address [default: the node that holds the data folder]
    #[arg(long, alias = "http", value_name = "URL")]
    url: Option<String>,

    /// An API key or a token, for a node at --url that runs with --auth
    #[arg(long, value_name = "KEY")]
    token: Option<String>,

    #[command(flatten)]
    pub folder: FolderArgs,
}

impl NodeArgs {
    /// Returns a client for the node, which must be running.
    pub fn require(&self) -> anyhow::Result<Client> {
        self.connect()?.with_context(|| {
            let folder = self.folder.data_dir.display();
            format!("no node is running on {folder}. Name one with --url or --data-dir")
        })
    }

    /// Returns a client for the node, or `None` if none is named or running. The node that holds
    /// the data folder is reached through its control socket if possible, which needs no
    /// credential.
    pub fn connect(&self) -> anyhow::Result<Option<Client>> {
        let folder = &self.folder.data_dir;
        let url = match (&self.url, Folder::holder(folder).and_then(|holder| holder.url)) {
            (Some(url), _) => url.clone(),
            (None, Some(_)) if Client::may_control(folder) => {
                return Client::control(folder).map(Some);
            }
            (None, Some(url)) => url,
            (None, None) => return Ok(None),
        };
        Ok(Some(Client { token: self.token.clone(), ..Client::new(&url)? }))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("no node answers at {node}: {cause}")]
pub struct Unreachable {
    node: String,
    cause: String,
}

pub struct Client {
    http: reqwest::Client,
    base: String,
    /// The node's address for messages. It leaves out the rest of the URL, which may hold a key.
    label: String,
    token: Option<String>,
    _socket: Option<ControlSocket>,
}

impl Client {
    fn new(url: &str) -> anyhow::Result<Self> {
        address::check_not_path(url).map_err(|cause| anyhow!("--url: {cause}"))?;
        let scheme = if url.contains("://") { "" } else { "http://" };
        let base = format!("{scheme}{}", url.trim_end_matches('/'));
        let url = Url::parse(&base).context("--url: the URL is not valid")?;
        ensure!(
            matches!(url.scheme(), "http" | "https"),
            "--url: the URL must start with http:// or https://"
        );
        let http =
            http_client::builder(url.scheme() == "https").connect_timeout(TIMEOUT).build()?;
        let label = url.origin().ascii_serialization();
        Ok(Self { http, base, label, token: None, _socket: None })
    }

    fn may_control(folder: &Path) -> bool {
        Folder::control_socket(folder).is_ok_and(|socket| UnixStream::connect(&socket.path).is_ok())
    }

    /// Talks to the node that holds a data folder, through the socket in that folder.
    pub fn control(folder: &Path) -> anyhow::Result<Self> {
        let socket = Folder::control_socket(folder)?;
        let http = http_client::builder(false).unix_socket(socket.path.clone()).build()?;
        let label = format!("the control socket in {}", folder.display());
        Ok(Self {
            http,
            base: "http://localhost".to_owned(),
            label,
            token: None,
            _socket: Some(socket),
        })
    }

    /// Posts JSON to the node. There is no timeout.
    pub async fn post(&self, path: &str, body: &impl Serialize) -> anyhow::Result<Response> {
        self.send(self.request(Method::POST, path).json(body)).await
    }

    /// Gets a path from the node, and allows `extra_time` beyond the usual timeout. If the node
    /// could not be reached, the error has an [`Unreachable`] inside.
    pub async fn get(&self, path: &str, extra_time: Duration) -> anyhow::Result<Response> {
        self.send(self.request(Method::GET, path).timeout(TIMEOUT + extra_time)).await
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.base))
    }

    /// Sends a request. A refusal becomes an error with the node's own message.
    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let request = self.token.iter().fold(request, RequestBuilder::bearer_auth);
        let response = request.send().await.map_err(|error| {
            let causes =
                std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
            let cause =
                causes.skip(1).last().map_or("the request failed".to_owned(), ToString::to_string);
            Unreachable { node: self.label.clone(), cause }
        })?;
        ensure!(
            !http_client::is_grpc(&response),
            "{} is a gRPC port. Give the node's HTTP address",
            self.label
        );
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body: serde_json::Value = response.json().await.unwrap_or_default();
        match body["error"]["message"].as_str() {
            Some(message) => bail!("{}", text::printable(message.as_bytes())),
            None => bail!("{} answered {status}. Is it a blocklog node?", self.label),
        }
    }
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
