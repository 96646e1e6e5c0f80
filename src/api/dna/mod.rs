//! Apibara DNA, in its two versions.

pub mod cursor;
mod filters;
pub mod v1alpha2;
pub mod v2;
