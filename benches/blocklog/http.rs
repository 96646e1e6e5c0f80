//! The least HTTP/1.1 client that will do, so that the cores go to the server, and streams of
//! records that can be checked.

use std::{cell::Cell, io::Write, net::SocketAddr, ops::Range};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

pub const BINARY: &str = "application/octet-stream";
const WRITERS: u64 = 256;

pub struct Connection {
    pub stream: TcpStream,
    buffer: Vec<u8>,
}

pub struct Response<'a> {
    head: &'a str,
    pub body: &'a [u8],
}

impl Response<'_> {
    pub fn header(&self, name: &str) -> Option<&str> {
        header(self.head, name)
    }
}

fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = head.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

impl Connection {
    pub async fn open(address: SocketAddr) -> anyhow::Result<Self> {
        Self::open_numbered(address, 0).await
    }

    /// One loopback address has too few ports for a large crowd.
    pub async fn open_numbered(address: SocketAddr, index: u64) -> anyhow::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        if index > 0 {
            socket.bind(([127, 0, 1, 1 + (index % 200) as u8], 0).into())?;
        }
        let stream = socket.connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, buffer: Vec::new() })
    }

    pub async fn send(
        &mut self,
        method: &str,
        path: &str,
        content_type: &str,
        body: &[u8],
    ) -> anyhow::Result<()> {
        self.buffer.clear();
        write!(self.buffer, "{method} {path} HTTP/1.1\r\nhost: localhost\r\n")?;
        if method != "GET" {
            write!(
                self.buffer,
                "content-type: {content_type}\r\ncontent-length: {}\r\n",
                body.len()
            )?;
        }
        self.buffer.extend([b"\r\n", body].concat());
        Ok(self.stream.write_all(&self.buffer).await?)
    }

    /// Fails on any status but success.
    pub async fn call(
        &mut self,
        method: &str,
        path: &str,
        content_type: &str,
        body: &[u8],
    ) -> anyhow::Result<Response<'_>> {
        self.send(method, path, content_type, body).await?;
        self.buffer.clear();
        let head_len = loop {
            self.buffer.reserve(4096);
            ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "the server hung up");
            if let Some(at) = memchr::memmem::find(&self.buffer, b"\r\n\r\n") {
                break at + 4;
            }
        };
        let head = str::from_utf8(&self.buffer[..head_len])?;
        ensure!(
            head.starts_with("HTTP/1.1 2") && header(head, "transfer-encoding").is_none(),
            "{method} {path}: {head}"
        );
        let whole = head_len + header(head, "content-length").map_or(Ok(0), str::parse)?;
        self.buffer.reserve(whole.saturating_sub(self.buffer.len()));
        while self.buffer.len() < whole {
            ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "the server hung up");
        }
        Ok(Response {
            head: str::from_utf8(&self.buffer[..head_len])?,
            body: &self.buffer[head_len..],
        })
    }

    pub async fn get(&mut self, path: &str) -> anyhow::Result<Response<'_>> {
        self.call("GET", path, "", &[]).await
    }

    /// Reads a stream to its tail, and gives the path of each chunk.
    pub async fn walk(
        &mut self,
        stream: u64,
        mut take: impl FnMut(&[u8]),
    ) -> anyhow::Result<Vec<String>> {
        let mut paths = Vec::new();
        let mut offset = "-1".to_owned();
        loop {
            let path = format!("{}?offset={offset}", path(stream));
            let response = self.get(&path).await?;
            take(response.body);
            offset = response.header("stream-next-offset").context("no offset")?.to_owned();
            paths.push(path);
            if response.header("stream-up-to-date").is_some() {
                return Ok(paths);
            }
        }
    }
}

pub fn path(stream: u64) -> String {
    format!("/v1/stream/bench/{stream}")
}

/// Shares out numbered requests among many connections.
async fn each(
    address: SocketAddr,
    numbers: Range<u64>,
    request: impl AsyncFn(&mut Connection, u64) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let next = Cell::new(numbers.start);
    let work = async |_| {
        let mut connection = Connection::open(address).await?;
        while next.get() < numbers.end {
            request(&mut connection, next.replace(next.get() + 1)).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..WRITERS).map(work)).await.map(drop)
}

pub async fn create(address: SocketAddr, streams: Range<u64>) -> anyhow::Result<()> {
    each(address, streams, async |connection, stream| {
        connection.call("PUT", &path(stream), BINARY, &[]).await.map(drop)
    })
    .await
}

/// A record is its number, and then bytes that follow from it and do not compress.
fn record(number: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(number).fill(&mut bytes);
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    bytes
}

/// Appends to new streams in turn, reads them back, and gives the paths of all chunks.
pub async fn fill(
    address: SocketAddr,
    streams: Range<u64>,
    total: u64,
    len: usize,
) -> anyhow::Result<Vec<String>> {
    let records = total / len as u64;
    let count = streams.end - streams.start;
    create(address, streams.clone()).await?;
    let append = async |connection: &mut Connection, number| {
        connection
            .call("POST", &path(streams.start + number % count), BINARY, &record(number, len))
            .await
            .map(drop)
    };
    each(address, 0..records, append).await?;

    let mut connection = Connection::open(address).await?;
    let mut paths = Vec::new();
    let mut seen = roaring::RoaringTreemap::new();
    let mut wrong = 0;
    for stream in streams {
        let check = |chunk: &[u8]| {
            for found in chunk.chunks(len) {
                let number = found.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
                wrong += u64::from(!seen.insert(number) || found != record(number, len));
            }
        };
        paths.extend(connection.walk(stream, check).await?);
    }
    ensure!(
        wrong == 0 && seen.len() == records,
        "{wrong} records are wrong, and {} of {records} are there",
        seen.len()
    );
    Ok(paths)
}
