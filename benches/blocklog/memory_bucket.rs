//! A writable S3 bucket in memory, with a delay for each request. It computes no checksum, so it takes
//! little of the machine, and it counts requests as S3 prices them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::{
    Router,
    extract::{DefaultBodyLimit, Query},
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use parking_lot::Mutex;

use crate::bucket::Bucket;

struct Object {
    body: Bytes,
    tag: String,
    written: SystemTime,
}

#[derive(Default)]
pub struct Contents {
    objects: BTreeMap<String, Object>,
    /// The parts of unfinished uploads, by object and number.
    parts: HashMap<String, BTreeMap<u64, Bytes>>,
    /// PUT, POST and LIST, which cost about twelve times as much as the others.
    pub writes: u64,
    pub reads: u64,
}

pub fn start(delay: Duration) -> anyhow::Result<(Bucket, Arc<Mutex<Contents>>)> {
    let contents = Arc::new(Mutex::new(Contents::default()));
    let shared = contents.clone();
    let handle = async move |method, uri: Uri, Query(query), headers, body| {
        tokio::time::sleep(delay).await;
        let name = uri.path().trim_start_matches("/bucket").trim_start_matches('/');
        let answer = shared.lock().answer(&method, name, &query, &headers, body);
        answer.unwrap_or(StatusCode::NOT_FOUND.into_response())
    };
    Ok((
        Bucket::serve(Router::new().fallback(handle).layer(DefaultBodyLimit::disable()))?,
        contents,
    ))
}

impl Contents {
    fn answer(
        &mut self,
        method: &Method,
        name: &str,
        query: &HashMap<String, String>,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Option<Response> {
        let is_read = matches!(*method, Method::GET | Method::HEAD) && !name.is_empty();
        *if is_read { &mut self.reads } else { &mut self.writes } += 1;
        let tag = format!("\"{}\"", self.writes);
        let xml = |inside: String| format!("<Result>{inside}</Result>").into_response();
        Some(match *method {
            _ if is_read => read(self.objects.get(name)?, headers)?,
            Method::GET => xml(self.list(query)),
            Method::PUT if query.contains_key("partNumber") => {
                self.parts
                    .entry(name.to_owned())
                    .or_default()
                    .insert(query["partNumber"].parse().ok()?, body);
                [(header::ETAG, tag)].into_response()
            }
            Method::PUT => {
                let found = self.objects.get(name).map(|object| &object.tag);
                let is_stale = headers
                    .get(header::IF_MATCH)
                    .is_some_and(|it| found.is_none_or(|tag| it != tag));
                if is_stale || found.is_some() && headers.contains_key(header::IF_NONE_MATCH) {
                    return Some(StatusCode::PRECONDITION_FAILED.into_response());
                }
                self.objects.insert(
                    name.to_owned(),
                    Object { body, tag: tag.clone(), written: SystemTime::now() },
                );
                [(header::ETAG, tag)].into_response()
            }
            Method::POST if query.contains_key("uploads") => xml("<UploadId>1</UploadId>".into()),
            Method::POST if query.contains_key("uploadId") => {
                let body = Vec::from_iter(self.parts.remove(name)?.into_values()).concat().into();
                self.objects.insert(
                    name.to_owned(),
                    Object { body, tag: tag.clone(), written: SystemTime::now() },
                );
                xml(format!("<ETag>{tag}</ETag>"))
            }
            Method::POST => {
                let names = str::from_utf8(&body)
                    .ok()?
                    .split("<Key>")
                    .skip(1)
                    .filter_map(|it| it.split('<').next());
                let delete = |name| {
                    self.objects.remove(name);
                    format!("<Deleted><Key>{name}</Key></Deleted>")
                };
                xml(names.map(delete).collect())
            }
            _ => StatusCode::NOT_IMPLEMENTED.into_response(),
        })
    }

    fn list(&self, query: &HashMap<String, String>) -> String {
        let [prefix, after] =
            ["prefix", "start-after"].map(|name| query.get(name).cloned().unwrap_or_default());
        let objects =
            self.objects.range(prefix.clone()..).take_while(|(name, _)| name.starts_with(&prefix));
        let entry = |(name, Object { body, tag, written }): (&String, &Object)| {
            let (size, time) = (body.len(), humantime::format_rfc3339(*written));
            format!(
                "<Contents><Key>{name}</Key><Size>{size}</Size><ETag>{tag}</ETag><LastModified>{time}</LastModified></Contents>"
            )
        };
        objects.filter(|(name, _)| **name > after).map(entry).collect()
    }
}

fn read(object: &Object, headers: &HeaderMap) -> Option<Response> {
    let facts = [
        (header::ETAG, object.tag.clone()),
        (header::LAST_MODIFIED, httpdate::fmt_http_date(object.written)),
    ];
    let Some(asked) = headers.get(header::RANGE) else {
        return Some((facts, object.body.clone()).into_response());
    };
    let size = object.body.len();
    let range = match asked.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')? {
        ("", last) => size.saturating_sub(last.parse().ok()?)..size,
        (first, last) => {
            first.parse().ok()?..last.parse().map_or(size, |last: usize| size.min(last + 1))
        }
    };
    let part = [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))];
    Some((StatusCode::PARTIAL_CONTENT, facts, part, object.body.slice(range)).into_response())
}
