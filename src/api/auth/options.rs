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
    /// The origins besides loopback and the node's own whose pages may read. `None` is all.
    pub read_origins: Option<Vec<AllowedOrigin>>,
    /// `None` lets everyone do everything.
    pub auth: Option<AuthOptions>,
}

#[derive(Debug, Clone)]
pub struct AuthOptions {
    pub anonymous_reads: bool,
    pub operators: BTreeSet<Address>,
    /// What challenges name as their target. By default the store has one of its own.
    pub node_address: Option<Address>,
    pub trusted_proxies: Vec<IpNet>,
    pub rates: Rates,
    pub challenge_lifetime: Duration,
    pub token_lifetime: Duration,
}
