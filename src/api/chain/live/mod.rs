//! Events as they happen, over a WebSocket or SSE.

mod outbox;
mod sse;
mod subscriber;
mod topic;
mod websocket;

pub use self::{sse::sse, websocket::websocket};
