//! `/streams`: the application streams there are, which the protocol itself has no way to ask.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State, rejection::QueryRejection},
    http::Extensions,
    response::IntoResponse,
};
use serde::Deserialize;
use serde_json::json;

use super::NO_STORE;
use crate::{
    api::{ApiError, Context, auth::Permissions, query::whole_number},
    store::{blocking, kv::Operation},
    streams::list,
};

const DEFAULT_LIMIT: u64 = 100;
const MAX_LIMIT: u64 = 1000;

#[derive(Deserialize)]
pub struct Params {
    #[serde(default)]
    prefix: String,
    after: Option<String>,
    #[serde(default, deserialize_with = "whole_number")]
    limit: Option<u64>,
}

pub async fn list(
    State(context): State<Arc<Context>>,
    extensions: Extensions,
    params: Result<Query<Params>, QueryRejection>,
) -> Result<impl IntoResponse, ApiError> {
    let Params { prefix, after, limit } = params?.0;
    let limit = match limit.unwrap_or(DEFAULT_LIMIT) {
        limit @ 1..=MAX_LIMIT => limit as usize,
        _ => return Err(ApiError::bad_request(format!("limit must be from 1 to {MAX_LIMIT}"))),
    };
    let within = Permissions::of(&extensions).prefixes(Operation::Read)?.to_vec();
    let read =
        move || list::page(&context.store.snapshot(), &within, &prefix, after.as_deref(), limit);
    let page = blocking(read).await?;
    let next = page.get(limit - 1).map(|last| &last.path);
    let streams = page.iter().filter(|record| !record.deleted).map(|record| {
        json!({"path": record.path, "content_type": record.content_type, "closed": record.closed})
    });
    Ok((NO_STORE, Json(json!({"streams": Vec::from_iter(streams), "next": next}))))
}
