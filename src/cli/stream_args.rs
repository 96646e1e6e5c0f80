//! The flags of `serve` that are about Durable Streams.

use std::time::Duration;

use clap::Args;

use super::values;
use crate::{
    api::{AllowedOrigin, durable},
    streams,
};

#[derive(Debug, Args)]
#[command(next_help_heading = "Durable Streams")]
pub struct StreamArgs {
    /// How long a long-poll waits for data
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = values::interval)]
    long_poll_timeout: Duration,

    /// How long an SSE response lasts before its client reconnects
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::interval)]
    sse_lifetime: Duration,

    /// The largest body of one request
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = values::size)]
    pub max_body_bytes: u64,

    /// How deep the JSON in a body may nest
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = values::number::<u16>(1..=u16::MAX))]
    max_json_depth: u16,

    /// The longest path of a stream
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = values::number::<u16>(1..=16_384))]
    max_path_bytes: u16,

    /// How many producer ids one stream remembers
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = values::number::<u32>(0..=1_000_000))]
    max_producers: u32,

    /// How deep forks of forks may go
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = values::number::<u16>(0..=1024))]
    max_fork_depth: u16,

    #[command(flatten)]
    retention: StreamRetentionArgs,

    /// Origins besides loopback whose pages may write, or * for all
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',')]
    allow_origin: Vec<AllowedOrigin>,

    /// The node's URL as clients reach it, for Location headers and callbacks [default: from Host]
    #[arg(long, value_name = "URL", value_parser = values::base_url)]
    public_url: Option<String>,
}

#[derive(Debug, Args)]
pub struct StreamRetentionArgs {
    /// Drop appends that are older than this, such as 7d [default: keep them]
    #[arg(long, value_name = "TIME", value_parser = values::age)]
    pub stream_keep_for: Option<Duration>,

    /// Drop the appends before the last this much of each stream [default: keep them]
    #[arg(long, value_name = "SIZE", value_parser = values::capacity)]
    pub stream_keep_bytes: Option<u64>,
}

impl StreamArgs {
    pub fn options(
        self,
        scheme: &'static str,
        is_replica: bool,
    ) -> (streams::Options, durable::Options) {
        let streams = streams::Options {
            max_path_bytes: self.max_path_bytes.into(),
            max_json_depth: self.max_json_depth.into(),
            max_producers: self.max_producers as usize,
            max_fork_depth: self.max_fork_depth.into(),
            keep_for: self.retention.stream_keep_for,
            keep_bytes: self.retention.stream_keep_bytes,
        };
        let durable = durable::Options {
            long_poll_timeout: self.long_poll_timeout,
            sse_lifetime: self.sse_lifetime,
            max_body_bytes: self.max_body_bytes as usize,
            allowed_origins: self.allow_origin,
            public_url: self.public_url,
            scheme,
            is_replica,
        };
        (streams, durable)
    }
}
