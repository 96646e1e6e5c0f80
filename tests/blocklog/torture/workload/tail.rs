//! Live reads that end with an error, and not a panic, when the node goes.

use reqwest::{RequestBuilder, Response};
use serde_json::Value;

use super::Gone;
use crate::{harness::Node, streams::header};

/// A response with one of these statuses.
pub async fn send(request: RequestBuilder, allowed: &[u16]) -> Result<Response, Gone> {
    let response = request.send().await?;
    if !allowed.contains(&response.status().as_u16()) {
        let status = response.status();
        let url = response.url().clone();
        panic!("{url} answered {status}, not {allowed:?}: {}", response.text().await?);
    }
    Ok(response)
}

pub struct Event {
    pub name: String,
    pub id: String,
    pub data: Value,
}

pub struct Events(Response, Vec<u8>);

impl Events {
    pub async fn open(node: &Node, path: &str) -> Result<Self, Gone> {
        let request =
            node.http.get(format!("{}{path}", node.url)).timeout(std::time::Duration::MAX);
        Ok(Self(send(request, &[200]).await?, Vec::new()))
    }

    /// `None` at the body's proper end.
    pub async fn next(&mut self) -> Result<Option<Event>, Gone> {
        loop {
            let Some(end) = memchr::memmem::find(&self.1, b"\n\n") else {
                let Some(more) = self.0.chunk().await? else { return Ok(None) };
                self.1.extend_from_slice(&more);
                continue;
            };
            let block = String::from_utf8(self.1.drain(..end + 2).collect()).unwrap();
            let field =
                |name| block.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
            if let Some(data) = field("data:") {
                let [name, id] = ["event:", "id:"].map(|name| field(name).unwrap_or("").to_owned());
                return Ok(Some(Event { name, id, data: serde_json::from_str(data).unwrap() }));
            }
        }
    }
}

/// Follows a JSON stream from an offset. `take` gets each batch of messages with the offset after it.
pub async fn follow(
    node: &Node,
    path: &str,
    mode: &str,
    mut offset: String,
    mut take: impl FnMut(Vec<Value>, &str),
) -> Result<(), Gone> {
    let mut advance = |offset: &mut String, messages, next: &str| {
        assert!(offset == "-1" || offset.as_str() <= next, "{path}: offset {next} after {offset}");
        take(messages, next);
        next.clone_into(offset);
    };
    loop {
        let path = format!("/v1/stream/{path}offset={offset}&live={mode}");
        if mode == "sse" {
            let mut events = Events::open(node, &path).await?;
            let mut messages = Vec::new();
            while let Some(Event { name, data, .. }) = events.next().await? {
                match data["streamNextOffset"].as_str().filter(|_| name == "control") {
                    Some(next) => advance(&mut offset, std::mem::take(&mut messages), next),
                    None => messages = serde_json::from_value(data).unwrap(),
                }
            }
        } else {
            let response = send(node.http.get(format!("{}{path}", node.url)), &[200, 204]).await?;
            let next = header(&response, "stream-next-offset").to_owned();
            let body = response.bytes().await?;
            let messages =
                if body.is_empty() { Vec::new() } else { serde_json::from_slice(&body).unwrap() };
            advance(&mut offset, messages, &next);
        }
    }
}
