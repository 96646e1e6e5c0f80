//! Parsers for the values of flags.

use std::{
    fmt::Display,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    ops::RangeInclusive,
    time::Duration,
};

use alloy_primitives::Address;
use bytesize::ByteSize;
use ipnet::IpNet;
use tracing_subscriber::filter::LevelFilter;

use crate::{
    api::auth::Hosts,
    ingest::fire::PartialsChoice,
    number::{self, without_separators},
    prefix::Prefix,
    store::kv::{Operation, Partials},
};

const MAX_DURATION: Duration = Duration::from_secs(24 * 3600);

/// A whole number within these limits.
pub fn number<T>(limits: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: TryFrom<u64> + PartialOrd + Display + Clone,
{
    move |text| {
        let parsed = T::try_from(number::parse(text)?).ok().filter(|it| limits.contains(it));
        parsed.ok_or_else(|| format!("it must be from {} to {}", limits.start(), limits.end()))
    }
}

pub fn log_level(text: &str) -> Result<LevelFilter, String> {
    let text = if text.trim().eq_ignore_ascii_case("warning") { "warn" } else { text.trim() };
    text.parse().map_err(|_| "expected off, error, warn, info or debug".to_owned())
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    // A path or a URL must not be looked up as a host name.
    let found = Some(text).filter(|text| !text.contains(['/', '\\']));
    let found = found.and_then(|text| text.to_socket_addrs().ok()?.next());
    found.ok_or_else(|| "expected a host and a port, such as 127.0.0.1:4437".to_owned())
}

/// A time of up to a day, which may be zero.
pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = humantime::parse_duration(&without_separators(text))
        .ok()
        .filter(|parsed| *parsed <= MAX_DURATION);
    parsed.ok_or_else(|| {
        "expected a time of up to 24h with its unit, such as 500ms or 20s".to_owned()
    })
}

pub fn interval(text: &str) -> Result<Duration, String> {
    let long_enough = |parsed: &Duration| *parsed >= Duration::from_millis(1);
    Some(duration(text)?).filter(long_enough).ok_or_else(|| "must be at least 1ms".to_owned())
}

/// A size from 1 KiB to 2 GiB.
pub fn size(text: &str) -> Result<u64, String> {
    let parsed = without_separators(text).parse::<ByteSize>().ok().map(|size| size.as_u64());
    let allowed = parsed.filter(|bytes| (1 << 10..=2 << 30).contains(bytes));
    allowed.ok_or_else(|| "expected a size from 1KiB to 2GiB, such as 64MiB".to_owned())
}

/// A time from a second to a century.
pub fn age(text: &str) -> Result<Duration, String> {
    let allowed = |age: &Duration| (Duration::from_secs(1)..=MAX_DURATION * 36_525).contains(age);
    let parsed = humantime::parse_duration(&without_separators(text)).ok().filter(allowed);
    parsed.ok_or_else(|| "expected a time from 1s to 100y with its unit, such as 7d".to_owned())
}

/// An amount of disk, from a byte to a pebibyte.
pub fn capacity(text: &str) -> Result<u64, String> {
    let parsed = without_separators(text).parse::<ByteSize>().ok().map(|size| size.as_u64());
    let allowed = parsed.filter(|bytes| (1..=1 << 50).contains(bytes));
    allowed.ok_or_else(|| "expected a size from 1 to 1PiB, such as 10GiB".to_owned())
}

/// `PREFIX=VALUE`.
pub fn by_prefix<T>(
    value: impl Fn(&str) -> Result<T, String> + Clone,
) -> impl Fn(&str) -> Result<(Prefix, T), String> + Clone {
    move |text| {
        let (prefix, rest) = text.rsplit_once('=').ok_or("expected a prefix, = and a value")?;
        Ok((prefix.parse()?, value(rest.trim())?))
    }
}

/// A limit, or `all` for none.
pub fn or_all<T>(
    limit: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Option<T>, String> + Clone {
    move |text| (!text.eq_ignore_ascii_case("all")).then(|| limit(text)).transpose()
}

/// A URL that paths can be added to.
pub fn base_url(text: &str) -> Result<String, String> {
    let is_base = |url: &url::Url| {
        matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none()
    };
    let url = url::Url::parse(text).ok().filter(is_base);
    let url = url.ok_or("expected a URL such as https://streams.example")?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

/// `FIRST..LAST` with both ends included. Either may be left out.
pub fn range(text: &str) -> Result<RangeInclusive<u64>, String> {
    let (first, last) = text.split_once("..").ok_or("expected FIRST..LAST, such as 100..199")?;
    let end = |text: &str, default| match text.trim() {
        "" => Ok(default),
        text => number::parse(text),
    };
    match (end(first, 0)?, end(last.strip_prefix('=').unwrap_or(last), u64::MAX)?) {
        (first, last) if first <= last => Ok(first..=last),
        _ => Err("the first block is above the last".to_owned()),
    }
}

/// An EVM address, in any letter case.
pub fn account(text: &str) -> Result<Address, String> {
    text.trim().to_ascii_lowercase().parse().map_err(|_| "expected 0x and 40 hex digits".to_owned())
}

pub fn positive(text: &str) -> Result<f64, String> {
    let parsed = text
        .trim()
        .replace('_', "")
        .parse()
        .ok()
        .filter(|number: &f64| number.is_normal() && *number > 0.0);
    parsed.ok_or_else(|| "expected a number above 0".to_owned())
}

pub fn network(text: &str) -> Result<IpNet, String> {
    let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| "expected an address or a network, such as 10.0.0.0/8".to_owned())
}

pub fn host(text: &str) -> Result<String, String> {
    let name =
        Some(Hosts::name(text.trim())).filter(|name| !name.is_empty() && !text.contains('/'));
    name.ok_or_else(|| "expected a name with no scheme, such as node.example".to_owned())
}

pub fn operation(text: &str) -> Result<Operation, String> {
    let parsed = serde_json::from_value(text.trim().to_lowercase().into());
    parsed.map_err(|_| "expected read, append, create or delete".to_owned())
}

pub fn partials(text: &str) -> Result<PartialsChoice, String> {
    match text {
        "auto" => Ok(PartialsChoice::Auto),
        "flash" => Ok(PartialsChoice::Fixed(Partials::Flash)),
        "chunks" => Ok(PartialsChoice::Fixed(Partials::Chunks)),
        _ => Err("expected auto, flash or chunks".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_include_both_ends() {
        assert_eq!(range("5..5"), Ok(5..=5));
        assert_eq!(range("..9"), Ok(0..=9));
        assert_eq!(range("9.."), Ok(9..=u64::MAX));
        assert_eq!(range("17.5M..=17,686,120"), Ok(17_500_000..=17_686_120));
        assert!(["9..5", "5", "5-9", "a..b"].iter().all(|text| range(text).is_err()));
    }

    #[test]
    fn sizes_and_times_have_units_and_limits() {
        assert_eq!((size("1GiB"), size("2048")), (Ok(1 << 30), Ok(2048)));
        assert!(size("1023").is_err() && size("3GiB").is_err());
        assert_eq!(interval("500ms"), Ok(Duration::from_millis(500)));
        assert!(interval("0s").is_err() && duration("20").is_err() && duration("25h").is_err());
    }
}
