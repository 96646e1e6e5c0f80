//! Checks the host names by which the node is called, and finds the address that a request comes
//! from.

use std::net::{IpAddr, Ipv6Addr};

use axum::http::HeaderMap;
use ipnet::IpNet;

#[derive(Debug, Clone, Default)]
pub struct Hosts {
    /// Each name is in lower case and has no port. `*` stands for any name.
    pub names: Vec<String>,
    /// Whether the node listens beyond loopback. If it does, it accepts any IP address as its host,
    /// because it cannot list its own.
    pub is_exposed: bool,
}

impl Hosts {
    /// Returns whether the node answers to this host, which may have a port.
    pub fn allows(&self, authority: &str) -> bool {
        let host = without_port(authority);
        let is_own = match host.parse::<IpAddr>() {
            Ok(address) => self.is_exposed || address.is_loopback(),
            Err(_) => host.eq_ignore_ascii_case("localhost"),
        };
        is_own || self.names.iter().any(|name| name == "*" || name.eq_ignore_ascii_case(host))
    }

    /// Returns whether a sign-in message for this domain was meant for this node. Anyone can serve
    /// a page from a bare address or from some name, so only loopback and the listed names count.
    pub fn is_own_domain(&self, authority: &str) -> bool {
        let names = self.names.iter().filter(|name| *name != "*").cloned().collect();
        Self { names, is_exposed: false }.allows(authority)
    }

    /// Returns a host in the form in which it is listed: in lower case and without its port.
    pub fn name(authority: &str) -> String {
        without_port(authority).to_ascii_lowercase()
    }
}

fn without_port(authority: &str) -> &str {
    match authority.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, _)) => address,
        None => authority.split_once(':').map_or(authority, |(host, _)| host),
    }
}

/// Returns the nearest address that is not a trusted proxy's. Whatever lies before it in
/// `X-Forwarded-For` is only that client's own claim. One IPv6 customer has a whole /64, so that
/// counts as one address.
pub fn client(peer: IpAddr, headers: &HeaderMap, proxies: &[IpNet]) -> IpAddr {
    let lists = headers.get_all("x-forwarded-for").iter().rev();
    let mut hops = lists.flat_map(|list| list.to_str().unwrap_or_default().rsplit(','));
    let mut client = peer.to_canonical();
    while proxies.iter().any(|proxy| proxy.contains(&client)) {
        let parse = |hop: &str| hop.parse().or_else(|_| without_port(hop).parse::<IpAddr>()).ok();
        let Some(hop) = hops.next().and_then(|hop| parse(hop.trim())) else { break };
        client = hop.to_canonical();
    }
    match client {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_listed_names_are_the_nodes_own() {
        let hosts = Hosts { names: vec![Hosts::name("Node.Example:80")], is_exposed: false };
        for host in ["localhost", "LOCALHOST:4437", "127.0.0.1:1", "[::1]:80", "node.example:8080"]
        {
            assert!(hosts.allows(host) && hosts.is_own_domain(host), "{host}");
        }
        for host in ["", "other.example", "localhost.example", "127.0.0.1.example", "192.0.2.1"] {
            assert!(!hosts.allows(host), "{host}");
        }
        let open = Hosts { names: vec!["*".into()], is_exposed: true };
        for host in ["192.0.2.1:4437", "other.example"] {
            assert!(open.allows(host) && !open.is_own_domain(host), "{host}");
        }
    }

    #[test]
    fn a_forwarded_address_is_believed_only_from_a_trusted_proxy() {
        let proxies = ["10.0.0.0/8".parse().unwrap()];
        for (peer, forwarded, expected) in [
            ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
            ("10.0.0.1", "198.51.100.9, 192.0.2.1, 10.0.0.2", "192.0.2.1"),
            ("::ffff:10.0.0.1", "192.0.2.1:5000", "192.0.2.1"),
            ("10.0.0.1", "192.0.2.1, nonsense", "10.0.0.1"),
            ("10.0.0.1", "2001:db8::1:2:3:4", "2001:db8::"),
        ] {
            let headers = HeaderMap::from_iter([(
                "x-forwarded-for".parse().unwrap(),
                forwarded.parse().unwrap(),
            )]);
            assert_eq!(client(peer.parse().unwrap(), &headers, &proxies).to_string(), expected);
        }
    }
}
