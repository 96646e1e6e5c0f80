//! Any EVM node as a source, over JSON-RPC.
//!
//! Behind a load balancer every answer may come from another node, at another height or on another
//! fork. So nothing is assumed across two answers: hashes tie receipts to blocks and blocks
//! together.

mod client;
mod fetch;
mod follow;
mod range;

use self::client::CallError;
pub use self::client::Client;
pub(super) use self::{follow::follow, range::History};
