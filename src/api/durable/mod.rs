//! Durable Streams, under `/v1/stream`.

mod journal;
mod offset;
mod step;

use std::sync::Arc;

use axum::{Router, routing::get};

pub use self::step::HeaderStep;
use super::Context;

pub const NEXT_OFFSET: &str = "stream-next-offset";
pub const UP_TO_DATE: &str = "stream-up-to-date";

pub fn router() -> Router<Arc<Context>> {
    Router::new().route("/v1/stream/chains/{name}/accepted/headers", get(journal::read))
}
