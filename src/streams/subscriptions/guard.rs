//! Which addresses a webhook may go to. These are pure functions: nothing here opens a socket.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use url::{Host, Url};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnsafeTarget {
    #[error("the webhook's URL must be an absolute http or https URL with no user name")]
    Malformed,
    #[error("the webhook's URL must use https, unless it is on localhost or an allowed network")]
    PlainHttp,
    #[error("webhooks go to loopback addresses only while the node itself listens on loopback")]
    Loopback,
    #[error(
        "webhooks do not go to {0}, which is not a public address. See --allow-webhook-network"
    )]
    NotPublic(IpAddr),
}

/// The IPv4 ranges that are not public, each as its first address and prefix length.
const RESERVED_V4: [([u8; 4], u32); 14] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 0, 2, 0], 24),
    ([192, 88, 99, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    ([224, 0, 0, 0], 3),
];

/// The ranges that organizations use for their own hosts. Link-local ones are not among them.
const PRIVATE: [&str; 5] =
    ["10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"];
/// The metadata services of clouds that lie within those ranges. They give out the machine's credentials.
const METADATA: [IpAddr; 3] = [
    IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
    IpAddr::V6(Ipv6Addr::new(0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254)),
];

/// Where webhooks may go besides public addresses.
#[derive(Debug, Clone, Default)]
pub struct Targets {
    pub loopback: bool,
    /// Each has passed [`check_network`].
    pub networks: Vec<IpNet>,
}

/// Refuses a network that cannot be allowed as a target.
pub fn check_network(network: IpNet) -> Result<IpNet, String> {
    let holds = |range: &&str| range.parse::<IpNet>().is_ok_and(|range| range.contains(&network));
    let refuse = || format!("expected a private network, within one of {}", PRIVATE.join(", "));
    PRIVATE.iter().any(holds).then_some(network).ok_or_else(refuse)
}

/// Checks all that can be known before a name is resolved.
pub fn check_url(text: &str, targets: &Targets) -> Result<Url, UnsafeTarget> {
    let url = Url::parse(text).map_err(|_| UnsafeTarget::Malformed)?;
    if !matches!(url.scheme(), "http" | "https")
        || !url.username().is_empty()
        || url.password().is_some()
    {
        return Err(UnsafeTarget::Malformed);
    }
    let address = match url.host().ok_or(UnsafeTarget::Malformed)? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain("localhost") => Some(Ipv4Addr::LOCALHOST.into()),
        Host::Domain(_) => None,
    };
    let is_https = url.scheme() == "https";
    match address {
        Some(address) => check_address(address, is_https, targets)?,
        // A name's addresses are checked when it is resolved.
        None if is_https || !targets.networks.is_empty() => {}
        None => return Err(UnsafeTarget::PlainHttp),
    }
    Ok(url)
}

/// Checks an address that is about to be connected to.
pub fn check_address(
    address: IpAddr,
    is_https: bool,
    targets: &Targets,
) -> Result<(), UnsafeTarget> {
    let is_public = match address.to_canonical() {
        loopback if loopback.is_loopback() => {
            return if targets.loopback { Ok(()) } else { Err(UnsafeTarget::Loopback) };
        }
        own if targets.networks.iter().any(|it| it.contains(&own)) && !METADATA.contains(&own) => {
            return Ok(());
        }
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    };
    match (is_public, is_https) {
        (false, _) => Err(UnsafeTarget::NotPublic(address)),
        (true, false) => Err(UnsafeTarget::PlainHttp),
        (true, true) => Ok(()),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    let within = |(first, length): &([u8; 4], u32)| {
        (address.to_bits() ^ u32::from_be_bytes(*first)).leading_zeros() >= *length
    };
    !RESERVED_V4.iter().any(within)
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // NAT64 reaches the IPv4 address in the low bits.
        [0x64, 0xff9b, 0, 0, 0, 0, ..] => {
            is_public_v4(Ipv4Addr::from_bits(address.to_bits() as u32))
        }
        // These ranges are for protocol assignments such as Teredo, documentation, and 6to4.
        [0x2001, 0..0x200 | 0xdb8, ..] | [0x2002, ..] | [0x3fff, 0..0x1000, ..] => false,
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_url(text: &str, loopback: bool) -> Result<Url, UnsafeTarget> {
        super::check_url(text, &Targets { loopback, networks: Vec::new() })
    }

    #[test]
    fn an_allowed_network_opens_its_own_addresses_and_no_others() {
        let network = |text: &str| check_network(text.parse().unwrap());
        let networks = ["10.1.0.0/16", "100.64.0.0/10", "fd00::/8"].map(|it| network(it).unwrap());
        let targets = Targets { loopback: false, networks: networks.into() };
        let is_allowed =
            |host: &str| super::check_url(&format!("http://{host}/"), &targets).is_ok();
        for host in ["10.1.2.3", "[::ffff:10.1.2.3]", "[fd12::1]", "worker.internal"] {
            assert!(is_allowed(host), "{host}");
        }
        for host in ["10.2.0.1", "127.0.0.1", "100.100.100.200", "[fd00:ec2::254]", "172.32.0.1"] {
            assert!(!is_allowed(host), "{host}");
        }
        for text in ["0.0.0.0/0", "10.0.0.0/7", "169.254.0.0/16", "127.0.0.0/8", "::/0"] {
            assert!(network(text).is_err(), "{text}");
        }
    }

    #[test]
    fn addresses_that_are_not_public_are_refused_however_they_are_written() {
        let hosts = "10.0.0.1 172.31.255.255 192.168.1.1 169.254.169.254 100.100.100.200 0.0.0.0 \
            224.0.0.1 255.255.255.255 0xa000001 167772161 012.0.0.1 [::] [fe80::1] [fd00:ec2::254] \
            [ff02::1] [::ffff:10.0.0.1] [64:ff9b::a00:1] [2002:a00:1::] [2001::1] [::10.0.0.1]";
        for (host, scheme) in hosts.split(' ').flat_map(|host| [(host, "http"), (host, "https")]) {
            let refusal = check_url(&format!("{scheme}://{host}/hook"), true);
            assert!(matches!(refusal, Err(UnsafeTarget::NotPublic(_))), "{host}: {refusal:?}");
        }
    }

    #[test]
    fn loopback_is_allowed_only_while_the_node_listens_there() {
        for host in
            ["localhost", "LOCALHOST:8080", "127.0.0.9", "127.1", "[::1]", "[::ffff:127.0.0.1]"]
        {
            assert!(check_url(&format!("http://{host}/"), true).is_ok(), "{host}");
            assert_eq!(check_url(&format!("https://{host}/"), false), Err(UnsafeTarget::Loopback));
        }
    }

    #[test]
    fn everything_else_needs_https() {
        for host in ["worker.example", "172.32.0.1", "[2606:4700::1]"] {
            assert!(check_url(&format!("https://{host}/"), false).is_ok(), "{host}");
            assert_eq!(check_url(&format!("http://{host}/"), true), Err(UnsafeTarget::PlainHttp));
        }
        for url in ["/hook", "file:///etc/passwd", "https://user:secret@worker.example/"] {
            assert_eq!(check_url(url, true), Err(UnsafeTarget::Malformed));
        }
    }
}
