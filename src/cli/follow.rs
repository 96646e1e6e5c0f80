//! Reads a Durable Stream a chunk at a time, for the commands that print one.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::Context;
use bytes::Bytes;
use reqwest::header::CONTENT_TYPE;
use serde_json::value::RawValue;

use super::client::{Client, Unreachable};
use crate::{
    api::durable::{CLOSED, CURSOR, NEXT_OFFSET, UP_TO_DATE},
    streams::ContentType,
};

/// How long a read may take. It is longer than any sensible long-poll timeout.
const TIME_LIMIT: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_millis(500);

pub struct Chunk {
    pub body: Bytes,
    pub is_json: bool,
    pub is_up_to_date: bool,
    pub is_closed: bool,
}

impl Chunk {
    /// Returns the messages of a JSON stream's chunk.
    pub fn messages(&self) -> serde_json::Result<Vec<&RawValue>> {
        if self.body.is_empty() { Ok(Vec::new()) } else { serde_json::from_slice(&self.body) }
    }
}

pub struct Follower<'a> {
    pub client: &'a Client,
    /// The stream's path and the fixed part of its query. It ends with `?` or `&`.
    pub path: String,
    /// The rest of the query for the next read. The first read does not wait for data.
    pub query: String,
}

impl Follower<'_> {
    pub async fn read(&mut self) -> anyhow::Result<Chunk> {
        let response = self.client.get(&format!("{}{}", self.path, self.query), TIME_LIMIT).await?;
        let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        let cursor = header(CURSOR).map(|cursor| format!("cursor={cursor}&")).unwrap_or_default();
        let offset = header(NEXT_OFFSET).context("the answer has no offset")?;
        let next = format!("{cursor}live=long-poll&offset={offset}");
        let chunk = Chunk {
            is_json: header(CONTENT_TYPE).is_some_and(|it| ContentType(it).is_json()),
            is_up_to_date: header(UP_TO_DATE).is_some(),
            is_closed: header(CLOSED).is_some(),
            body: response.bytes().await.map_err(reqwest::Error::without_url)?,
        };
        self.query = next;
        Ok(chunk)
    }

    /// Like `read`, but waits for a node that is out of reach. Offsets outlive a restart of the node,
    /// so nothing is missed meanwhile.
    pub async fn read_patiently(&mut self) -> anyhow::Result<Chunk> {
        let mut has_told = false;
        loop {
            match self.read().await {
                Err(error) if error.is::<Unreachable>() || error.is::<reqwest::Error>() => {
                    if !std::mem::replace(&mut has_told, true) {
                        writeln!(io::stderr(), "{error}; retrying")?;
                    }
                    tokio::time::sleep(RETRY).await;
                }
                outcome => return outcome,
            }
        }
    }
}
