//! The flags of `serve` that are about the JSON-RPC that it serves.

use std::time::Duration;

use clap::Args;

use super::values;
use crate::api::rpc;

#[derive(Debug, Args)]
#[command(next_help_heading = "JSON-RPC server")]
pub struct JsonRpcArgs {
    // The default is just below the 10 MiB that viem takes.
    /// The size of logs or traces beyond which a client is asked for a smaller range
    #[arg(long, value_name = "SIZE", default_value = "10MB", value_parser = values::size)]
    jsonrpc_max_result: u64,

    /// How long a filter lasts without being polled
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = values::interval)]
    jsonrpc_filter_timeout: Duration,

    /// Pass eth_sendRawTransaction to the upstreams
    #[arg(long)]
    jsonrpc_allow_send: bool,
}

impl JsonRpcArgs {
    pub fn options(&self) -> rpc::Options {
        rpc::Options {
            max_result_bytes: self.jsonrpc_max_result as usize,
            filter_timeout: self.jsonrpc_filter_timeout,
            allows_sending: self.jsonrpc_allow_send,
        }
    }
}
