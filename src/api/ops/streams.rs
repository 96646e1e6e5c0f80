//! `/streams`: the application streams there are, which the protocol itself has no way to ask.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State, rejection::QueryRejection},
    response::IntoResponse,
};
use serde::Deserialize;
use serde_json::json;

use super::NO_STORE;
use crate::{
    api::{ApiError, Context},
    store::{Direction, Read, blocking, kv::StreamKey},
};

const PAGE: usize = 100;

#[derive(Deserialize)]
pub struct Params {
    #[serde(default)]
    prefix: String,
    after: Option<String>,
}

pub async fn list(
    State(context): State<Arc<Context>>,
    params: Result<Query<Params>, QueryRejection>,
) -> Result<impl IntoResponse, ApiError> {
    let Params { prefix, after } = params?.0;
    let keys = StreamKey::under(&prefix, after.as_deref().filter(|after| **after >= *prefix));
    let page = blocking(move || context.store.snapshot().scan(keys, Direction::Up, PAGE)).await?;
    let next = page.get(PAGE - 1).map(|last| &last.path);
    let streams = page.iter().filter(|record| !record.deleted).map(|record| {
        json!({"path": record.path, "content_type": record.content_type, "closed": record.closed})
    });
    Ok((NO_STORE, Json(json!({"streams": Vec::from_iter(streams), "next": next}))))
}
