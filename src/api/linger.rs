//! Drains the body of a refused request. Closing a socket that has unread data resets it, and the
//! client would then never see the refusal.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

const LINGER: Duration = Duration::from_secs(5);

/// Reads and discards the rest of the body in the background, for a limited time.
pub fn linger(mut body: Incoming) {
    if !body.is_end_stream() {
        tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
    }
}
