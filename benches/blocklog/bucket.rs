//! Serves a folder archive over S3's protocol, read-only and with a delay for each request. It reads only
//! the range that is asked for, so it takes little of the machine.

use std::{
    fs::File,
    net::SocketAddr,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::Duration,
};

use axum::{
    Router,
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use tokio::runtime::Runtime;

/// The name of the bucket, which is the first part of each path.
pub const URL: &str = "s3://bucket";

pub struct Bucket {
    pub address: SocketAddr,
    _runtime: Runtime,
}

impl Bucket {
    pub fn start(folder: &Path, delay: Duration) -> anyhow::Result<Self> {
        let folder = folder.to_owned();
        let handle = async move |method: Method, uri: Uri, headers: HeaderMap| {
            tokio::time::sleep(delay).await;
            let path = folder.join(uri.path().trim_start_matches("/bucket/"));
            answer(method, path, &headers).unwrap_or(StatusCode::NOT_FOUND.into_response())
        };
        Self::serve(Router::new().fallback(handle))
    }

    /// Serves a router on a thread of its own.
    pub fn serve(router: Router) -> anyhow::Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
        let address = listener.local_addr()?;
        let listener = axum::serve::ListenerExt::tap_io(listener, |it| drop(it.set_nodelay(true)));
        runtime.spawn(axum::serve(listener, router).into_future());
        Ok(Self { address, _runtime: runtime })
    }
}

fn answer(method: Method, path: PathBuf, headers: &HeaderMap) -> Option<Response> {
    let file = File::open(path).ok()?;
    let size = file.metadata().ok()?.len();
    let facts = [(header::ETAG, "\"1\""), (header::LAST_MODIFIED, "Mon, 01 Jan 2024 00:00:00 GMT")];
    if method == Method::HEAD {
        return Some((facts, [(header::CONTENT_LENGTH, size)]).into_response());
    }
    let asked = headers.get(header::RANGE).and_then(|range| {
        let (first, last) = range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().ok()?..size.min(last.parse::<u64>().ok()? + 1))
    });
    let range = asked.clone().unwrap_or(0..size);
    let mut body = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut body, range.start).ok()?;
    let Some(range) = asked else { return Some((facts, body).into_response()) };
    let part = [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))];
    Some((StatusCode::PARTIAL_CONTENT, facts, part, body).into_response())
}
