//! Apibara DNA, in its two versions.

pub mod cursor;
mod filters;
mod steps;
pub mod v1alpha2;
pub mod v2;
