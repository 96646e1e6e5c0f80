//! Durable Streams, beyond what the official suite checks.

mod cdn;
mod client;
mod faults;
mod finalized;
mod journal;
mod limits;
mod subscriptions;

pub use self::client::{Stream, header};
