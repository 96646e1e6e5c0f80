//! Catch-up reads of `accepted/headers`: a chain's journal as a JSON stream.

use std::sync::Arc;

use axum::{
    Json,
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::header::CACHE_CONTROL,
    response::{IntoResponse, Response},
};
use serde::Deserialize;

use super::{HeaderStep, NEXT_OFFSET, UP_TO_DATE, offset::Offset};
use crate::{
    api::{ApiError, Context},
    store::kv::Sequence,
    text::excerpt,
};

/// Chunks end on multiples of this, so readers who start apart soon ask for the same ones.
const CHUNK_STEPS: u64 = 1000;

#[derive(Deserialize)]
pub struct Params {
    offset: Option<String>,
    live: Option<String>,
}

pub async fn read(
    State(context): State<Arc<Context>>,
    name: Result<Path<String>, PathRejection>,
    params: Result<Query<Params>, QueryRejection>,
) -> Result<Response, ApiError> {
    let chain = context.chain(&name?).map_err(ApiError::not_found)?;
    let Query(params) = params?;
    if params.live.is_some() {
        return Err(ApiError::bad_request("live reads are not supported: poll with offset"));
    }
    let state = chain.state();
    let tail = Offset(state.record.journal_id, state.tip.extent.journal_end.0);
    let start = start(params.offset.as_deref(), tail)?;
    let end = tail.1.min((start / CHUNK_STEPS + 1) * CHUNK_STEPS);

    let read = move || chain.view()?.journal(Sequence(start)..Sequence(end));
    let entries = tokio::task::spawn_blocking(read).await??;
    let steps: Vec<_> = entries.into_iter().map(|e| HeaderStep::new(e.kind, e.header)).collect();
    let next = [(NEXT_OFFSET, Offset(tail.0, end).to_string())];
    let up_to_date = (end == tail.1).then_some([(UP_TO_DATE, "true")]);
    Ok((next, up_to_date, [(CACHE_CONTROL, "no-store")], Json(steps)).into_response())
}

fn start(offset: Option<&str>, tail: Offset) -> Result<u64, ApiError> {
    let text = offset.unwrap_or("-1");
    let refuse = |cause| Err(ApiError::bad_request(format!("offset {} {cause}", excerpt(text))));
    match (text, text.parse()) {
        ("-1", _) | (_, Ok(Offset(0, 0))) => Ok(0),
        ("now", _) => Ok(tail.1),
        (_, Err(())) => refuse("is malformed. Use -1, now, or a Stream-Next-Offset"),
        (_, Ok(Offset(id, _))) if id != tail.0 => refuse("is from another node or another chain"),
        (_, Ok(offset)) if offset > tail => refuse("is past the end of the stream"),
        (_, Ok(Offset(_, sequence))) => Ok(sequence),
    }
}
