//! Finds the feed that a path under `chains/` names, and compiles its filter.

use std::sync::Arc;

use axum::{
    http::{StatusCode, request::Parts},
    response::Response,
};

use super::{
    feed::{Content, FinalizedFeed, JournalFeed},
    read,
    state::Durable,
};
use crate::{
    api::{ApiError, auth::Permissions, query::check_names},
    chain::{
        Chain,
        kind::{RecordFilter, RecordStream},
    },
};

/// Answers a read of a chain stream. `path` is what follows `chains/`.
pub async fn read_chain(
    durable: &Arc<Durable>,
    request: &Parts,
    path: &str,
) -> Result<Response, ApiError> {
    let (name, stream) = path.split_once('/').unwrap_or((path, ""));
    let chain = durable.context.chain(name, Permissions::of(&request.extensions))?;
    let text = request.uri.query().unwrap_or_default();
    let (is_finalized, content) = match stream.split_once('/') {
        Some(("accepted", content)) => (false, content),
        Some(("finalized", content)) => (true, content),
        _ => return Err(no_such_stream(&chain)),
    };
    let filter = match content {
        "headers" => None,
        "blocks" if is_finalized => None,
        name => Some(compile(&chain, name, text)?),
    };
    if filter.is_none() {
        check_names(text, &read::PARAMETERS).map_err(ApiError::bad_request)?;
    }
    if !is_finalized {
        return read::respond(durable, request, JournalFeed::new(chain, filter)).await;
    }
    let content = if content == "blocks" { Content::Blocks } else { Content::Headers };
    read::respond(durable, request, FinalizedFeed::new(chain, content, filter)).await
}

/// Compiles a URL's query into a filter for the chain's stream of records with this name.
fn compile(chain: &Chain, name: &str, query: &str) -> Result<Arc<dyn RecordFilter>, ApiError> {
    let has_name = |stream: &RecordStream| stream.name == name;
    if !chain.kinds().0.iter().filter_map(|kind| kind.record_stream()).any(|it| has_name(&it)) {
        return Err(no_such_stream(chain));
    }
    let stream = chain.filterable_kind()?.record_stream().filter(has_name);
    let stream = stream.ok_or_else(|| no_such_stream(chain))?;
    check_names(query, &[stream.parameters, &read::PARAMETERS].concat())
        .map_err(|cause| ApiError::new(StatusCode::BAD_REQUEST, "INVALID_FILTER", cause))?;
    Ok((stream.compile)(query)?.into())
}

fn no_such_stream(chain: &Chain) -> ApiError {
    let records = chain.filterable_kind().ok().and_then(|kind| kind.record_stream());
    let listed =
        |prefix| records.as_ref().map_or(String::new(), |it| format!(", {prefix}/{}", it.name));
    ApiError::not_found(format!(
        "a chain's streams are accepted/headers{}, finalized/headers{} and finalized/blocks",
        listed("accepted"),
        listed("finalized")
    ))
}
