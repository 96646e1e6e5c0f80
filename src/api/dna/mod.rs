//! Serves both versions of Apibara's DNA protocol.

mod ahead;
pub mod cursor;
mod filters;
mod steps;
pub mod v1alpha2;
pub mod v2;
