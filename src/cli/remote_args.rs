//! The flags that say how endpoints are called.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use reqwest::header::{HeaderName, HeaderValue};

use super::values;
use crate::{
    chain::kind::Waiver,
    ingest::{
        Credentials, Endpoint, RemoteOptions,
        backfill::Input,
        rpc::{Scoped, TRACES, UpstreamSettings, Upstreams},
    },
    kinds::evm::proof,
    number,
    text::excerpt,
};

const MAX_UPSTREAMS: usize = 16;

#[derive(Debug, Args)]
#[command(next_help_heading = "Endpoints")]
pub struct RemoteArgs {
    /// JSON-RPC requests in flight at once to each upstream
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = values::number::<u16>(1..=1024))]
    rpc_concurrency: u16,

    /// The most JSON-RPC calls a second to each upstream, or to one host [default: what it accepts]
    #[arg(long, value_name = "[HOST=]RATE", value_parser = max_rate)]
    rpc_max_rate: Vec<Scoped<f64>>,

    // It is taken as text and parsed later, because clap would print a bad one with its key.
    /// A header for every upstream, or for one host. It may be repeated
    #[arg(long, value_name = "[HOST=]NAME: VALUE")]
    rpc_header: Vec<String>,

    /// Store each transaction's call tree, from callTracer
    #[arg(long)]
    rpc_traces: bool,

    #[command(flatten)]
    waivers: WaiverArgs,

    /// How long an endpoint may take to answer
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::interval)]
    request_timeout: Duration,

    /// A bearer token for the Firehose endpoint
    #[arg(long, value_name = "TOKEN")]
    firehose_token: Option<String>,

    /// An API key for the Firehose endpoint
    #[arg(long, value_name = "KEY")]
    firehose_api_key: Option<String>,

    /// Which chain to take from a blocklog that serves several
    #[arg(long, value_name = "NAME")]
    firehose_chain: Option<String>,
}

#[derive(Debug, Args)]
pub struct WaiverArgs {
    /// Accept blocks that fail a check: a number, FIRST..LAST, a check's name, or all. It may be repeated
    #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = waiver)]
    pub allow_unproven: Vec<Waiver>,
}

impl RemoteArgs {
    /// `listed` are the upstreams that `--rpc` names, and `inputs` those of the backfill.
    pub fn options(
        &self,
        listed: Vec<Endpoint>,
        inputs: &[Input],
        finality_depth: Option<u64>,
    ) -> anyhow::Result<RemoteOptions> {
        let headers =
            self.rpc_header.iter().map(|text| header(text)).collect::<Result<Vec<_>, _>>();
        let headers = headers.context("--rpc-header")?;
        let all: Vec<_> = listed.iter().chain(inputs.iter().filter_map(Input::endpoint)).collect();
        let hosts =
            headers.iter().map(|it| &it.host).chain(self.rpc_max_rate.iter().map(|it| &it.host));
        for host in
            hosts.flatten().filter(|host| !all.is_empty() && !all.iter().any(|it| it.is_at(host)))
        {
            tracing::warn!(
                "no upstream is on the host {}, so its settings do nothing",
                excerpt(host)
            );
        }
        let settings = UpstreamSettings { listed, headers, max_rates: self.rpc_max_rate.clone() };
        Ok(RemoteOptions {
            from_block: None,
            finality_depth,
            pending: false,
            poll_interval: Duration::ZERO,
            timeout: self.request_timeout,
            concurrency: self.rpc_concurrency.into(),
            traces: self.rpc_traces,
            waivers: self.waivers.allow_unproven.clone(),
            upstreams: Upstreams::new(settings),
            credentials: Credentials {
                token: self.firehose_token.clone(),
                api_key: self.firehose_api_key.clone(),
                chain: self.firehose_chain.clone(),
                only_for: None,
            },
        })
    }
}

/// Parses a flag's URLs. A variable cannot be repeated, so one value may hold several URLs,
/// with commas or spaces between them.
pub fn upstreams(flag: &str, values: &[String]) -> anyhow::Result<Vec<Endpoint>> {
    let parse = |text| Endpoint::parse_rpc(text).map_err(|cause| anyhow!("{flag}: {cause}"));
    let all = values.iter().flat_map(|text| split_urls(text)).map(parse);
    let all = Endpoint::without_repeats(all.collect::<anyhow::Result<Vec<_>>>()?);
    ensure!(all.len() <= MAX_UPSTREAMS, "{flag}: a chain has at most {MAX_UPSTREAMS} upstreams");
    Ok(all)
}

/// Splits before each scheme that follows a comma or a space. Other commas belong to a URL.
fn split_urls(text: &str) -> Vec<&str> {
    let is_separator = |c: char| c == ',' || c.is_whitespace();
    let has_scheme = |rest: &str| {
        rest.split_once("://")
            .is_some_and(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_alphabetic()))
    };
    let mut urls = Vec::new();
    let mut start = 0;
    for (at, separator) in text.match_indices(is_separator) {
        let next = at + separator.len();
        if has_scheme(&text[next..]) {
            urls.extend(
                Some(text[start..at].trim_matches(is_separator)).filter(|it| !it.is_empty()),
            );
            start = next;
        }
    }
    urls.push(&text[start..]);
    urls
}

/// The error never repeats the text, which may hold a key.
fn header(text: &str) -> anyhow::Result<Scoped<(HeaderName, HeaderValue)>> {
    let parse = |host: Option<&str>, text: &str| {
        let (name, value) = text.split_once(':')?;
        let mut value = HeaderValue::from_str(value.trim()).ok()?;
        value.set_sensitive(true);
        Some(Scoped { host: host.map(str::to_owned), value: (name.trim().parse().ok()?, value) })
    };
    let is_host = |text: &str| {
        let (name, port) =
            text.rsplit_once(':').filter(|_| !text.ends_with(']')).unwrap_or((text, "0"));
        url::Host::parse(name).is_ok() && port.parse::<u16>().is_ok()
    };
    let scoped = text.trim().split_once('=').filter(|(host, _)| is_host(host));
    let parsed =
        scoped.and_then(|(host, rest)| parse(Some(host), rest)).or_else(|| parse(None, text));
    parsed.context("expected NAME: VALUE or HOST=NAME: VALUE, in printable ASCII")
}

fn max_rate(text: &str) -> Result<Scoped<f64>, String> {
    let (host, rate) = text.split_once('=').map_or((None, text), |(host, rate)| (Some(host), rate));
    let rate = values::positive(rate.trim().trim_end_matches("/s")).ok();
    let value = rate.filter(|rate| (0.01..=1e6).contains(rate));
    let value = value
        .ok_or("expected from 0.01 to 1000000 calls a second, such as 25 or node.example=25")?;
    Ok(Scoped { host: host.map(|host| host.trim().to_owned()), value })
}

fn waiver(text: &str) -> Result<Waiver, String> {
    let name = text.trim().to_ascii_lowercase().replace('_', "-");
    let checks = || proof::CHECKS.into_iter().chain([TRACES]);
    match checks().find(|check| *check == name) {
        Some(check) => Ok(Waiver::Check(check)),
        None if name == "all" => Ok(Waiver::Blocks(0..=u64::MAX)),
        None if text.contains("..") => values::range(text).map(Waiver::Blocks),
        None => number::parse(text).map(|it| Waiver::Blocks(it..=it)).map_err(|_| {
            format!(
                "expected a block's number, FIRST..LAST, all, or one of {}",
                Vec::from_iter(checks()).join(", ")
            )
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_value_may_hold_several_urls_but_a_comma_in_a_url_splits_nothing() {
        assert_eq!(
            split_urls("http://a/k, wss://b ipc:///c"),
            ["http://a/k", "wss://b", "ipc:///c"]
        );
        assert_eq!(
            split_urls("https://a/?k=1,2&next=http://b"),
            ["https://a/?k=1,2&next=http://b"]
        );
    }

    #[test]
    fn a_header_is_for_one_host_only_if_it_starts_with_one() {
        let parsed = |text| {
            let Scoped { host, value: (name, value) } = header(text).unwrap();
            format!("{} {name} {}", host.unwrap_or_default(), value.to_str().unwrap())
        };
        assert_eq!(parsed("Authorization: Basic YQ=="), " authorization Basic YQ==");
        assert_eq!(parsed("Cookie:a=b:c"), " cookie a=b:c");
        assert_eq!(parsed("node.example=X-Key: k=1"), "node.example x-key k=1");
        assert_eq!(parsed("[::1]:8545=X-Key:k"), "[::1]:8545 x-key k");
        for wrong in ["SECRET", "X-Key: SECRET\r\nHost: other", "X Key: SECRET"] {
            assert!(!header(wrong).unwrap_err().to_string().contains("SECRET"));
        }
    }
}
