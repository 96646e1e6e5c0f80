//! blocklog is a stream node: a durable, reorg-aware block log, served over the protocols that
//! indexers already speak.
//!
//! The command line and the network protocols are the product. This library has one entry point.

// Imports point down this list, never up.
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;

mod cli;

mod node;

mod api;

mod maintain;

mod ingest;

mod views;

mod simulate;

mod kinds;

mod index;

mod chain;

mod archive;

mod streams;

mod store;

mod address;
mod block;
mod cache;
mod clock;
mod descriptors;
mod http_client;
mod json;
mod memory;
mod number;
mod prefix;
mod priority;
mod progress;
mod ranges;
mod shell;
mod text;
mod wire;

#[cfg(test)]
mod testing;

pub use cli::run;
