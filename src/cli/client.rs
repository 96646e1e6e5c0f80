//! Finds a running node and talks to it, for the commands that look at one.

use std::{os::unix::net::UnixStream, path::Path, time::Duration};

use anyhow::{Context, bail};
use reqwest::{RequestBuilder, Response, Url};
use serde::Serialize;

use super::args::FolderArgs;
use crate::{
    http_client,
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
    /// `None` if no node is named or running. The folder's own node needs no credential.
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

pub struct Client {
    http: reqwest::Client,
    base: String,
    token: Option<String>,
    _socket: Option<ControlSocket>,
}

impl Client {
    fn new(url: &str) -> anyhow::Result<Self> {
        let scheme = if url.contains("://") { "" } else { "http://" };
        let base = format!("{scheme}{}", url.trim_end_matches('/'));
        let url =
            Url::parse(&base).with_context(|| format!("{} is not a URL", text::excerpt(url)))?;
        let http =
            http_client::builder(url.scheme() == "https").connect_timeout(TIMEOUT).build()?;
        Ok(Self { http, base, token: None, _socket: None })
    }

    fn may_control(folder: &Path) -> bool {
        Folder::control_socket(folder).is_ok_and(|socket| UnixStream::connect(&socket.path).is_ok())
    }

    /// Talks to the node that holds a data folder, through the socket in that folder.
    pub fn control(folder: &Path) -> anyhow::Result<Self> {
        let socket = Folder::control_socket(folder)?;
        let http = http_client::builder(false).unix_socket(socket.path.clone()).build()?;
        Ok(Self { http, base: "http://localhost".to_owned(), token: None, _socket: Some(socket) })
    }

    /// It may take as long as it likes.
    pub async fn post(&self, path: &str, body: &impl Serialize) -> anyhow::Result<Response> {
        self.send(self.http.post(format!("{}{path}", self.base)).json(body)).await
    }

    /// Fails with a [`reqwest::Error`] inside if the node could not be reached. `patience` is how
    /// long the node may rightly take, beyond the usual.
    pub async fn get(&self, path: &str, patience: Duration) -> anyhow::Result<Response> {
        self.send(self.http.get(format!("{}{path}", self.base)).timeout(TIMEOUT + patience)).await
    }

    async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let request = self.token.iter().fold(request, RequestBuilder::bearer_auth);
        let response =
            request.send().await.with_context(|| format!("no node answers at {}", self.base))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body: serde_json::Value = response.json().await.unwrap_or_default();
        match body["error"]["message"].as_str() {
            Some(message) => bail!("{}", text::printable(message.as_bytes())),
            None => bail!("{} answered {status}. Is it a blocklog node?", self.base),
        }
    }
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
