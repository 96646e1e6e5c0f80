//! Answers PUT, POST, DELETE and HEAD on an application stream.

use axum::{
    body::Body,
    http::{
        HeaderMap, HeaderName, StatusCode,
        header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG, IF_MATCH, LOCATION},
        request::Parts,
    },
    response::{IntoResponse, Response},
};
use hyper::body::Incoming;

use super::{
    etag,
    headers::{self, *},
    path::{ROOT, decode, split_root},
    state::Durable,
};
use crate::{
    api::{ApiError, auth::Permissions, body},
    clock,
    store::kv::{Expiry, Operation, ProducerMark},
    streams::{Append, ContentType, Create, Fork, StreamPath, StreamState},
};

pub async fn create(
    durable: &Durable,
    request: &Parts,
    path: &StreamPath,
    body: &mut Incoming,
) -> Result<Response, ApiError> {
    let (body, memory) =
        body::read(&durable.context.body_memory, body, durable.options.max_body_bytes).await?;
    let create = Create {
        content_type: content_type(&request.headers)?,
        expiry: expiry(&request.headers)?,
        closed: is_true(&request.headers, &CLOSED),
        fork: fork(durable, request)?,
        precondition: etag::precondition(&request.headers),
        body,
        memory,
    };
    let (head, created) = durable.streams.create(path, create).await?;
    let mut response = state(&head);
    if created {
        *response.status_mut() = StatusCode::CREATED;
        let location = durable.base_url(request) + request.uri.path();
        response.headers_mut().insert(LOCATION, value(&location));
    }
    Ok(response)
}

pub async fn append(
    durable: &Durable,
    request: &Parts,
    path: &StreamPath,
    body: &mut Incoming,
) -> Result<Response, ApiError> {
    let (body, memory) =
        body::read(&durable.context.body_memory, body, durable.options.max_body_bytes).await?;
    // A request that only closes may carry any content type.
    let content_type = if body.is_empty() { None } else { content_type(&request.headers)? };
    let mut append = Append { content_type, body, memory, ..Append::default() };
    // One look at the names is cheaper than looking up each of six that are rarely there.
    let is_ours = |name: &HeaderName| {
        name == IF_MATCH || ["stream-", "producer-"].iter().any(|p| name.as_str().starts_with(p))
    };
    if request.headers.keys().any(is_ours) {
        append.seq = headers::bytes(&request.headers, &SEQ, MAX_VALUE_BYTES)?;
        append.producer = producer(&request.headers)?;
        append.close = is_true(&request.headers, &CLOSED);
        append.precondition = etag::precondition(&request.headers);
    }
    let is_conditional = append.precondition.0.is_some();
    let appended = durable.streams.append(path, append).await?;

    let mut response = Response::new(Body::empty());
    // A producer tells a stored request from a duplicate by the status.
    if !(appended.stored_data && appended.producer.is_some()) {
        *response.status_mut() = StatusCode::NO_CONTENT;
    }
    let headers = response.headers_mut();
    headers.insert(NEXT_OFFSET, offset(appended.tail));
    if appended.closed {
        headers.insert(CLOSED, TRUE);
    }
    if is_conditional {
        headers.insert(ETAG, etag::of_tail(appended.stream, appended.tail, appended.closed));
    }
    if let Some(producer) = appended.producer {
        headers
            .extend([(PRODUCER_EPOCH, producer.epoch.into()), (PRODUCER_SEQ, producer.seq.into())]);
    }
    Ok(response)
}

pub async fn delete(
    durable: &Durable,
    request: &Parts,
    path: &StreamPath,
) -> Result<Response, ApiError> {
    durable.streams.delete(path, &etag::precondition(&request.headers)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub async fn describe(
    durable: &Durable,
    request: &Parts,
    path: &StreamPath,
) -> Result<Response, ApiError> {
    let head = durable.streams.head(path).await?;
    etag::precondition(&request.headers).check(Some(&head))?;
    Ok(state(&head))
}

fn state(head: &StreamState) -> Response {
    let mut headers = HeaderMap::from_iter([
        (CONTENT_TYPE, value(&head.record.content_type)),
        (NEXT_OFFSET, offset(head.tail_offset())),
        (ETAG, etag::of_tail(head.record.id, head.tail_offset(), head.record.closed)),
        (CACHE_CONTROL, NO_STORE),
    ]);
    headers.extend(head.record.closed.then_some((CLOSED, TRUE)));
    headers.extend(match head.record.expiry {
        Expiry::Never => None,
        Expiry::Idle(seconds) => Some((TTL, seconds.into())),
        Expiry::At(millis) => Some((EXPIRES_AT, value(&clock::format_millis(millis)))),
    });
    headers.into_response()
}

fn content_type(headers: &HeaderMap) -> Result<Option<&str>, ApiError> {
    if headers.get(CONTENT_ENCODING).is_some_and(|name| name != "identity") {
        let message = "a body is stored as it is sent, so it must have no Content-Encoding";
        return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "ENCODED_BODY", message));
    }
    match text(headers, &CONTENT_TYPE, MAX_VALUE_BYTES)?.filter(|text| !text.is_empty()) {
        Some(text) if !ContentType(text).is_well_formed() => {
            Err(ApiError::bad_request("Content-Type must have the form type/subtype"))
        }
        given => Ok(given),
    }
}

fn expiry(headers: &HeaderMap) -> Result<Option<Expiry>, ApiError> {
    let at = parsed(headers, &EXPIRES_AT, "an RFC 3339 time", |text| {
        // 9999-12-31 is a common way to write "never", but lies past the last time that can be
        // represented.
        let text = text.replace("9999-12-31", "9999-12-29");
        Some(text.parse::<jiff::Timestamp>().ok()?.as_millisecond().max(0).unsigned_abs())
    });
    match (integer(headers, &TTL)?, at?) {
        (Some(_), Some(_)) => {
            Err(ApiError::bad_request("give Stream-TTL or Stream-Expires-At, not both"))
        }
        (idle, at) => Ok(idle.map(Expiry::Idle).or(at.map(Expiry::At))),
    }
}

fn fork(durable: &Durable, request: &Parts) -> Result<Option<Fork>, ApiError> {
    let headers = &request.headers;
    let offset =
        parsed(headers, &FORK_OFFSET, "an offset of the source", |text| text.parse().ok())?;
    let sub_offset = integer(headers, &FORK_SUB_OFFSET)?;
    let Some(source) = text(headers, &FORKED_FROM, usize::MAX)? else {
        return match offset.is_some() || sub_offset.is_some() {
            true => Err(ApiError::bad_request("a fork's offset needs Stream-Forked-From")),
            false => Ok(None),
        };
    };
    let outside = || ApiError::not_found(format!("Stream-Forked-From must be a path under {ROOT}"));
    let (_, source) = split_root(source).ok_or_else(outside)?;
    let source = durable.parse_path(&decode(source)?)?;
    Permissions::of(&request.extensions).check_stream(Operation::Read, source.as_str())?;
    Ok(Some(Fork { source, offset, sub_offset: sub_offset.unwrap_or(0) }))
}

fn producer(headers: &HeaderMap) -> Result<Option<ProducerMark>, ApiError> {
    let id = text(headers, &PRODUCER_ID, MAX_VALUE_BYTES)?;
    match (id, integer(headers, &PRODUCER_EPOCH)?, integer(headers, &PRODUCER_SEQ)?) {
        (None, None, None) => Ok(None),
        (Some(""), ..) => Err(ApiError::bad_request("Producer-Id is empty")),
        (Some(id), Some(epoch), Some(seq)) => Ok(Some(ProducerMark { id: id.into(), epoch, seq })),
        _ => Err(ApiError::bad_request("Producer-Id, Producer-Epoch and Producer-Seq go together")),
    }
}
