//! The chain API, under `/chain/v1`. `schema/openapi.json` describes it.

mod blocks;
mod candles;
pub mod live;
mod page;
mod protocols;
mod tokens;
mod triage;

use std::sync::Arc;

use axum::{
    Router,
    extract::{FromRequestParts, Path, Query, Request, State},
    http::{Method, StatusCode, header, request::Parts},
    middleware::{Next, from_fn_with_state},
    response::Response,
    routing::get,
};
use serde::{Deserialize, de::DeserializeOwned};

use super::{
    ApiError, Context,
    auth::{Access, Permissions},
    query,
};
use crate::{chain::Chain, kinds::evm, views};

/// While a chain's views are being built, its answers say with this header how many blocks they lack.
const BEHIND: &str = "blocklog-views-behind";

pub fn router(context: Arc<Context>) -> Router<Arc<Context>> {
    let json = |text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, "application/json")], text))
    };
    Router::new()
        .route("/chain/v1/{chain}/protocols", get(protocols::list))
        .route("/chain/v1/{chain}/protocol/{address}", get(protocols::state))
        .route("/chain/v1/{chain}/protocol/{address}/history", get(protocols::history))
        .route("/chain/v1/{chain}/protocol/{address}/candles", get(candles::list))
        .route("/chain/v1/{chain}/protocol/{address}/schema", get(protocols::schema))
        .route("/chain/v1/{chain}/tokens", get(tokens::list))
        .route("/chain/v1/{chain}/scope", get(triage::scope))
        .route("/chain/v1/{chain}/events", get(triage::events))
        .route("/chain/v1/{chain}/blocks/recent", get(blocks::recent))
        .route_layer(from_fn_with_state(context, tell_if_behind))
        .route("/chain/v1/stream", get(live::websocket))
        .route("/chain/v1/stream/sse", get(live::sse))
        .route("/chain/v1/openapi.json", json(include_str!("../../../schema/openapi.json")))
        .route(
            "/chain/v1/events.schema.json",
            json(include_str!("../../../schema/events.schema.json")),
        )
}

async fn tell_if_behind(
    State(context): State<Arc<Context>>,
    named: Result<Named, ApiError>,
    request: Request,
    next: Next,
) -> Response {
    // It is asked first, because the views may catch up while the answer is read.
    let behind =
        named.ok().and_then(|Named { chain, .. }| context.views.of(&chain)?.behind(&chain));
    let mut response = next.run(request).await;
    if let Some(blocks) = behind {
        response.headers_mut().insert(BEHIND, blocks.into());
    }
    response
}

/// The live routes are opened by browsers, which can put a credential only in their query.
pub fn access(method: &Method, path: &str) -> Option<Access> {
    let takes_query_token = matches!(path, "/chain/v1/stream" | "/chain/v1/stream/sse");
    let access = Access { takes_query_token, ..Access::by_method(method).checking_permissions() };
    path.starts_with("/chain/v1/").then_some(access)
}

/// Extracts a query. It refuses mistyped names, and reports faults as an [`ApiError`].
pub struct Params<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, ApiError> {
        query::check_names(request.uri.query().unwrap_or_default(), query::field_names::<T>())
            .map_err(ApiError::bad_request)?;
        Ok(Self(Query::try_from_uri(&request.uri)?.0))
    }
}

/// Extracts the chain that the path names, and the address if the route has one.
struct Named {
    chain: Arc<Chain>,
    address: Option<String>,
}

impl FromRequestParts<Arc<Context>> for Named {
    type Rejection = ApiError;

    async fn from_request_parts(
        request: &mut Parts,
        context: &Arc<Context>,
    ) -> Result<Self, ApiError> {
        #[derive(Deserialize)]
        struct Parts {
            chain: String,
            address: Option<String>,
        }
        let Path(Parts { chain, address }) = Path::from_request_parts(request, context).await?;
        Ok(Self { chain: context.chain(&chain, Permissions::of(&request.extensions))?, address })
    }
}

/// Returns the chain's views, or the reason why it has no protocols, scope and triage.
fn evm_views(context: &Context, chain: &Chain) -> Result<Arc<views::Handle>, ApiError> {
    if !evm::may_be_evm(chain) {
        let name = chain.name();
        let kind = chain.state().record.payload_type.clone().unwrap_or_default();
        let message = format!(
            "protocols, scope and triage are derived from {} payloads, and chain {name} holds {kind}",
            evm::PAYLOAD_TYPE
        );
        return Err(ApiError::new(StatusCode::BAD_REQUEST, "NOT_EVM", message));
    }
    context.views.of(chain).cloned().ok_or_else(views_off)
}

fn views_off() -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "VIEWS_OFF", "this node was started with --no-views")
}
