//! Sends the views' events as they happen, over a WebSocket or SSE.

mod outbox;
mod sse;
mod subscriber;
pub mod topic;
pub mod websocket;

pub use self::{sse::sse, websocket::websocket};
