//! The flags of `serve` that say who may connect, and how.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use alloy_primitives::Address;
use anyhow::{anyhow, bail, ensure};
use clap::Args;
use ipnet::IpNet;

use super::values;
use crate::api::{
    AllowedOrigin, Tls,
    auth::{self, AuthOptions, Hosts, Rates},
};

#[derive(Debug, Args)]
#[command(next_help_heading = "Access")]
pub struct AccessArgs {
    /// Ask for an API key or a token on both ports
    #[arg(long)]
    auth: bool,

    /// With --auth, let anyone read
    #[arg(long)]
    anonymous_reads: bool,

    /// Wallets that may sign in
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = values::account)]
    operator: Vec<Address>,

    /// The address that sign-in challenges name as their target [default: one made for the store]
    #[arg(long, value_name = "ADDRESS", value_parser = values::account)]
    node_address: Option<Address>,

    /// How long a sign-in nonce works
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::interval)]
    challenge_lifetime: Duration,

    /// How long a token works
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = values::interval)]
    token_lifetime: Duration,

    /// Requests a minute from an address with no credential, or 0 for no limit
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = values::number(0..=u32::MAX))]
    rate_anonymous: u32,

    /// Requests a minute for a read key
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = values::number(0..=u32::MAX))]
    rate_read_key: u32,

    /// Requests a minute for an operator or a write key
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = values::number(0..=u32::MAX))]
    rate_user: u32,

    /// JSON-RPC calls a minute from an address with no credential
    #[arg(long, value_name = "N", default_value_t = 3000, value_parser = values::number(0..=u32::MAX))]
    rate_jsonrpc_anonymous: u32,

    /// JSON-RPC calls a minute for a key or an operator
    #[arg(long, value_name = "N", default_value_t = 600_000, value_parser = values::number(0..=u32::MAX))]
    rate_jsonrpc: u32,

    /// Addresses or networks of proxies whose X-Forwarded-For is believed
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = values::network)]
    trusted_proxy: Vec<IpNet>,

    /// Names besides localhost that the node goes by, or * for any
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = values::host)]
    allow_host: Vec<String>,

    /// Origins whose pages may read, besides loopback, the node's own and --allow-origin [default: all]
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',')]
    allow_read_origin: Vec<AllowedOrigin>,

    /// Listen beyond loopback with no --auth, so that anyone there can read and write
    #[arg(long)]
    insecure: bool,

    /// A PEM certificate chain, for TLS on both ports
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,

    /// Its PEM private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
}

impl AccessArgs {
    pub fn tls(&self) -> anyhow::Result<Option<Tls>> {
        match (&self.tls_cert, &self.tls_key) {
            (None, None) => Ok(None),
            (Some(chain), Some(key)) => {
                Tls::load(chain, key).map(Some).map_err(|cause| anyhow!(cause))
            }
            _ => bail!("--tls-cert and --tls-key go together"),
        }
    }

    /// Checks the flags and turns them into options. `ports` are all the addresses that the node
    /// will listen on, and `write_origins` are the origins that may write.
    pub fn options(
        self,
        ports: &[SocketAddr],
        public_url: Option<&str>,
        write_origins: &[AllowedOrigin],
    ) -> anyhow::Result<auth::Options> {
        let exposed = ports.iter().find(|address| !address.ip().to_canonical().is_loopback());
        if let Some(address) = exposed.filter(|_| !self.auth && !self.insecure) {
            bail!(
                "anyone who can reach {address} could read and write. Add --auth, or --insecure to allow that"
            );
        }
        let expects_auth = self.anonymous_reads || !self.operator.is_empty();
        ensure!(
            self.auth || !expects_auth,
            "--operator and --anonymous-reads guard nothing without --auth"
        );

        let mut names = self.allow_host;
        let public_url = public_url.and_then(|url| url::Url::parse(url).ok());
        names.extend(public_url.as_ref().and_then(|url| url.host_str()).map(Hosts::name));
        let mut read_origins = self.allow_read_origin;
        let is_restricted =
            !read_origins.is_empty() && !read_origins.iter().any(AllowedOrigin::is_any);
        ensure!(
            !is_restricted || !write_origins.iter().any(AllowedOrigin::is_any),
            "--allow-origin * lets every page write and read, so --allow-read-origin would restrict nothing"
        );
        read_origins.extend_from_slice(write_origins);
        read_origins.extend(public_url.as_ref().map(AllowedOrigin::of));

        let auth = self.auth.then(|| AuthOptions {
            anonymous_reads: self.anonymous_reads,
            operators: self.operator.into_iter().collect(),
            node_address: self.node_address,
            trusted_proxies: self.trusted_proxy,
            rates: Rates {
                anonymous: self.rate_anonymous,
                read_key: self.rate_read_key,
                user: self.rate_user,
                anonymous_calls: self.rate_jsonrpc_anonymous,
                calls: self.rate_jsonrpc,
            },
            challenge_lifetime: self.challenge_lifetime,
            token_lifetime: self.token_lifetime,
        });
        Ok(auth::Options {
            hosts: Hosts { names, is_exposed: exposed.is_some() },
            read_origins: is_restricted.then_some(read_origins),
            write_origins: write_origins.to_vec(),
            auth,
        })
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        access: AccessArgs,
    }

    #[test]
    fn listening_beyond_loopback_needs_auth_or_consent() {
        let is_allowed = |flag: Option<&str>, address: &str| {
            let access = Flags::parse_from(["serve"].into_iter().chain(flag)).access;
            access
                .options(&["127.0.0.1:1".parse().unwrap(), address.parse().unwrap()], None, &[])
                .is_ok()
        };
        assert!(is_allowed(None, "[::1]:1"));
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(!is_allowed(None, address));
            assert!(is_allowed(Some("--auth"), address) && is_allowed(Some("--insecure"), address));
        }
    }
}
