//! The chain API, under `/chain/v1`.

mod blocks;

use std::sync::Arc;

use axum::{Router, routing::get};

use super::Context;

pub fn router() -> Router<Arc<Context>> {
    Router::new().route("/chain/v1/{chain}/blocks/recent", get(blocks::recent))
}
