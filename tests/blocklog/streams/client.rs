use reqwest::{Method, RequestBuilder, Response};
use serde_json::Value;

use crate::harness::Node;

#[derive(Clone)]
pub struct Stream {
    pub url: String,
    pub http: reqwest::Client,
    content_type: &'static str,
}

pub fn header<'a>(response: &'a Response, name: &str) -> &'a str {
    response.headers().get(name).map_or("", |value| value.to_str().unwrap())
}

impl Stream {
    pub const TEXT: &str = "text/plain";
    pub const JSON: &str = "application/json";

    pub fn at(node: &Node, path: &str, content_type: &'static str) -> Self {
        Self {
            url: format!("{}/v1/stream/{path}", node.url),
            http: node.http.clone(),
            content_type,
        }
    }

    pub async fn create(node: &Node, path: &str, content_type: &'static str) -> Self {
        let stream = Self::at(node, path, content_type);
        assert_eq!(stream.request(Method::PUT).send().await.unwrap().status(), 201);
        stream
    }

    pub fn request(&self, method: Method) -> RequestBuilder {
        self.http.request(method, &self.url).header("content-type", self.content_type)
    }

    pub async fn post(&self, body: impl Into<reqwest::Body>) -> Response {
        self.request(Method::POST).body(body).send().await.unwrap()
    }

    /// Returns the next offset.
    pub async fn append(&self, body: impl Into<reqwest::Body>) -> String {
        let response = self.post(body).await;
        assert_eq!(response.status(), 204);
        header(&response, "stream-next-offset").to_owned()
    }

    pub fn produce(
        &self,
        id: &str,
        epoch: u64,
        seq: u64,
        body: impl Into<reqwest::Body>,
    ) -> RequestBuilder {
        let request = self.request(Method::POST).body(body).header("producer-id", id);
        request.header("producer-epoch", epoch).header("producer-seq", seq)
    }

    pub async fn delete(&self) {
        assert_eq!(self.request(Method::DELETE).send().await.unwrap().status(), 204);
    }

    pub fn query(&self, query: &str) -> RequestBuilder {
        self.http.get(format!("{}?{query}", self.url))
    }

    pub async fn get(&self, query: &str) -> Response {
        self.query(query).send().await.unwrap()
    }

    /// Every chunk from a first query to the tail, each with the query that fetched it.
    pub async fn chunks(&self, first: &str) -> Vec<Chunk> {
        let mut query = first.to_owned();
        let mut chunks = Vec::new();
        loop {
            let response = self.get(&query).await.error_for_status().unwrap();
            let [next, etag, cache_control, up_to_date] =
                ["stream-next-offset", "etag", "cache-control", "stream-up-to-date"]
                    .map(|name| header(&response, name).to_owned());
            let query = std::mem::replace(&mut query, format!("offset={next}"));
            chunks.push(Chunk {
                query,
                next,
                etag,
                cache_control,
                body: response.bytes().await.unwrap(),
            });
            if up_to_date == "true" {
                return chunks;
            }
        }
    }

    pub async fn text(&self) -> String {
        let chunks = self.chunks("offset=-1").await;
        String::from_utf8(chunks.iter().flat_map(|chunk| chunk.body.to_vec()).collect()).unwrap()
    }

    pub async fn events(&self, query: &str) -> Events {
        Events::of(self.get(&format!("{query}&live=sse")).await)
    }
}

#[derive(PartialEq, Eq)]
pub struct Chunk {
    pub query: String,
    pub next: String,
    pub etag: String,
    pub cache_control: String,
    pub body: bytes::Bytes,
}

/// Reads SSE as a browser does.
pub struct Events {
    pub response: Response,
    buffer: Vec<u8>,
    pub comments: usize,
    pub last_id: String,
}

impl Events {
    pub fn of(response: Response) -> Self {
        let response = response.error_for_status().unwrap();
        Self { response, buffer: Vec::new(), comments: 0, last_id: String::new() }
    }

    /// The next event's name and data, or `None` at the body's proper end.
    pub async fn next(&mut self) -> Option<(String, String)> {
        loop {
            let Some(end) = memchr::memmem::find(&self.buffer, b"\n\n") else {
                self.buffer.extend(self.response.chunk().await.expect("the body was cut off")?);
                continue;
            };
            let block = String::from_utf8(self.buffer.drain(..end + 2).collect()).unwrap();
            let field = |name| {
                let values = block.lines().filter_map(|line| line.strip_prefix(name));
                values
                    .map(|value: &str| value.strip_prefix(' ').unwrap_or(value))
                    .collect::<Vec<_>>()
                    .join("\n")
            };
            if !field("id:").is_empty() {
                self.last_id = field("id:");
            }
            if !block.starts_with(':') {
                return Some((field("event:"), field("data:")));
            }
            self.comments += 1;
        }
    }

    /// The next control event, and the one data event before it, if there was one.
    pub async fn batch(&mut self) -> Option<(String, Value)> {
        let mut event = self.next().await?;
        let mut data = String::new();
        if event.0 == "data" {
            assert!(!matches!(event.1.as_str(), "" | "[]"), "an empty data event");
            data = event.1;
            event = self.next().await.unwrap();
        }
        assert_eq!(event.0, "control");
        Some((data, serde_json::from_str(&event.1).unwrap()))
    }

    /// The next data event.
    pub async fn data(&mut self) -> String {
        loop {
            let (data, _) = self.batch().await.unwrap();
            if !data.is_empty() {
                return data;
            }
        }
    }
}
