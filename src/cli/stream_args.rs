//! The flags of `serve` that are about Durable Streams.

use std::{net::SocketAddr, time::Duration};

use clap::Args;
use ipnet::IpNet;

use super::values;
use crate::{
    api::{AllowedOrigin, durable},
    prefix::Prefix,
    streams::{self, ByPrefix, Retention, subscriptions},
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

    /// How many producer ids one stream takes [default: no limit]
    #[arg(long, value_name = "N", value_parser = values::number::<u32>(0..=1_000_000))]
    max_producers: Option<u32>,

    /// How deep forks of forks may go
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = values::number::<u16>(0..=1024))]
    max_fork_depth: u16,

    /// How many subscriptions the node holds
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = values::number::<u32>(0..=100_000_000))]
    max_subscriptions: u32,

    /// Private networks that webhooks may go to, over http too
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = webhook_network)]
    allow_webhook_network: Vec<IpNet>,

    #[command(flatten)]
    retention: StreamRetentionArgs,

    /// The most that all streams under a prefix hold together, as users/7/=1GiB
    #[arg(long, value_name = "PREFIX=SIZE", value_delimiter = ',', value_parser = values::by_prefix(values::capacity))]
    prefix_quota: Vec<(Prefix, u64)>,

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

    /// Replace --stream-keep-for under a prefix, as logs/=1d or audit/=all
    #[arg(long, value_name = "PREFIX=TIME", value_delimiter = ',', value_parser = values::by_prefix(values::or_all(values::age)))]
    prefix_keep_for: Vec<(Prefix, Option<Duration>)>,

    /// Replace --stream-keep-bytes under a prefix, as logs/=1GiB or audit/=all
    #[arg(long, value_name = "PREFIX=SIZE", value_delimiter = ',', value_parser = values::by_prefix(values::or_all(values::capacity)))]
    prefix_keep_bytes: Vec<(Prefix, Option<u64>)>,
}

impl StreamRetentionArgs {
    pub fn rules(&self) -> Retention {
        Retention {
            keep_for: ByPrefix {
                otherwise: self.stream_keep_for,
                prefixes: self.prefix_keep_for.clone(),
            },
            keep_bytes: ByPrefix {
                otherwise: self.stream_keep_bytes,
                prefixes: self.prefix_keep_bytes.clone(),
            },
        }
    }
}

fn webhook_network(text: &str) -> Result<IpNet, String> {
    values::network(text).and_then(subscriptions::check_network)
}

impl StreamArgs {
    pub fn subscriptions(&self, http: SocketAddr) -> subscriptions::Options {
        subscriptions::Options {
            max_subscriptions: self.max_subscriptions as usize,
            targets: subscriptions::Targets {
                loopback: http.ip().is_loopback(),
                networks: self.allow_webhook_network.clone(),
            },
        }
    }

    pub fn options(
        self,
        scheme: &'static str,
        is_replica: bool,
    ) -> (streams::Options, durable::Options) {
        let streams = streams::Options {
            max_path_bytes: self.max_path_bytes.into(),
            max_json_depth: self.max_json_depth.into(),
            max_producers: self.max_producers.map(|most| most as usize),
            max_fork_depth: self.max_fork_depth.into(),
            retention: self.retention.rules(),
            quotas: self.prefix_quota,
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
