//! Durable Streams, beyond what the official suite checks.

mod cdn;
mod client;
mod command;
mod faults;
mod finalized;
mod http;
mod journal;
mod last_bytes;
mod limits;
mod offsets;
mod prefixes;
mod sse;
mod subscriptions;

pub use self::client::{Stream, header};
