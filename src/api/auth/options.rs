//! The settings of access control.

use std::{collections::BTreeSet, time::Duration};

use alloy_primitives::Address;
use ipnet::IpNet;

use super::{address::Hosts, limits::Rates};
use crate::api::AllowedOrigin;

#[derive(Debug, Clone)]
pub struct Options {
    /// The names by which the node may be called.
    pub hosts: Hosts,
    /// Pages from these origins may read, besides loopback and the node's own. `None` lets all
    /// read.
    pub read_origins: Option<Vec<AllowedOrigin>>,
    /// Pages from the origins that are named here may send credentials.
    pub write_origins: Vec<AllowedOrigin>,
    /// With `None`, no request needs a credential.
    pub auth: Option<AuthOptions>,
}

#[derive(Debug, Clone)]
pub struct AuthOptions {
    pub anonymous_reads: bool,
    pub operators: BTreeSet<Address>,
    /// The address that sign-in challenges name as their target. By default it is derived from the
    /// store's secret.
    pub node_address: Option<Address>,
    pub trusted_proxies: Vec<IpNet>,
    pub rates: Rates,
    pub challenge_lifetime: Duration,
    pub token_lifetime: Duration,
}
