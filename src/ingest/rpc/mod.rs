//! Any EVM node as a source, over JSON-RPC.
//!
//! Every answer may come from another node, at another height or on another fork, and may be wrong.
//! So nothing is assumed across two answers: each block is checked against its own header, and
//! hashes tie blocks together.

mod blocks;
mod caller;
mod client;
mod failover;
mod fetch;
mod follow;
mod health;
mod inquiry;
mod node;
mod pacer;
mod pool;
mod range;
mod reconcile;
mod survey;
mod upstream;
mod watch;

use self::upstream::Upstream;
pub use self::{
    caller::{Caller, ForwardError},
    fetch::TRACES,
    upstream::{Scoped, UpstreamReport, UpstreamSettings, UpstreamState, Upstreams},
};
pub(super) use self::{
    follow::follow,
    range::{History, Probe},
};
