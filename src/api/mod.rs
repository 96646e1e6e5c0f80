//! The frontends, and the servers that they run in. Each frontend turns a request into a position,
//! pulls from a reader and encodes. None stores anything of its own, and none imports another.
//!
//! `http_port` and `grpc_port` list the frontends, and are the only files here that import them.

pub mod auth;
mod body;
pub mod chain;
mod connection;
mod connection_limiter;
mod console;
mod context;
pub mod control;
mod cors;
pub mod dna;
pub mod durable;
mod error;
pub mod firehose;
mod grpc;
mod grpc_port;
mod http_port;
mod linger;
mod listen;
pub mod ops;
mod origins;
mod query;
pub mod rpc;
mod send_budget;
mod sign_in;
mod socket;
mod tls;

use self::error::ApiError;
pub use self::{
    context::{Context, Options, Parts},
    grpc_port::{POLICY as GRPC_POLICY, service as grpc_service},
    http_port::{POLICY as HTTP_POLICY, service as http_service},
    listen::serve,
    origins::AllowedOrigin,
    tls::Tls,
};
