//! Any Firehose v2 endpoint as a source, another blocklog included.

mod client;
mod follow;
mod range;

pub use self::client::Credentials;
pub(super) use self::{follow::follow, range::History};
