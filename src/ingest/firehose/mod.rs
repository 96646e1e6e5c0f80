//! Any Firehose v2 endpoint as a source, another blocklog included.

mod client;
mod connection;
mod follow;
mod probe;
mod range;

pub(super) use self::{follow::follow, range::History};
